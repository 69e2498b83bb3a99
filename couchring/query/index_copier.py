"""Copying the stored trees of a moved copy's indexes, so that they need not be built again.

A moved copy keeps its source's sequence numbers. So an index that shows the source up to some number shows
the new copy up to the same number, once the copy has come that far, and goes on from there.
"""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable

from msgspec import Struct

from couchring.cluster.copies import LocalCopies
from couchring.cluster.messages import Call, DatabaseCall
from couchring.cluster.peers import Peers
from couchring.config.core import PAGE_BYTES, PAGE_ROWS
from couchring.errors import Misrouted, Unavailable
from couchring.handoff.receiver import Throttle
from couchring.indexing.changes import has_missed_purges
from couchring.indexing.index import IndexState, stored_content, stored_states
from couchring.indexing.indexes import Indexes
from couchring.partition.shardmap import Copy, Database
from couchring.runtime.environment import Environment
from couchring.storage.copy import ShardCopy
from couchring.storage.disk import DiskReader
from couchring.storage.store import Store

_IDLE_SECONDS = 300
"""A snapshot that nobody reads for so long is released: its reader has gone."""
_KEYS_PER_PAGE = 4 * PAGE_ROWS


class IndexSnapshot(Struct, array_like=True):
    id: int
    states: dict[bytes, IndexState]
    """By signature."""


class HoldIndexes(DatabaseCall[IndexSnapshot]):
    """Take a snapshot of a copy's indexes. An update replaces blocks, so all pages must come from one."""

    wire_name = "HoldIndexes"
    source: int


class ReadIndexKeys(Call[list[tuple[bytes, bytes]]]):
    """The next of an index's keys, without its prefix, and their values. Empty after the last."""

    wire_name = "ReadIndexKeys"
    snapshot: int
    signature: bytes
    start: bytes


class ReleaseIndexes(Call[None]):
    wire_name = "ReleaseIndexes"
    snapshot: int


class IndexCopier:
    def __init__(
        self, env: Environment, store: Store, peers: Peers, copies: LocalCopies, indexes: Indexes
    ) -> None:
        self._env, self._disk, self._peers = env, store.disks.indexes, peers
        self._copies, self._indexes = copies, indexes
        self._held: dict[int, tuple[DiskReader, bytes, asyncio.TimerHandle]] = {}
        """Each snapshot, with its copy's prefix and the timer that releases it."""
        copies.serve(HoldIndexes, self._on_hold, chore=True)
        peers.serve(ReadIndexKeys, self._on_read)
        peers.serve(ReleaseIndexes, lambda call, _: self._release(call.snapshot))

    async def copy(
        self,
        db: Database,
        copy: ShardCopy,
        source: Copy,
        catch_up: Callable[[], Awaitable[bool]],
        throttle: Throttle,
    ) -> None:
        """`catch_up` gets the source's latest changes, and says whether the copy still has its numbers."""
        snapshot = await self._peers.call(source.node, HoldIndexes(db.name, db.map_id, source.id))
        try:
            # The pages are read after this, from the source's memory, so it cannot have restarted between.
            if snapshot.states and await catch_up():
                for signature, state in snapshot.states.items():
                    pages = self._pages(copy, source.node, snapshot.id, signature, throttle)
                    await self._indexes.adopt(copy, signature, state, pages)
        finally:
            self._peers.notify(source.node, ReleaseIndexes(snapshot.id))

    async def _pages(
        self, copy: ShardCopy, node: str, snapshot: int, signature: bytes, throttle: Throttle
    ) -> AsyncIterator[list[tuple[bytes, bytes]]]:
        start = b""
        while page := await self._peers.call_bulk(node, ReadIndexKeys(snapshot, signature, start)):
            if copy.dropped:
                raise Misrouted("The copy has left this node.")
            yield page
            start = page[-1][0] + b"\0"
            await throttle(0, sum(len(key) + len(value) for key, value in page))

    def _on_hold(self, db: Database, call: HoldIndexes, _sender: str) -> IndexSnapshot:
        copy, snapshot = self._copies.open(db, call.source), self._disk.snapshot()
        states = {
            signature: state
            for signature, state in stored_states(snapshot, copy.prefix).items()
            if copy.own(state.mapped.head) == state.mapped.head and not has_missed_purges(state.mapped, copy)
        }
        number = self._env.random.getrandbits(63)
        self._hold(number, snapshot, copy.prefix)
        return IndexSnapshot(number, states)

    def _on_read(self, call: ReadIndexKeys, _sender: str) -> list[tuple[bytes, bytes]]:
        if call.snapshot not in self._held:
            raise Unavailable(f"Node {self._peers.name} no longer has that snapshot of the indexes.")
        snapshot, prefix, _ = self._held[call.snapshot]
        self._hold(call.snapshot, snapshot, prefix)
        page, size = [], 0
        for key, value in stored_content(snapshot, prefix, call.signature, call.start):
            page.append((key, value))
            size += len(key) + len(value)
            if len(page) == _KEYS_PER_PAGE or size > PAGE_BYTES:
                break
        return page

    def _hold(self, number: int, snapshot: DiskReader, prefix: bytes) -> None:
        self._release(number)
        timer = asyncio.get_running_loop().call_later(_IDLE_SECONDS, self._release, number)
        self._held[number] = snapshot, prefix, timer

    def _release(self, number: int) -> None:
        if held := self._held.pop(number, None):
            held[2].cancel()
