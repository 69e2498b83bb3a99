"""Reading and writing many documents, in requests of bounded size. Bodies pass through unparsed."""

from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Any

import httpx
import msgspec
from msgspec import Raw, Struct

from couchring.config.replicator import BATCH_BYTES
from couchring.documents import json
from couchring.replicator import bulk
from couchring.replicator.remote import Answer, Oversized, Remote

BATCH_DOCUMENTS = 500

_LARGEST_PAGE_BYTES = 256 << 20
"""For the smallest page there is, whose documents are as large as their server lets them be."""

_BOOKKEEPING = {"_local/purge-": {"purge_seq"}, "_local/shard-sync": {"seq", "target_uuid"}}
"""CouchDB's own checkpoints, by the start of their ids and the members that they have. Each copy of a shard
has its own. From 3.4 on, CouchDB leaves just these out of `_local_docs` itself."""

Members = dict[str, Raw]
members_of = msgspec.json.Decoder(Members).decode


class DocumentRow(Struct, gc=False):
    id: str
    doc: Raw = Raw()


class _Page(Struct):
    rows: list[DocumentRow]


class Refusal(Struct):
    place: int | None
    """In the batch. None where the server does not say, as for replicated revisions."""
    id: Any
    reason: str


async def rows(db: Remote, listing: str, params: Mapping[str, str] = {}) -> AsyncIterator[list[DocumentRow]]:
    """All of `_all_docs` or `_local_docs`, with the documents, and each id once."""
    limit, first, last = BATCH_DOCUMENTS, None, None
    while True:
        # Not `skip=1`, which would pass over a document if the last one has been deleted since.
        start: dict[str, str] = {} if first is None else {"startkey": json.encode(first).decode()}
        query = {**params, **start, "include_docs": "true", "limit": str(limit + 1)}
        try:
            answer = await db.request("GET", listing, query, limit=room_for(limit))
        except Oversized:
            if limit == 1:
                raise
            limit = max(1, limit // 4)
            continue
        page = answer.read(_Page).rows
        if fresh := {row.id: row for row in page if row.id != last and is_object(row.doc)}:
            yield list(fresh.values())
        if len(page) <= limit:
            return
        limit, last = bulk.next_size(len(page), len(answer.body), BATCH_DOCUMENTS), page[-1].id
        # CouchDB may list a local id once for each shard. A page full of one id would come again for ever.
        first = last + "\0" if page[0].id == last else last


async def local_rows(db: Remote) -> AsyncIterator[list[DocumentRow]]:
    """The local documents that clients wrote."""
    async for page in rows(db, "_local_docs"):
        if kept := [row for row in page if not _is_bookkeeping(row)]:
            yield kept


def _is_bookkeeping(row: DocumentRow) -> bool:
    return any(
        row.id.startswith(prefix) and members <= members_of(row.doc).keys()
        for prefix, members in _BOOKKEEPING.items()
    )


@asynccontextmanager
async def download(
    db: Remote, path: str, params: Mapping[str, str], headers: Mapping[str, str]
) -> AsyncIterator[httpx.Response | None]:
    """A body of any size, or None for a 404. It is asked for again only until it has begun."""

    async def begin() -> tuple[httpx.Response | None, AsyncExitStack]:
        async with AsyncExitStack() as attempt:
            response = await attempt.enter_async_context(db.stream("GET", path, params, None, headers))
            if response.status_code not in (200, 404):
                raise (await db.read_whole("GET", path, response, BATCH_BYTES)).failure()
            return response if response.status_code == 200 else None, attempt.pop_all()

    response, opened = await db.persist(begin)
    async with opened:
        yield response


def is_object(text: Raw | None) -> bool:
    return text is not None and bytes(memoryview(text)[:1]) == b"{"


def room_for(documents: int) -> int:
    return _LARGEST_PAGE_BYTES if documents == 1 else BATCH_BYTES


async def store(db: Remote, docs: Sequence[bytes | Raw], *, new_edits: bool, first: int = 0) -> list[Refusal]:
    async def write(part: Sequence[bytes | Raw]) -> Answer:
        answer = await db.request("POST", "_bulk_docs", body=bulk.bulk_docs_body(part, new_edits=new_edits))
        if not answer.ok and answer.status not in (400, 412, 413):
            raise answer.failure()
        return answer

    refusals: list[Refusal] = []
    for part, answer in await bulk.write_halving(docs, write):
        if answer.ok:
            refusals += [
                Refusal(place if new_edits or len(part) == 1 else None, row.id, f"{row.error}: {row.reason}")
                for place, row in enumerate(answer.read(list[bulk.WriteResult]), first)
                if row.error is not None
            ]
        else:
            doc_id = members_of(part[0]).get("_id")
            reason = ": ".join(filter(None, answer.complaint())) or f"status {answer.status}"
            refusals.append(Refusal(first, doc_id and json.decode(doc_id), reason))
        first += len(part)
    return refusals


async def store_local(db: Remote, docs: Sequence[Raw]) -> list[Refusal]:
    return await store(db, [_one_edit_back(members_of(doc)) for doc in docs], new_edits=True)


def _one_edit_back(members: Members) -> bytes:
    """A write to a local document adds one to the revision that it names. This way it keeps its own."""
    edits = str(json.decode(members.pop("_rev", b'""'))).removeprefix("0-")
    if edits.isascii() and edits.isdigit() and len(edits) < 18 and int(edits) > 1:
        members["_rev"] = Raw(b'"0-%d"' % (int(edits) - 1))
    return json.encode(members)
