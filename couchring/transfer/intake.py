"""Writes a backup's revisions into one database, and counts what that has really brought back."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import msgspec
from msgspec import Raw, Struct

from couchring.documents import json
from couchring.documents.revisions import rev_order
from couchring.replicator.remote import Answer, Remote
from couchring.terminal import warn
from couchring.transfer import batches
from couchring.transfer.batches import Refusal
from couchring.transfer.scratch import IdTable


@dataclass
class Loaded:
    databases: int = 0
    revisions: int = 0
    """Those that the server did not have."""
    local_documents: int = 0
    refused: int = 0
    held: list[str] = field(default_factory=list)
    """The databases in which replication jobs wait."""
    warnings: list[str] = field(default_factory=list)
    """Where access is not as it was on Cloudant."""
    already_there: int = 0
    """Revisions."""
    still_deleted: int = 0
    """Documents that live in the backup, and whose deletion on the server is later."""
    still_changed: int = 0
    """Documents that live in the backup, and have another winner on the server."""


class _History(Struct, gc=False):
    start: int = 0
    ids: list[str] = []


class RevisionPlace(Struct, rename=lambda name: "_" + name, gc=False):
    """Where a revision is in its document's tree."""

    id: str
    rev: str
    deleted: bool = False
    revisions: _History | None = None

    @property
    def path(self) -> list[str]:
        """It and its ancestors, the newest first."""
        if self.revisions is None:
            return [self.rev]
        return [f"{self.revisions.start - age}-{each}" for age, each in enumerate(self.revisions.ids)]


place_of = msgspec.json.Decoder(RevisionPlace).decode


class _Diff(Struct):
    missing: list[str]


class _Row(Struct):
    key: str
    value: dict[str, Any] | None = None


class _Rows(Struct):
    rows: list[_Row]


class Intake:
    def __init__(self, db: Remote, counts: Loaded, live: IdTable | None) -> None:
        """`live` is for a database that has documents. It gets the live leaves that the backup has."""
        self.db, self._counts, self._live = db, counts, live

    @property
    def is_merge(self) -> bool:
        return self._live is not None

    async def revisions(self, texts: Sequence[Raw]) -> None:
        new = await self._lacking(texts)
        self._count(len(new), await batches.store(self.db, new, new_edits=False))

    async def large(self, doc_id: str, text: Raw, put: Callable[[], Awaitable[Answer]]) -> None:
        """One revision that `put` writes. Its JSON is looked at only in a merge."""
        if await self._lacking([text]):
            self._count(1, refusals_in(doc_id, await put()))

    async def local(self, texts: Sequence[Raw]) -> None:
        refusals = await batches.store_local(self.db, texts)
        self._counts.local_documents += len(texts) - len(refusals)
        self._refused(refusals)

    async def finish(self) -> None:
        for page in self._live.pages(batches.BATCH_DOCUMENTS) if self._live else ():
            winners = {key: max(revs, key=rev_order) for key in page if (revs := json.decode(page[key]))}
            answer = await self.db.request("POST", "_all_docs", body=json.encode({"keys": list(winners)}))
            for row in answer.read(_Rows).rows:
                if row.value and row.value.get("deleted"):
                    self._counts.still_deleted += 1
                elif row.value and row.value["rev"] != winners[row.key]:
                    self._counts.still_changed += 1

    async def _lacking(self, texts: Sequence[Raw]) -> Sequence[Raw]:
        if self._live is None or not texts:
            return texts
        places = [place_of(text) for text in texts]
        asked: dict[str, list[str]] = {}
        for place in places:
            asked.setdefault(place.id, []).append(place.rev)
            # A document that was edited during the backup is in a file twice.
            others = set(json.decode(self._live.pop(place.id) or b"[]")).difference(place.path)
            self._live.put([(place.id, json.encode([*others, *[place.rev] * (not place.deleted)]))])
        diffs = (await self.db.request("POST", "_revs_diff", body=json.encode(asked))).read(dict[str, _Diff])
        missing = {(doc_id, rev) for doc_id, diff in diffs.items() for rev in diff.missing}
        new = {
            key: text
            for each, text in zip(places, texts, strict=True)
            if (key := (each.id, each.rev)) in missing
        }
        self._counts.already_there += len(texts) - len(new)
        return list(new.values())

    def _count(self, sent: int, refusals: list[Refusal]) -> None:
        self._counts.revisions += sent - len(refusals)
        self._refused(refusals)

    def _refused(self, refusals: list[Refusal]) -> None:
        self._counts.refused += len(refusals)
        for refusal in refusals:
            warn(f"{self.db.url} refused {refusal.id!r}: {refusal.reason}")


def refusals_in(doc_id: str, answer: Answer) -> list[Refusal]:
    """Given the answer to the PUT of a revision. Any other failure raises."""
    if answer.status in (400, 403, 413):
        return [Refusal(None, doc_id, ": ".join(answer.complaint()))]
    if not answer.ok:
        raise answer.failure()
    return []
