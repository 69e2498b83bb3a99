"""The one way that data goes from copy to copy: a range, in sequence order, from a durable checkpoint.

It serves catch-up after downtime, taking the lead, hints, and the filling of a moved, split or merged copy.
"""

import asyncio
from collections.abc import Collection

from couchring.cluster.copies import LocalCopies
from couchring.cluster.messages import State
from couchring.config.core import PAGE_ROWS
from couchring.errors import DiskError, PeerDown, Unavailable
from couchring.handoff.checkpoints import checkpoint, checkpoints
from couchring.handoff.messages import BULK_PROTOCOL, Digest, Pull
from couchring.handoff.puller import GENTLE_PAGE_ROWS, Pullers
from couchring.handoff.receiver import Throttle
from couchring.handoff.source import Source
from couchring.partition.ring import Range, overlap
from couchring.partition.shardmap import Copy, Database, Shard
from couchring.runtime.locks import KeyedLock
from couchring.storage.copy import ShardCopy
from couchring.storage.records import Position


class Transfer:
    """Every method works on a copy of this node, and raises Misrouted if the shard map changes meanwhile."""

    def __init__(self, copies: LocalCopies, source: Source, pullers: Pullers) -> None:
        self._copies, self._source, self._pullers = copies, source, pullers
        self._store, self._peers = pullers.store, pullers.peers
        self._receiver, self._recorder = pullers.receiver, pullers.recorder
        # One source at a time: the second then has little left to send.
        self._pulling: KeyedLock[bytes] = KeyedLock()

    async def pull(self, db: Database, copy_id: int, source: Copy, span: Range) -> None:
        """Get everything that the source has in the range at this moment."""
        while not await self._pull_a_stretch(db, copy_id, source, span):
            pass

    async def _pull_a_stretch(self, db: Database, copy_id: int, source: Copy, span: Range) -> bool:
        """Whether it came to the source's end.

        A source that is itself catching up or refilling may grow as fast as it is listed, and for hours. So
        a serving node stops when it sees such a source grow, and lets the next transfer have its turn.
        """
        copy, peers = self._copies.open(db, copy_id), self._peers
        # Requests wait for a copy that may lead, and for no other.
        serves = any(copy_id == each.id for each in db.shard_at(span[0]).copies)
        refills = peers.state is State.REFILLING
        pace = self._store.chores.pay if refills else None if serves else self._as_chore
        async with self._pulling(copy.prefix):
            with self._pullers.open(db, copy, source, span) as puller:
                pulled = first = await puller.page(pace)
                while pulled.more:
                    behind = peers.state is State.SERVING and peers.state_of(source.node) >= State.CATCHING_UP
                    if behind and pulled.head > first.head:
                        return False
                    pulled = await puller.page(pace)
        return True

    async def catch_up(self, db: Database, copy_id: int, *, hurried: bool = False) -> list[Copy]:
        """Pull from every other copy that gets the range's writes. Returns those that could not be reached.

        Each that was reached now has this map, and so accepts no write that was routed by an older one.
        In a hurry, a copy that is still growing is pulled only for a stretch, and counts as not reached.
        """
        span, unreached = db.shard_of_copy[copy_id].range, []
        for source in db.written_copies(span):
            shared = overlap(span, db.shard_of_copy[source.id].range)
            if source.id != copy_id and shared is not None:
                try:
                    if not self._peers.is_up(source.node):
                        raise PeerDown(source.node)
                    if not hurried:
                        await self.pull(db, copy_id, source, shared)
                    elif not await self._pull_a_stretch(db, copy_id, source, shared):
                        unreached.append(source)
                except (PeerDown, DiskError):
                    # A copy whose own disk has failed can take in nothing, and leads only as a last resort.
                    unreached.append(source)
        return unreached

    async def fill(
        self, db: Database, copy_id: int, throttle: Throttle | None = None, preferred: Collection[Copy] = ()
    ) -> None:
        """Bring a copy in the `filling` layout up to now, from one of the `preferred` if that is as fit."""
        copy = self._copies.open(db, copy_id)
        async with self._pulling(copy.prefix):
            # The choice of a source reads checkpoints from disk, and an attempt cut short leaves one staged.
            await self._store.journal.durable()
            for shard in db.shards:
                if span := overlap(shard.range, db.shard_of_copy[copy_id].range):
                    await self._fill_from(db, copy, self._source_in(copy, shard, preferred), span, throttle)

    def has_streamed(self, db: Database, copy_id: int, source: Copy) -> bool:
        """Whether the fill has read all of that copy, with digests, so that `verify` would add nothing."""
        return checkpoint(self._copies.open(db, copy_id), source.id).streamed

    def moved_from(self, db: Database, copy_id: int) -> Copy | None:
        """For a copy in the `filling` layout: the source whose sequence numbers it has kept, if any."""
        shard, taken = db.shard_of_copy[copy_id], checkpoints(self._copies.open(db, copy_id))
        old = db.shard_at(shard.begin)
        sources = [each for each in old.copies if each.id in taken and taken[each.id].streamed]
        # Its node may have gone back to the first release since.
        sources = [each for each in sources if self._pullers.releases.speaks(each.node, BULK_PROTOCOL)]
        return sources[0] if sources and len(taken) == 1 and old.range == shard.range else None

    async def verify(self, db: Database, copy_id: int, source: Copy) -> int:
        """Compare the documents themselves, whatever the checkpoints say, and get any that are lacking.

        Afterwards the copy has all that the source had when the call began. Returns how many were lacking,
        which includes any write that was still on its way.
        """
        copy = self._copies.open(db, copy_id)
        span = overlap(db.shard_of_copy[copy_id].range, db.shard_of_copy[source.id].range)
        if span is None:
            return 0
        theirs, ours = await asyncio.gather(
            self._peers.call(source.node, Digest(db.name, db.map_id, source.id, span)),
            self._source.digest(db, copy_id, span),
        )
        buckets = [bucket for bucket, digest in enumerate(theirs) if digest != ours[bucket]]
        since, more, lacking = Position(), bool(buckets), 0
        while more:
            call = Pull(db.name, db.map_id, source.id, span, since, [], buckets, GENTLE_PAGE_ROWS)
            backlog = await self._peers.call_bulk(source.node, call)
            ids = await self._receiver.lacking(db, copy, backlog.listed)
            taken = await self._receiver.take(db, copy, source, ids, self._as_chore)
            since, more, lacking = backlog.reached, backlog.more, lacking + taken.documents
            # One write on its way makes a digest differ, so this walk of the whole source is common.
            await self._store.chores.rest()
        return lacking

    async def _as_chore(self, _documents: int, _size: int) -> None:
        await self._store.chores.rest()

    def _source_in(self, copy: ShardCopy, shard: Shard, preferred: Collection[Copy]) -> Copy:
        """The one that it has begun with, else a preferred one, else the lead."""
        begun, state = checkpoints(copy), self._peers.state_of
        usable = [each for each in shard.copies if state(each.node) < State.REFILLING]
        if not usable:
            raise Unavailable("No copy of the range is up to fill a new one from.")
        return min(usable, key=lambda each: (each.id not in begun, state(each.node), each not in preferred))

    async def _fill_from(
        self, db: Database, copy: ShardCopy, source: Copy, span: Range, throttle: Throttle | None
    ) -> None:
        # While all of the range came from this one source, in order, its positions are ours too.
        others = (each for other, each in checkpoints(copy).items() if other != source.id)
        alone = not any(overlap(each.span, span) for each in others)
        with self._pullers.open(db, copy, source, span, in_order=alone) as puller:
            pulled = await puller.page(throttle)
            lost = (pulled.reached.seq - pulled.head) // 8
            while pulled.more:
                # Writes faster than the throttle would keep a fill from ever ending. What it loses to them
                # beyond half of its pace, and an eighth of the way for a burst, it makes up unthrottled.
                head, hurry = pulled.head, lost >= PAGE_ROWS
                pulled = await puller.page(None if hurry else throttle)
                lost += pulled.head - head - (PAGE_ROWS if hurry else pulled.rows // 2)
        if alone and not checkpoint(copy, source.id).is_ahead_of(pulled.lines):
            await self._recorder.on_filled(db, copy, source, span, pulled.lines[-1].id)
        await self._store.journal.durable()
