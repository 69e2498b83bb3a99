"""Who leads a shard, how a copy takes the lead, and how a coordinator finds it.

There is no election. The lead is the first copy, in the shard's order, among those whose nodes are in the
best state. Before it acts under a new view of the cluster, it pulls from every copy that it can reach; that
also tells the old lead, which hears the puller's state before it answers, to stand down.
"""

import asyncio
from collections.abc import Callable, Iterable, Sequence

from couchring.cluster.catalog import Catalog
from couchring.cluster.copies import LocalCopies
from couchring.cluster.messages import Call, R, State
from couchring.cluster.peers import Peers
from couchring.cluster.tables import MEMBERS
from couchring.config.core import FORCE_LEAD_SECONDS, REROUTE_SECONDS
from couchring.errors import DiskError, Interrupted, Misrouted, Unavailable
from couchring.handoff.transfer import Transfer
from couchring.partition.ring import range_name
from couchring.partition.shardmap import Copy, Database, Shard
from couchring.quorum.majority import has_majority, readable_copies, require_majority
from couchring.runtime.locks import KeyedLock
from couchring.storage.copy import ShardCopy
from couchring.storage.store import Store

RETRYABLE = (Misrouted, Interrupted)

_DISK_SECONDS = 0.01
"""A node whose disk fails gives up its leads at once. If it is asked again even so, there is no other."""


class Attempts:
    """One request's search for leads that will have it."""

    __slots__ = ("_catalog", "_paused", "force_lead", "interrupted")

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._paused = 0.0
        """Only pauses count: an attempt may rightly take long, as when it waits for an index."""
        self.force_lead = False
        self.interrupted = False
        """An earlier attempt may have been carried out."""

    async def again(self, db: Database, error: Unavailable) -> Database:
        """Pause, and return the database with its latest map. Raises the error once time has run out."""
        if self._paused > (_DISK_SECONDS if isinstance(error, DiskError) else REROUTE_SECONDS):
            raise error
        self.interrupted |= isinstance(error, Interrupted)
        await self._catalog.catch_up()
        pause = min(self._paused + 0.002, 0.05)
        await asyncio.sleep(pause)
        self._paused += pause
        now = self._catalog.current(db)
        self.force_lead = (
            self._paused > FORCE_LEAD_SECONDS and isinstance(error, Misrouted) and now.map_id == db.map_id
        )
        return now


class Leads:
    def __init__(
        self, store: Store, peers: Peers, catalog: Catalog, copies: LocalCopies, transfer: Transfer
    ) -> None:
        self._store, self._peers, self._catalog = store, peers, catalog
        self._copies, self._transfer = copies, transfer
        self._state_of = peers.state_of
        self._claiming: KeyedLock[bytes] = KeyedLock()

    def lead_of(self, shard: Shard) -> Copy:
        best, best_state = None, State.REFILLING
        for copy in shard.copies:
            state = self._state_of(copy.node)
            if state is State.SERVING:
                return copy
            if state < best_state:
                best, best_state = copy, state
        if best is None:
            nodes = ", ".join(copy.node for copy in shard.copies)
            raise Unavailable(f"No copy of shard {range_name(shard.range)} is available (nodes: {nodes}).")
        return best

    def by_node(self, shards: Iterable[Shard]) -> dict[str, list[int]]:
        """The leading copies, grouped so that each node gets one message."""
        grouped: dict[str, list[int]] = {}
        for lead in map(self.lead_of, shards):
            grouped.setdefault(lead.node, []).append(lead.id)
        return grouped

    def zone_of(self, node: str) -> str:
        member = self._catalog.get(MEMBERS, node)
        return member.zone if member else ""

    async def ask(
        self, db: Database, make: Callable[[Database, list[int], bool], Call[R]], at: int | None = None
    ) -> list[R]:
        """One reply from each node that leads some shard, or only from the lead of the hash `at`.

        `make` gets the map, the copies that the node leads, and whether to insist.
        """
        attempts = Attempts(self._catalog)
        while True:
            grouped = self.by_node(db.shards if at is None else [db.shard_at(at)])
            try:
                return await self.call_each(
                    [(node, make(db, ids, attempts.force_lead)) for node, ids in grouped.items()]
                )
            except RETRYABLE as error:
                db = await attempts.again(db, error)

    async def call_each(self, calls: Sequence[tuple[str, Call[R]]]) -> list[R]:
        peers = self._peers
        if len(calls) == 1:
            return [await peers.call(*calls[0])]
        return await asyncio.gather(*(peers.send(node, call) for node, call in calls))

    async def claim(self, db: Database, copy_ids: Iterable[int], force_lead: bool = False) -> list[ShardCopy]:
        """This node's copies, fit to lead until the caller's next await. Raises Misrouted if one should not.

        A coordinator insists when it cannot reach the lead that this node sees.
        """
        peers = self._peers
        if doubt := peers.doubt():
            await doubt
        self._copies.check(db)
        copies, ready = [], not force_lead
        for copy_id in copy_ids:
            copies.append(copy := self._store.copy(db, copy_id))
            ready = ready and copy.led_in == (peers.view, db.map_id)
        if ready:
            return copies
        if force_lead:
            for copy in copies:
                copy.led_in = None
        while stale := [copy for copy in copies if copy.led_in != (peers.view, db.map_id)]:
            await asyncio.gather(*(self._catch_up(db, copy, force_lead) for copy in stale))
            # Or two claims under different maps would undo each other's work for ever.
            self._copies.check(db)
        if force_lead:
            # Good for this call only: the real lead goes on taking writes.
            for copy in copies:
                copy.led_in = None
        return copies

    async def gather(self, db: Database, copies: Iterable[ShardCopy]) -> None:
        """For a strict read: give these copies every write that a majority has, or raise Unavailable.

        Leading is not enough. A lead that is cut off, or that the coordinator insists on, may be behind.
        """
        await asyncio.gather(*(self._gather(db, copy.id) for copy in copies))

    def sees_all_members(self) -> bool:
        return all(self._state_of(node) is State.SERVING for node in self._catalog.members())

    async def gather_all(self, db: Database, copies: Iterable[ShardCopy]) -> bool:
        """Whether these copies now have every write that any node can have shown to a reader."""
        if not self.sees_all_members():
            return False
        return not any(await asyncio.gather(*(self._transfer.catch_up(db, copy.id) for copy in copies)))

    async def _gather(self, db: Database, copy_id: int) -> None:
        shard = db.shard_of_copy[copy_id]
        before = readable_copies(self._peers, shard)
        require_majority(db, shard, before)
        for hurried in (True, False):
            unreached = await self._transfer.catch_up(db, copy_id, hurried=hurried)
            # A node may have come back in between with an empty disk.
            after = readable_copies(self._peers, shard)
            heard = [each for each in before if each in after and each not in unreached]
            if has_majority(shard, heard):
                return
        require_majority(db, shard, heard)

    async def _catch_up(self, db: Database, copy: ShardCopy, force_lead: bool) -> None:
        peers = self._peers
        async with self._claiming(copy.prefix):
            view, shard = peers.view, db.shard_of_copy[copy.id]
            if copy.led_in == (view, db.map_id):
                return
            lead = self.lead_of(shard)
            if lead.id != copy.id and not (force_lead and peers.state is not State.REFILLING):
                raise Misrouted(f"Node {lead.node}, not {peers.name}, leads shard {range_name(shard.range)}.")
            if len(shard.copies) > 1 or db.shadow:
                await self._transfer.catch_up(db, copy.id, hurried=True)
            copy.led_in = view, db.map_id
