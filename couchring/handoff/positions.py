"""Finding, on this copy, the place that a sequence token names on any copy of the range."""

import asyncio
from itertools import chain

from couchring.cluster.site import Site
from couchring.config.core import PAGE_ROWS
from couchring.errors import Unavailable
from couchring.handoff import ledger, trails
from couchring.handoff.messages import Translate
from couchring.handoff.source import range_filter
from couchring.handoff.trails import Piece
from couchring.partition.ring import Range
from couchring.partition.shardmap import Database
from couchring.storage import keys
from couchring.storage.copy import ShardCopy
from couchring.storage.records import Position


class Positions:
    def __init__(self, site: Site) -> None:
        self._site = site
        site.copies.serve(Translate, self._on_translate)

    async def translate(self, db: Database, copy: ShardCopy, piece: Piece) -> list[Piece]:
        """Pieces of this copy's history that cover the same range. Reading on from them misses nothing."""
        ways = [await self._translate_alone(db, copy, piece)]
        if (
            piece.seq
            and not copy.own(Position(piece.line, piece.seq))
            and not _has_passed_a_mark(copy, piece)
        ):
            # This copy was refilled, or was down when the piece's was made. The others may know them both.
            for other in db.shard_of_copy[copy.id].copies:
                if other.id != copy.id and (theirs := await self._ask(db, other.id, other.node, piece)):
                    ways.append(
                        [part for each in theirs for part in await self._translate_alone(db, copy, each)]
                    )
        return max(ways, key=lambda pieces: min(each.seq for each in pieces))

    async def knows(self, db: Database, copy: ShardCopy, piece: Piece) -> bool:
        """Whether the piece is from this database at all."""
        return bool(await self._from_own_records(db, copy, piece))

    async def _translate_alone(self, db: Database, copy: ShardCopy, piece: Piece) -> list[Piece]:
        found = await self._from_own_records(db, copy, piece)
        return found or [await _past_seen(db, copy, piece.range, 0, {piece.line: piece.seq})]

    async def _from_own_records(self, db: Database, copy: ShardCopy, piece: Piece) -> list[Piece]:
        if piece.seq == 0:
            return [Piece(*piece.range)]
        if own := copy.own(Position(piece.line, piece.seq)):
            return [Piece(*piece.range, own.line, own.seq)]
        return [await _past_seen(db, copy, *part) for part in _along_trails(copy, piece)]

    async def _ask(self, db: Database, copy_id: int, node: str, piece: Piece) -> list[Piece]:
        try:
            return await self._site.peers.call(node, Translate(db.name, db.map_id, copy_id, piece))
        except Unavailable:
            return []

    async def _on_translate(self, db: Database, call: Translate, _sender: str) -> list[Piece]:
        return await self._from_own_records(db, self._site.copies.open(db, call.copy), call.piece)


def _along_trails(copy: ShardCopy, piece: Piece) -> list[tuple[Range, int, dict[int, int]]]:
    return trails.translate(chain.from_iterable(ledger.all_trails(copy).values()), piece) or []


def _has_passed_a_mark(copy: ShardCopy, piece: Piece) -> bool:
    return min((seq for _, seq, _ in _along_trails(copy, piece)), default=0) > 0


async def _past_seen(db: Database, copy: ShardCopy, span: Range, seq: int, seen: dict[int, int]) -> Piece:
    """Marks are coarse. Go on from one past every change that says it came from what the reader has seen."""
    reader, wanted = copy.snapshot(), range_filter(db, copy.id, span)
    head = reader.meta()
    for count, change in enumerate(reader.log(keys.CHANGE, seq), 1):
        was_seen = any(0 < at <= seen.get(line, 0) for line, at in (change.via, change.stamp))
        if not was_seen and (wanted is None or wanted(change.id)):
            return Piece(*span, head.line, change.seq - 1)
        if count % PAGE_ROWS == 0:
            await asyncio.sleep(0)
    return Piece(*span, head.line, head.seq)
