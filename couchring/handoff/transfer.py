"""The one way that data goes from copy to copy: a range, in sequence order, from a durable checkpoint.

It serves catch-up after downtime, taking the lead, hints, and the filling of a moved, split or merged copy.
"""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from msgspec.structs import replace

from couchring.cluster.copies import LocalCopies
from couchring.cluster.messages import State
from couchring.cluster.peers import Peers
from couchring.config.core import PAGE_ROWS
from couchring.errors import DiskError, PeerDown, Unavailable
from couchring.handoff.checkpoints import Checkpoint, checkpoint, checkpoints, set_checkpoint
from couchring.handoff.messages import Backlog, Digest, Pull
from couchring.handoff.receiver import Receiver, Throttle
from couchring.handoff.source import Source
from couchring.handoff.translation.recorder import Recorder, TakenPage
from couchring.handoff.translation.seqmap import Piece
from couchring.partition.ring import Range, overlap
from couchring.partition.shardmap import Copy, Database, Shard
from couchring.runtime.locks import KeyedLock
from couchring.storage.copy import ShardCopy
from couchring.storage.journal import Journal
from couchring.storage.records import Position
from couchring.storage.store import Store

_GENTLE_PAGE_ROWS = 128
"""A fill or a comparison is in no hurry, and works in slices that a request beside it hardly notices."""


class Transfer:
    """Every method works on a copy of this node, and raises Misrouted if the shard map changes meanwhile."""

    def __init__(
        self,
        store: Store,
        peers: Peers,
        copies: LocalCopies,
        source: Source,
        receiver: Receiver,
        recorder: Recorder,
    ) -> None:
        self._source, self._recorder = source, recorder
        self._store, self._peers, self._copies, self._receiver = store, peers, copies, receiver
        # One source at a time: the second then has little left to send.
        self._pulling: KeyedLock[bytes] = KeyedLock()

    async def pull(self, db: Database, copy_id: int, source: Copy, span: Range) -> None:
        """Get everything that the source has in the range at this moment."""
        copy = self._copies.open(db, copy_id)
        # Requests wait for a copy that may lead, and for no other.
        pace = None if any(copy_id == each.id for each in db.shard_at(span[0]).copies) else self._as_chore
        async with self._pulling(copy.prefix):
            more = True
            while more:
                more = (await self._pull_page(db, copy, source, span, pace)).more

    async def catch_up(self, db: Database, copy_id: int) -> list[Copy]:
        """Pull from every other copy that gets the range's writes. Returns those that could not be reached.

        Each that was reached now has this map, and so accepts no write that was routed by an older one.
        """
        span, unreached = db.shard_of_copy[copy_id].range, []
        for source in db.written_copies(span):
            shared = overlap(span, db.shard_of_copy[source.id].range)
            if source.id != copy_id and shared is not None:
                try:
                    if not self._peers.is_up(source.node):
                        raise PeerDown(source.node)
                    await self.pull(db, copy_id, source, shared)
                except (PeerDown, DiskError):
                    # A copy whose own disk has failed can take in nothing, and leads only as a last resort.
                    unreached.append(source)
        return unreached

    async def fill(self, db: Database, copy_id: int, throttle: Throttle | None = None) -> None:
        """Bring a copy in the `filling` layout up to now, with what it needs to translate old tokens."""
        copy = self._copies.open(db, copy_id)
        async with self._pulling(copy.prefix):
            # The choice of a source reads checkpoints from disk, and an attempt cut short leaves one staged.
            await self._store.journal.durable()
            for shard in db.shards:
                if span := overlap(shard.range, db.shard_of_copy[copy_id].range):
                    await self._fill_from(db, copy, self._source_in(copy, shard), span, throttle)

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
            call = Pull(db.name, db.map_id, source.id, span, since, [], buckets, _GENTLE_PAGE_ROWS)
            backlog = await self._peers.call_bulk(source.node, call)
            ids = self._receiver.lacking(copy, backlog.listed)
            taken = await self._receiver.take(db, copy, source, ids, self._as_chore)
            since, more, lacking = backlog.reached, backlog.more, lacking + taken.documents
            # One write on its way makes a digest differ, so this walk of the whole source is common.
            await self._store.chores.rest()
        return lacking

    async def _as_chore(self, _documents: int, _size: int) -> None:
        await self._store.chores.rest()

    async def _pull_page(
        self,
        db: Database,
        copy: ShardCopy,
        source: Copy,
        span: Range,
        throttle: Throttle | None = None,
        in_order: bool = False,
    ) -> Backlog:
        """`in_order` leaves a document that has changed since it was listed for the page it has moved to."""
        before = checkpoint(copy, source.id)
        known = [] if before.reached.line else _whole_histories(db, copy)
        rows = PAGE_ROWS if throttle is None else _GENTLE_PAGE_ROWS
        call = Pull(db.name, db.map_id, source.id, span, before.reached, known, None, rows)
        backlog = await self._peers.call(source.node, call)
        if throttle is not None and backlog.more:
            await self._store.chores.rest()
        ids = self._receiver.lacking(copy, backlog.listed)
        alike = in_order and not before.is_ahead_of(backlog.lines)
        after = replace(before, span=span, tried=backlog.reached if alike else before.tried)
        journal = self._store.journal
        with _noting_first(journal, copy, source, before, after) if alike and ids else nullcontext():
            newest = backlog.reached.seq if in_order else None
            taken = await self._receiver.take(db, copy, source, ids, throttle, newest)
        whole = before.whole if backlog.more or taken.passed_over else backlog.reached
        if backlog.reached != before.reached:
            set_checkpoint(copy, source.id, replace(after, reached=backlog.reached, whole=whole))
            await journal.durable()
        page = TakenPage(source, span, backlog.reached, backlog.head, backlog.lines, rows, in_order, alike)
        await self._recorder.on_page(db, copy, page)
        return backlog

    def _source_in(self, copy: ShardCopy, shard: Shard) -> Copy:
        """The one that it has begun with, else the lead."""
        begun, state = checkpoints(copy), self._peers.state_of
        usable = [each for each in shard.copies if state(each.node) < State.REFILLING]
        if not usable:
            raise Unavailable("No copy of the range is up to fill a new one from.")
        return min(usable, key=lambda each: (each.id not in begun, state(each.node)))

    async def _fill_from(
        self,
        db: Database,
        copy: ShardCopy,
        source: Copy,
        span: Range,
        throttle: Throttle | None,
    ) -> None:
        # While all of the range came from this one source, in order, its positions are ours too.
        others = (each for other, each in checkpoints(copy).items() if other != source.id)
        alone = not any(overlap(each.span, span) for each in others)
        backlog = await self._pull_page(db, copy, source, span, throttle, in_order=alone)
        lost = (backlog.reached.seq - backlog.head) // 8
        while backlog.more:
            # Writes faster than the throttle would keep a fill from ever ending. What it loses to them beyond
            # half of its pace, and an eighth of the way for a burst, it makes up with unthrottled pages.
            head, hurry = backlog.head, lost >= PAGE_ROWS
            backlog = await self._pull_page(db, copy, source, span, None if hurry else throttle, alone)
            lost += backlog.head - head - (PAGE_ROWS if hurry else _GENTLE_PAGE_ROWS // 2)
        if alone and not checkpoint(copy, source.id).is_ahead_of(backlog.lines):
            await self._recorder.on_filled(db, copy, source, span, backlog.lines[-1].id)
        await self._store.journal.durable()


@contextmanager
def _noting_first(
    journal: Journal, copy: ShardCopy, source: Copy, before: Checkpoint, after: Checkpoint
) -> Iterator[None]:
    """A page may be cut short. What it took must not then pass for another source's, or a later life's."""
    began = copy.next.seq
    with journal.unhurried():
        set_checkpoint(copy, source.id, after)
    try:
        yield
    except Unavailable:
        if copy.next.seq == began:
            set_checkpoint(copy, source.id, before)
        raise


def _whole_histories(db: Database, copy: ShardCopy) -> list[Piece]:
    own = Piece(*db.shard_of_copy[copy.id].range, copy.committed.line, copy.seq)
    others = (Piece(*each.span, each.whole.line, each.whole.seq) for each in checkpoints(copy).values())
    return [piece for piece in (own, *others) if piece.seq]
