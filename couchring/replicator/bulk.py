"""Revisions in batches: what the replicator and the backups share. Bodies pass through unparsed."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any, TypeVar

import msgspec
from msgspec import Raw, Struct

from couchring.config.replicator import BATCH_BYTES, INLINE_ATTACHMENT_BYTES
from couchring.documents import json
from couchring.replicator.remote import Answer, Remote

T = TypeVar("T")


class Wanted(Struct, gc=False, omit_defaults=True):
    """An entry of a `_bulk_get` request."""

    id: str
    rev: str
    atts_since: list[str] = []


class AttachmentStub(Struct, gc=False):
    length: int = 0
    encoding: str = "identity"
    content_type: Any = ""


class RevisionHead(Struct, rename=lambda name: "_" + name, gc=False):
    """All of a document that is parsed on its way. The rest goes through as the text that it came as."""

    id: str
    rev: str
    attachments: dict[str, AttachmentStub] = {}

    @property
    def fits_inline(self) -> bool:
        """JSON carries an attachment decoded, so a compressed one would get another digest."""
        stubs = self.attachments.values()
        return all(stub.encoding == "identity" for stub in stubs) and (
            sum(stub.length for stub in stubs) <= INLINE_ATTACHMENT_BYTES
        )

    @property
    def breaks_multipart(self) -> bool:
        """CouchDB writes names and types into multipart headers unescaped, and fails on an array."""
        texts = [text for name, stub in self.attachments.items() for text in (name, stub.content_type)]
        return any(not isinstance(text, str) or "\r\n" in text for text in texts)


head_of = msgspec.json.Decoder(RevisionHead).decode


class FoundRevision(Struct):
    ok: Raw = Raw()


class _Result(Struct):
    id: str
    docs: list[FoundRevision]


class _Results(Struct):
    results: list[_Result]


class WriteResult(Struct, gc=False):
    """A row of the answer to `_bulk_docs`."""

    id: Any = None
    rev: str | None = None
    error: Any = None
    reason: Any = None


def read_options(attachments: bool) -> dict[str, str]:
    """For revisions with their histories, or the leaves that have since replaced them."""
    return {"revs": "true", "latest": "true", "attachments" if attachments else "att_encoding_info": "true"}


async def bulk_get(
    db: Remote, batch: Sequence[Wanted], params: Mapping[str, str], limit: int = BATCH_BYTES
) -> Answer:
    """Raises Oversized if the answer has more bytes than `limit`."""
    return await db.request("POST", "_bulk_get", params, json.encode({"docs": batch}), limit=limit)


def found_in(answer: Answer, batch: Sequence[Wanted]) -> tuple[list[Raw], list[Wanted]]:
    """The revisions in an answer to `_bulk_get`, and what it has not settled."""
    # Servers differ in how they order and group results, so only ids are matched.
    texts: list[Raw] = []
    answered: set[str] = set()
    failed: set[str] = set()
    for result in answer.read(_Results).results:
        texts += [found.ok for found in result.docs if found.ok]
        (answered if result.docs and all(found.ok for found in result.docs) else failed).add(result.id)
    return texts, [each for each in batch if each.id in failed or each.id not in answered]


def next_size(documents: int, size: int, most: int) -> int:
    """Given the last answer's documents and bytes, aims the next at half of what may be held."""
    return max(1, min(most, documents * BATCH_BYTES // (2 * size + 1)))


def bulk_docs_body(docs: Sequence[bytes | Raw], *, new_edits: bool) -> bytes:
    return b'{"new_edits":%b,"docs":[%b]}' % (json.encode(new_edits), b",".join(docs))


async def write_halving(
    items: Sequence[T], write: Callable[[Sequence[T]], Awaitable[Answer]]
) -> list[tuple[Sequence[T], Answer]]:
    """One document can fail a whole request. Halving finds it, and gets the others in.

    Returns the parts in order, each with its answer. A part that failed has one item.
    """
    if not items:
        return []
    answer = await write(items)
    if answer.ok or len(items) == 1:
        return [(items, answer)]
    half = len(items) // 2
    return await write_halving(items[:half], write) + await write_halving(items[half:], write)
