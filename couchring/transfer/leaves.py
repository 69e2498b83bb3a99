"""Reading all the leaves of documents, in requests of bounded size."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Collection
from itertools import islice

from msgspec import Raw

from couchring.documents import json
from couchring.replicator import bulk, feed
from couchring.replicator.remote import Oversized, Remote
from couchring.terminal import Failed
from couchring.transfer import batches

_LOOKS = 3
_LOOK_AGAIN_SECONDS = 0.5
"""A revision that the feed named but that cannot be read has been purged, or is on its way to a copy."""

Leaves = dict[str, list[str]]
"""Revisions by id. A document that has been purged has none."""

Texts = dict[str, list[tuple[bulk.RevisionHead, Raw]]]


async def leaves_now(db: Remote, ids: Collection[str]) -> Leaves:
    params, body = {"filter": "_doc_ids", "style": "all_docs"}, json.encode({"doc_ids": sorted(ids)})
    found = (await db.request("POST", "_changes", params, body)).read(feed.ChangesPage).leaves()
    return {doc_id: found.get(doc_id, []) for doc_id in ids}


async def until_all_read(db: Remote, leaves: Leaves, read: Callable[[Leaves], Awaitable[set[str]]]) -> None:
    """`read` returns the ids that it could not read. It is given those again, with their present leaves."""
    for _ in range(_LOOKS):
        if not (missed := await read(leaves)):
            return
        await asyncio.sleep(_LOOK_AGAIN_SECONDS)
        leaves = await leaves_now(db, missed)
    if listed := [doc_id for doc_id, revs in leaves.items() if revs]:
        raise Failed(f"{db.url} lists document {listed[0]!r}, but cannot read it")
    await read(leaves)


class LeafReader:
    def __init__(self, db: Remote) -> None:
        self._db, self._size = db, batches.BATCH_DOCUMENTS

    async def read(self, leaves: Leaves, missed: set[str], *, inline: bool = False) -> AsyncIterator[Texts]:
        """Whole documents only: one with a leaf that cannot be read is added to `missed` instead.

        With stubs, a leaf that has been replaced gives its successors. With attachments inline it does not,
        since theirs may be of any size.
        """
        left, params = dict(leaves), bulk.read_options(inline) | ({"latest": "false"} if inline else {})
        while left:
            ids = list(islice(left, self._size))
            wanted = [bulk.Wanted(doc_id, rev) for doc_id in ids for rev in left[doc_id]]
            try:
                texts, unsettled = await self._fetch(wanted, params, len(ids))
            except Oversized:
                if len(ids) == 1:
                    raise
                self._size = max(1, len(ids) // 4)
                continue
            found: Texts = {doc_id: [] for doc_id in ids}
            # Two leaves can have the same successor.
            for pair in {
                (head.id, head.rev): (head, t) for t in texts for head in [bulk.head_of(t)]
            }.values():
                found[pair[0].id].append(pair)
            for each in unsettled:
                missed.add(each.id)
                found.pop(each.id, None)
            for doc_id in ids:
                del left[doc_id]
            yield found

    async def read_one(self, leaf: bulk.Wanted, *, inline: bool) -> list[tuple[bulk.RevisionHead, Raw]]:
        """A revision that may be too large for a batch. Empty if it cannot be read."""
        try:
            found = [each async for each in self.read({leaf.id: [leaf.rev]}, set(), inline=inline)]
        except Oversized:
            raise Failed(f"document {leaf.id!r} of {self._db.url} is too large to read as JSON") from None
        return found[0].get(leaf.id, [])

    async def _fetch(
        self, wanted: list[bulk.Wanted], params: dict[str, str], documents: int
    ) -> tuple[list[Raw], list[bulk.Wanted]]:
        if not wanted:
            return [], []
        answer = await bulk.bulk_get(self._db, wanted, params, batches.room_for(documents))
        self._size = bulk.next_size(documents, len(answer.body), batches.BATCH_DOCUMENTS)
        return bulk.found_in(answer, wanted)
