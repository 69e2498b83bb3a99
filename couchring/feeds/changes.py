"""The changes feed at the coordinator: one position for the whole ring, moved on by what the leads send."""

import asyncio
from collections.abc import AsyncIterator

from couchring.cluster.catalog import Catalog
from couchring.cluster.messages import DatabaseCall
from couchring.config.core import PAGE_BYTES, PAGE_ROWS
from couchring.feeds.lead_changes import FeedOptions, ReadChanges, Stretch
from couchring.feeds.tokens import START, TokenMaker, format_token
from couchring.feeds.wakeups import Wakeups
from couchring.handoff.translation.seqmap import Piece
from couchring.partition.shardmap import Database, Shard
from couchring.quorum.leads import RETRYABLE, Attempts, Leads
from couchring.runtime.fetches import PacedFetch
from couchring.runtime.slices import take_turn
from couchring.runtime.work import Holding, has_room

_ROOM_SECONDS = 1.0
"""How often a feed that waits for memory looks again."""

FeedRow = tuple[str, bytes]
"""A row's token, and its JSON from after the `seq` member."""


class Feed:
    """One reader's place in a database's changes."""

    def __init__(
        self,
        catalog: Catalog,
        leads: Leads,
        wakeups: Wakeups,
        db: Database,
        since: list[Piece],
        options: FeedOptions,
        limit: int | None = None,
    ) -> None:
        self._catalog, self._leads, self._wakeups = catalog, leads, wakeups
        self._db, self._options = db, options
        self._position = START if options.descending else since
        self._pending: dict[int, int] = {}
        self._begun = False
        self.left = limit
        """Rows until the limit, over all shards."""
        self.changed = asyncio.Event()
        """After a read with `watch`: set once there may be more."""

    @property
    def token(self) -> str:
        """Where a later feed goes on, once the rows given out so far have been dealt with."""
        return format_token(self._position)

    @property
    def pending(self) -> int:
        return sum(self._pending.values())

    async def read(self, watch: bool = False) -> AsyncIterator[list[FeedRow]]:
        """Batches of rows, some of them empty, until every shard has been read to its end or the limit."""
        db = self._db = self._catalog.current(self._db)
        if watch:
            self.changed = self._wakeups.next_change(db)
        attempts, unread, self._pending = Attempts(self._catalog), list(db.shards), {}
        while unread:
            try:
                stretches = await self._ask_if_room(db, unread, watch, attempts.force_lead)
            except RETRYABLE as error:
                db = self._db = await attempts.again(db, error)
                unread, self._pending = list(db.shards), {}
                continue
            if stretches is None:
                yield []
                await asyncio.sleep(_ROOM_SECONDS)
                continue
            rows = self._advance(stretches)
            unread = [shard for shard, stretch in stretches if stretch.more and self.left != 0]
            with Holding() as held:
                held.resize(sum([len(token) + len(text) for token, text in rows]))
                yield rows
            del rows, stretches
            attempts = Attempts(self._catalog)
            if unread:
                await take_turn()

    async def _ask_if_room(
        self, db: Database, shards: list[Shard], watch: bool, force_lead: bool
    ) -> list[tuple[Shard, Stretch]] | None:
        """One write wakes every feed, and it is too late to refuse them. So those with documents wait."""
        if not self._options.docs:
            return await self._ask(db, shards, watch, force_lead)
        async with PacedFetch((self._options.filter, self._options.strict)) as fetch:
            if self._begun and not has_room(PAGE_BYTES):
                return None
            self._begun = True
            stretches = await self._ask(db, shards, watch, force_lead)
            await fetch.brought(sum([len(each.rows[-1][1]) for _, each in stretches if each.rows]))
            return stretches

    async def _ask(
        self, db: Database, shards: list[Shard], watch: bool, force_lead: bool
    ) -> list[tuple[Shard, Stretch]]:
        wanted = PAGE_ROWS if self.left is None else min(self.left, PAGE_ROWS)
        share, count = -(-wanted // len(shards)), self.left is not None
        pieces = _by_shard(self._position, shards)
        grouped = self._leads.by_node(shards)
        calls = [
            (node, self._call(read))
            for node, ids in grouped.items()
            for asked in [[(each, pieces[db.shard_of_copy[each].begin]) for each in ids]]
            for read in [
                ReadChanges(db.name, db.map_id, asked, share, self._options, count, watch, force_lead)
            ]
        ]
        answers = await self._leads.call_each(calls)
        found = [
            (db.shard_of_copy[copy_id], stretch)
            for ids, answer in zip(grouped.values(), answers, strict=True)
            for copy_id, stretch in zip(ids, answer, strict=True)
        ]
        return sorted(found, key=lambda pair: pair[0].begin)

    def _call(self, read: ReadChanges) -> DatabaseCall[list[Stretch]]:
        """A member's feed wraps the call in another."""
        return read

    def _advance(self, stretches: list[tuple[Shard, Stretch]]) -> list[FeedRow]:
        """Give out rows up to the limit, and move the position past exactly those."""
        # A shard with no rows moves first, so that the last row's token is also the feed's.
        for _, stretch in stretches:
            if not stretch.rows:
                stretch.start = self._moved(stretch, stretch.reached)
        self._place(stretches)
        maker = TokenMaker(self._position)
        index = {piece.begin: at for at, piece in enumerate(self._position)}
        rows: list[FeedRow] = []
        # A different shard goes first each time, so that a busy one cannot starve the rest under a limit.
        first = sum(piece.seq for piece in self._position) % len(stretches)
        for shard, stretch in stretches[first:] + stretches[:first]:
            taken = stretch.rows[: self.left]
            for seq, text in taken:
                for piece in stretch.start:
                    if seq > piece.seq or self._options.descending:
                        maker.move(index[piece.begin], stretch.line, seq)
                rows.append((maker.token(), text))
            dropped = len(stretch.rows) - len(taken)
            if taken:
                whole = not dropped and not self._options.descending
                stretch.start = self._moved(stretch, stretch.reached if whole else taken[-1][0])
            self.left = None if self.left is None else self.left - len(taken)
            self._pending[shard.begin] = stretch.remaining + dropped
        self._place(stretches)
        return rows

    def _moved(self, stretch: Stretch, seq: int) -> list[Piece]:
        start = stretch.start
        if self._options.descending or all(piece.seq <= seq for piece in start):
            return [Piece(start[0].begin, start[-1].end, stretch.line, seq)]
        return [piece if piece.seq > seq else Piece(*piece.range, stretch.line, seq) for piece in start]

    def _place(self, stretches: list[tuple[Shard, Stretch]]) -> None:
        """Replace the position's pieces in these shards by the stretches' own."""
        read = {shard.begin for shard, _ in stretches}
        others = _by_shard(self._position, [shard for shard in self._db.shards if shard.begin not in read])
        pieces = [piece for each in others.values() for piece in each]
        pieces += [piece for _, stretch in stretches for piece in stretch.start]
        self._position = sorted(pieces, key=lambda piece: piece.begin)


def _by_shard(position: list[Piece], shards: list[Shard]) -> dict[int, list[Piece]]:
    """The position, cut at the edges of the shards. Both are in ring order."""
    cut: dict[int, list[Piece]] = {}
    at = 0
    for shard in shards:
        while position[at].end < shard.begin:
            at += 1
        pieces = cut[shard.begin] = []
        for index in range(at, len(position)):
            if (piece := position[index].within(shard.range)) is None:
                break
            pieces.append(piece)
    return cut


class Feeds:
    def __init__(self, catalog: Catalog, leads: Leads, wakeups: Wakeups) -> None:
        self._catalog, self._leads, self._wakeups = catalog, leads, wakeups

    def open(self, db: Database, since: list[Piece], options: FeedOptions, limit: int | None = None) -> Feed:
        return Feed(self._catalog, self._leads, self._wakeups, db, since, options, limit)
