"""One transfer from a source to a copy on this node, page by page, from a durable checkpoint.

A page comes in one of two ways. Where the copy has most of the documents, the source lists them, and the copy
fetches those that it lacks. Where it lacks most, the source sends its stored records, in bulk.
"""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass

from msgspec import Struct
from msgspec.structs import replace

from couchring.cluster.peers import Peers, discard
from couchring.cluster.releases import Releases
from couchring.config.core import PAGE_ROWS
from couchring.errors import Unavailable
from couchring.handoff.checkpoints import Checkpoint, checkpoint, checkpoints, set_checkpoint
from couchring.handoff.messages import BULK_PROTOCOL, Pull, PullRecords, StoredRecords
from couchring.handoff.receiver import Receiver, Throttle
from couchring.handoff.translation.recorder import Recorder, TakenPage
from couchring.handoff.translation.seqmap import Piece
from couchring.partition.ring import Range
from couchring.partition.shardmap import Copy, Database
from couchring.storage.copy import ShardCopy
from couchring.storage.records import Line, Position
from couchring.storage.store import Store

GENTLE_PAGE_ROWS = 128
"""A listing that no request waits for works in slices that a request beside it hardly notices."""
_BUSY_DIVISOR = 4
"""A page of records is stored without a pause, so on a busy node it is this many times smaller."""


class Pulled(Struct, frozen=True):
    """Where a page has left the transfer, in the source's numbers."""

    reached: Position
    more: bool
    head: int
    lines: list[Line]
    rows: int
    """The most that the page could hold."""


@dataclass(frozen=True)
class Pullers:
    """What every transfer on a node uses."""

    store: Store
    peers: Peers
    releases: Releases
    receiver: Receiver
    recorder: Recorder

    @contextmanager
    def open(
        self, db: Database, copy: ShardCopy, source: Copy, span: Range, in_order: bool = False
    ) -> Iterator["Puller"]:
        """`in_order` is for a new copy that gets the range from this source alone, and keeps its order."""
        puller = Puller(self, db, copy, source, span, in_order)
        try:
            yield puller
        finally:
            puller.close()


class Puller:
    def __init__(
        self, parts: Pullers, db: Database, copy: ShardCopy, source: Copy, span: Range, in_order: bool
    ) -> None:
        self._parts, self._db, self._copy = parts, db, copy
        self._source, self._span, self._in_order = source, span, in_order
        self._lacks_most = in_order
        self._rows = PAGE_ROWS
        """The most that the latest page of records that was asked for can hold."""
        self._ahead: asyncio.Future[StoredRecords] | None = None
        """The next page of records, which the source reads while this node stores the one before."""

    async def page(self, throttle: Throttle | None) -> Pulled:
        before = checkpoint(self._copy, self._source.id)
        if self._lacks_most and self._parts.releases.speaks(self._source.node, BULK_PROTOCOL):
            return await self._bulk_page(before, throttle)
        self.close()
        return await self._listed_page(before, throttle)

    def close(self) -> None:
        if self._ahead is not None:
            self._ahead.add_done_callback(discard)
            self._ahead.cancel()
            self._ahead = None

    async def _bulk_page(self, before: Checkpoint, throttle: Throttle | None) -> Pulled:
        db, copy, source, parts = self._db, self._copy, self._source, self._parts
        answer = await (self._ahead or self._ask_for_records(before.reached))
        page, self._ahead = answer.page, None
        if not page.is_intact():
            raise Unavailable(f"The documents that node {source.node} sent do not match their digest.")
        pulled = Pulled(page.reached, page.more, answer.head, answer.lines, self._rows)
        alike = self._in_order and not before.is_ahead_of(answer.lines)
        unbroken = alike and (before.streamed or before.reached == before.tried == Position())
        after = Checkpoint(
            self._span,
            page.reached,
            before.whole if page.more else page.reached,
            page.reached if alike else before.tried,
            streamed=unbroken if self._in_order else before.streamed,
        )
        moved = alike and db.shard_of_copy[source.id].range == db.shard_of_copy[copy.id].range
        if page.more:
            self._ahead = self._ask_for_records(page.reached)
        # The documents and the checkpoint are one commit.
        async with parts.receiver.storing(db, copy, source, page, answer.lines[-1].id, moved) as taken:
            if after != before:
                set_checkpoint(copy, source.id, after)
        self._lacks_most = self._in_order or 2 * taken.documents >= len(page.documents)
        await self._tell_recorder(pulled, alike)
        if throttle is not None and (taken.documents or page.more):
            await throttle(taken.documents, taken.size)
        return pulled

    def _ask_for_records(self, since: Position) -> asyncio.Future[StoredRecords]:
        self._rows = PAGE_ROWS // _BUSY_DIVISOR if self._parts.store.chores.are_felt else PAGE_ROWS
        call = PullRecords(self._db.name, self._db.map_id, self._source.id, self._span, since, self._rows)
        return self._parts.peers.run(self._parts.peers.call_bulk(self._source.node, call))

    async def _listed_page(self, before: Checkpoint, throttle: Throttle | None) -> Pulled:
        """In order, a document that has changed since it was listed is left for the page it has moved to."""
        db, copy, source, parts = self._db, self._copy, self._source, self._parts
        known = [] if before.reached.line else _whole_histories(db, copy)
        rows = PAGE_ROWS if throttle is None else GENTLE_PAGE_ROWS
        call = Pull(db.name, db.map_id, source.id, self._span, before.reached, known, None, rows, copy.line)
        backlog = await parts.peers.call(source.node, call)
        if throttle is not None and backlog.more:
            await parts.store.chores.rest()
        ids = await parts.receiver.lacking(db, copy, parts.receiver.not_replicated(copy, backlog.listed))
        alike = self._in_order and not before.is_ahead_of(backlog.lines)
        after = replace(
            before,
            span=self._span,
            tried=backlog.reached if alike else before.tried,
            streamed=before.streamed and not self._in_order,
        )
        with self._noting_first(before, after) if alike and ids else nullcontext():
            newest = backlog.reached.seq if self._in_order else None
            taken = await parts.receiver.take(db, copy, source, ids, throttle, newest)
        whole = before.whole if backlog.more or taken.passed_over else backlog.reached
        if backlog.reached != before.reached:
            set_checkpoint(copy, source.id, replace(after, reached=backlog.reached, whole=whole))
            await parts.store.journal.durable()
        self._lacks_most = 2 * len(ids) > len(backlog.listed)
        pulled = Pulled(backlog.reached, backlog.more, backlog.head, backlog.lines, rows)
        await self._tell_recorder(pulled, alike)
        return pulled

    async def _tell_recorder(self, pulled: Pulled, alike: bool) -> None:
        page = TakenPage(
            self._source,
            self._span,
            pulled.reached,
            pulled.head,
            pulled.lines,
            pulled.rows,
            self._in_order,
            alike,
        )
        await self._parts.recorder.on_page(self._db, self._copy, page)

    @contextmanager
    def _noting_first(self, before: Checkpoint, after: Checkpoint) -> Iterator[None]:
        """A page may be cut short. What it took must not then pass for another source's or a later life's."""
        copy, began = self._copy, self._copy.next.seq
        with self._parts.store.journal.unhurried():
            set_checkpoint(copy, self._source.id, after)
        try:
            yield
        except Unavailable:
            if copy.next.seq == began:
                set_checkpoint(copy, self._source.id, before)
            raise


def _whole_histories(db: Database, copy: ShardCopy) -> list[Piece]:
    own = Piece(*db.shard_of_copy[copy.id].range, copy.committed.line, copy.seq)
    others = (Piece(*each.span, each.whole.line, each.whole.seq) for each in checkpoints(copy).values())
    return [piece for piece in (own, *others) if piece.seq]
