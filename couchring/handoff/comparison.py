"""Finds the documents on which the copies of a shard disagree, and changes nothing."""

import asyncio
from collections.abc import AsyncIterator
from hashlib import blake2b

from msgspec import UNSET, Struct, UnsetType

from couchring.cluster.peers import Peers
from couchring.documents.model import Document
from couchring.handoff.blob_check import BlobReport, CheckBlobs
from couchring.handoff.messages import Digest, Fetch, Pull
from couchring.partition.ring import range_name
from couchring.partition.shardmap import Copy, Database, Shard
from couchring.partition.workers import node_of
from couchring.storage.records import Position

MAX_DIFFERENCES = 100
"""Reported for one shard. The search ends there."""

_PAGE_ROWS = 250
_PAUSES_SECONDS = (0.1, 0.4, 1.0)
"""Before each further look at a difference, which may be only a write on its way."""


class Difference(Struct):
    id: str
    leaves: dict[str, list[str]]
    """By node. Empty where the document is missing."""


class Comparison(Struct):
    range: str
    compared: list[str]
    down: list[str]
    differences: list[Difference]
    attachments: BlobReport | UnsetType = UNSET
    """Of all the compared copies together, if they were asked to read them."""


class _State(Struct, frozen=True):
    leaves: tuple[str, ...] = ()
    content: bytes = b""
    """A hash of a local document, whose revision says nothing about its body."""


async def compare_copies(peers: Peers, db: Database, shard: Shard, attachments: bool = False) -> Comparison:
    up = [copy for copy in shard.copies if peers.is_up(copy.node)]
    down = [node_of(copy.node) for copy in shard.copies if copy not in up]
    differences = await _Search(peers, db, shard, up).run() if len(up) > 1 else []
    blobs = await _check_blobs(peers, db, up) if attachments else UNSET
    return Comparison(range_name(shard.range), [node_of(copy.node) for copy in up], down, differences, blobs)


async def _check_blobs(peers: Peers, db: Database, copies: list[Copy]) -> BlobReport:
    reports = await asyncio.gather(
        *(peers.call(copy.node, CheckBlobs(db.name, db.map_id, copy.id, MAX_DIFFERENCES)) for copy in copies)
    )
    return BlobReport(sum(each.read for each in reports), [bad for each in reports for bad in each.bad])


class _Search:
    def __init__(self, peers: Peers, db: Database, shard: Shard, copies: list[Copy]) -> None:
        self._peers, self._db, self._span, self._copies = peers, db, shard.range, copies

    async def run(self) -> list[Difference]:
        found: dict[str, Difference] = {}
        async for ids in self._suspects():
            lasting = await self._lasting([doc_id for doc_id in ids if doc_id not in found])
            for doc_id, states in lasting.items():
                pairs = zip(self._copies, states, strict=True)
                found[doc_id] = Difference(
                    doc_id, {node_of(copy.node): list(state.leaves) for copy, state in pairs}
                )
            if len(found) >= MAX_DIFFERENCES:
                break
        return [found[doc_id] for doc_id in sorted(found)[:MAX_DIFFERENCES]]

    async def _suspects(self) -> AsyncIterator[list[str]]:
        """The ids, on each copy in turn, that fall in a bucket whose digests differ."""
        db, span = self._db, self._span
        digests = await asyncio.gather(
            *(self._peers.call(copy.node, Digest(db.name, db.map_id, copy.id, span)) for copy in self._copies)
        )
        buckets = [bucket for bucket, sums in enumerate(zip(*digests, strict=True)) if len(set(sums)) > 1]
        for copy in self._copies:
            since, more = Position(), bool(buckets)
            while more:
                call = Pull(db.name, db.map_id, copy.id, span, since, [], buckets, _PAGE_ROWS)
                backlog = await self._peers.call(copy.node, call)
                since, more = backlog.reached, backlog.more
                yield [doc_id for doc_id, _ in backlog.listed]

    async def _lasting(self, ids: list[str]) -> dict[str, list[_State]]:
        """A document that is edited all the time may differ at every look, but it moves on every copy."""
        first = latest = await self._differing(ids)
        for pause in _PAUSES_SECONDS:
            if latest:
                await asyncio.sleep(pause)
                latest = await self._differing(list(latest))
        return {
            doc_id: states
            for doc_id, states in latest.items()
            if any(then == now for then, now in zip(first[doc_id], states, strict=True))
        }

    async def _differing(self, ids: list[str]) -> dict[str, list[_State]]:
        by_copy = await asyncio.gather(*(self._states(copy, ids) for copy in self._copies))
        by_id = {doc_id: [states.get(doc_id, _State()) for states in by_copy] for doc_id in ids}
        return {doc_id: states for doc_id, states in by_id.items() if len(set(states)) > 1}

    async def _states(self, copy: Copy, ids: list[str]) -> dict[str, _State]:
        states: dict[str, _State] = {}
        while ids:
            fetched = await self._peers.call(copy.node, Fetch(self._db.name, self._db.map_id, copy.id, ids))
            states |= {doc.id: _state_of(doc) for doc in fetched.docs}
            ids = ids[fetched.answered :]
        return states


def _state_of(doc: Document) -> _State:
    if not doc.tree.leaves or (doc.is_local and not doc.live):
        return _State()
    content = blake2b(doc.winner.body, digest_size=8).digest() if doc.is_local else b""
    return _State(tuple(leaf.rev for leaf in doc.tree.leaves), content)
