"""Finding, on this copy, the place that a sequence token names on any copy of the range."""

import asyncio
from contextlib import suppress
from itertools import islice

from couchring.cluster.copies import LocalCopies
from couchring.cluster.peers import Peers
from couchring.config.core import PAGE_ROWS
from couchring.documents.reconcile import includes
from couchring.errors import CouchError, Unavailable
from couchring.handoff.ranges import range_filter
from couchring.handoff.translation import seqmap, stored
from couchring.handoff.translation.messages import CountSeen, Translate
from couchring.handoff.translation.seqmap import Piece
from couchring.partition.ring import Range
from couchring.partition.shardmap import Copy, Database
from couchring.storage import keys
from couchring.storage.copy import ShardCopy
from couchring.storage.records import Position


class Translator:
    def __init__(self, peers: Peers, copies: LocalCopies) -> None:
        self._peers, self._copies = peers, copies
        copies.serve(Translate, self._on_translate)
        copies.serve(CountSeen, self._on_count_seen)

    async def translate(self, db: Database, copy: ShardCopy, piece: Piece) -> list[Piece]:
        """Pieces of this copy's history that cover the same range. Reading on from them misses nothing."""
        best = await self._translate_alone(db, copy, piece)
        if not piece.seq or copy.own(Position(piece.line, piece.seq)):
            return best
        if paired_through(copy, piece):
            # A change that this copy made as lead since the pair does not say where it is on the other.
            for other in _authors(db, copy, piece):
                best = [await self._past_seen_on(other, [piece], db, copy, each) for each in best]
            return best
        # This copy was refilled, or was down when the piece's was made. The others may know them both.
        for other in db.shard_of_copy[copy.id].copies:
            if other.id != copy.id and (theirs := await self._ask(db, other, piece)):
                way = [part for each in theirs for part in await self._translate_alone(db, copy, each)]
                best = max(best, way, key=lambda pieces: min(each.seq for each in pieces))
                best = [await self._past_seen_on(other, theirs, db, copy, each) for each in best]
        return best

    async def _translate_alone(self, db: Database, copy: ShardCopy, piece: Piece) -> list[Piece]:
        found = await self._from_own_records(db, copy, piece)
        return found or [await _past_seen(db, copy, piece.range, 0, {piece.line: piece.seq})]

    async def _from_own_records(self, db: Database, copy: ShardCopy, piece: Piece) -> list[Piece]:
        if piece.seq == 0:
            return [Piece(*piece.range)]
        if own := copy.own(Position(piece.line, piece.seq)):
            return [Piece(*piece.range, own.line, own.seq)]
        return [await _past_seen(db, copy, *part) for part in _along_maps(copy, piece)]

    async def _ask(self, db: Database, other: Copy, piece: Piece) -> list[Piece]:
        try:
            return await self._peers.call(other.node, Translate(db.name, db.map_id, other.id, piece))
        except Unavailable:
            return []

    async def _past_seen_on(
        self, other: Copy, read: list[Piece], db: Database, copy: ShardCopy, piece: Piece
    ) -> Piece:
        """Go on past what the other says that the reader has had. It needs no map between the two."""
        reader, wanted = copy.snapshot(), range_filter(db, copy.id, piece.range)
        line, changes = reader.meta().line, reader.log(keys.CHANGE, piece.seq)
        # A node of an older release does not know the call.
        with suppress(CouchError):
            while page := list(islice(changes, PAGE_ROWS)):
                ours = [change for change in page if wanted is None or wanted(change.id)]
                call = CountSeen(db.name, db.map_id, other.id, read, [(each.id, each.stamp) for each in ours])
                seen = await self._peers.call(other.node, call)
                if seen < len(ours):
                    return Piece(*piece.range, line, ours[seen].seq - 1)
                piece = Piece(*piece.range, line, page[-1].seq)
        return piece

    def _on_count_seen(self, db: Database, call: CountSeen, _sender: str) -> int:
        copy = self._copies.open(db, call.copy)
        read = [(each, own.seq) for each in call.read if (own := copy.own(Position(each.line, each.seq)))]
        for count, (doc_id, stamp) in enumerate(call.listed):
            doc, at = copy.document(doc_id), db.hash_of(doc_id)
            reached = min((seq for each, seq in read if each.begin <= at <= each.end), default=0)
            if doc is None or doc.seq > reached or not includes(doc.stamps, stamp):
                return count
        return len(call.listed)

    async def _on_translate(self, db: Database, call: Translate, _sender: str) -> list[Piece]:
        return await self._from_own_records(db, self._copies.open(db, call.copy), call.piece)


def _along_maps(copy: ShardCopy, piece: Piece) -> list[tuple[Range, int, dict[int, int]]]:
    return seqmap.translate(stored.every_map(copy), piece) or []


def paired_through(copy: ShardCopy, piece: Piece) -> int:
    """The reader has had all that this copy had by that number, as the maps alone say."""
    return min((seq for _, seq, _ in _along_maps(copy, piece)), default=0)


def _authors(db: Database, copy: ShardCopy, piece: Piece) -> list[Copy]:
    """The copy whose history the piece is from, if it is still there."""
    return [
        other
        for other in db.written_copies(piece.range)
        if any(seq_map.seen(piece.line, piece.seq) for seq_map in stored.maps_for(copy, other.id))
    ]


async def _past_seen(db: Database, copy: ShardCopy, span: Range, seq: int, seen: dict[int, int]) -> Piece:
    """Pairs are coarse. Go on from one past every change that says it came from what the reader has seen."""
    reader, wanted = copy.snapshot(), range_filter(db, copy.id, span)
    head = reader.meta()
    for count, change in enumerate(reader.log(keys.CHANGE, seq), 1):
        was_seen = any(0 < at <= seen.get(line, 0) for line, at in (change.via, change.stamp))
        if not was_seen and (wanted is None or wanted(change.id)):
            return Piece(*span, head.line, change.seq - 1)
        if count % PAGE_ROWS == 0:
            await asyncio.sleep(0)
    return Piece(*span, head.line, head.seq)
