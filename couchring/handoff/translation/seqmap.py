"""How a position in one copy's history maps to another's. No I/O.

A copy keeps a sequence map for each other copy. A pair (theirs, ours) in it says that every state that this
copy had in the map's range by `ours` was on the other by `theirs`. So a reader who has followed the other
up to `theirs` can go on here from `ours`: it may see a few changes again, and misses none.
"""

from bisect import bisect_right
from collections.abc import Iterable

from msgspec import Struct

from couchring.partition.ring import Range, cut, overlap
from couchring.storage.records import Line

MAX_PAIRS = 192
"""Beyond this the older ones are thinned, so that a reader's repeats stay in proportion to its lag."""
_RECENT_PAIRS = 64
_PAIRS_AFTER_THINNING = 160


class Piece(Struct, frozen=True, array_like=True, gc=False):
    """How far a range has been read, in the history of one copy."""

    begin: int
    end: int
    line: int = 0
    seq: int = 0

    @property
    def range(self) -> Range:
        return self.begin, self.end

    def within(self, span: Range) -> "Piece | None":
        shared = overlap(self.range, span)
        return shared and Piece(*shared, self.line, self.seq)


class SeqMap(Struct, frozen=True, array_like=True):
    span: Range
    lines: list[Line]
    """Of the other copy, oldest first."""
    pairs: list[tuple[int, int]]
    """Rising in both numbers."""

    def ours(self, theirs: int) -> int:
        at = bisect_right(self.pairs, theirs, key=lambda pair: pair[0])
        return self.pairs[at - 1][1] if at else 0

    def begins_by(self, other: "SeqMap") -> bool:
        """Whether it translates as early a place of that range as the other does."""
        return self.span == other.span and self.pairs[0][0] <= other.pairs[0][0]

    def seen(self, line: int, seq: int) -> dict[int, int]:
        """For a position on the other copy, how far it has seen each of that copy's lines."""
        reached: dict[int, int] = {}
        end = seq
        for each in reversed(self.lines):
            if each.id == line:
                # A copy that has restarted since hands on its old changes under its new line.
                reached = {later.id: end for later in self.lines[self.lines.index(each) :]}
            elif reached:
                reached[each.id] = end
            end = min(end, each.after_seq)
        return reached


def extended(seq_maps: list[SeqMap], span: Range, lines: list[Line], theirs: int, ours: int) -> list[SeqMap]:
    """The maps for one other copy with one more pair. `lines` are that copy's latest."""
    index = max((at for at, seq_map in enumerate(seq_maps) if seq_map.span == span), default=None)
    if index is None:
        return [*seq_maps, SeqMap(span, lines, [(theirs, ours)])]
    seq_map = seq_maps[index]
    new = [line for line in lines if line not in seq_map.lines]
    top = max([seq_map.lines[-1].after_seq, *(pair[0] for pair in seq_map.pairs[-1:])])
    if new and new[0].after_seq < top:
        # The other copy has gone back in time, or lost its disk. The old map stays for old tokens.
        shared = [pair for pair in seq_map.pairs if pair[0] <= new[0].after_seq]
        return [*seq_maps, SeqMap(span, lines, _with_pair(shared, theirs, ours))]
    longer = SeqMap(span, seq_map.lines + new, _with_pair(seq_map.pairs, theirs, ours))
    return [*seq_maps[:index], longer, *seq_maps[index + 1 :]]


def inherit(theirs: Iterable[SeqMap], through: SeqMap, *finer: SeqMap) -> list[SeqMap]:
    """A source's maps, restated for a copy that follows it along `through`, and along any `finer` ones."""
    ways = (through, *finer)
    return [
        SeqMap(
            span, seq_map.lines, [(other, max(way.ours(at) for way in ways)) for other, at in seq_map.pairs]
        )
        for seq_map in theirs
        if (span := overlap(seq_map.span, through.span))
    ]


def translate(seq_maps: Iterable[SeqMap], piece: Piece) -> list[tuple[Range, int, dict[int, int]]] | None:
    """For each part of the piece: our sequence number, and how far the reader has seen the other's lines.

    None if no map knows the piece's line.
    """
    knowing = [(seq_map, seen) for seq_map in seq_maps if (seen := seq_map.seen(piece.line, piece.seq))]
    if not knowing:
        return None
    parts = []
    for part in cut(piece.range, (seq_map.span for seq_map, _ in knowing)):
        covering = (
            seq_map.ours(seen[piece.line]) for seq_map, seen in knowing if overlap(seq_map.span, part)
        )
        parts.append((part, max(covering, default=0), knowing[-1][1]))
    return parts


def known_through(seq_maps: list[SeqMap], known: Iterable[Piece], span: Range) -> int:
    """How much of our history in the range a copy has, that has these histories whole.

    A merged copy has each part of its range from another source.
    """
    pieces = [piece for each in known if (piece := each.within(span))]
    reached = [(part, seq) for piece in pieces for part, seq, _ in translate(seq_maps, piece) or ()]
    return min(
        max((seq for each, seq in reached if overlap(each, part)), default=0)
        for part in cut(span, (each for each, _ in reached))
    )


def _with_pair(pairs: list[tuple[int, int]], theirs: int, ours: int) -> list[tuple[int, int]]:
    if pairs and (ours <= pairs[-1][1] or theirs < pairs[-1][0]):
        return pairs
    pairs = [*(pairs[:-1] if pairs and pairs[-1][0] == theirs else pairs), (theirs, ours)]
    return pairs if len(pairs) <= MAX_PAIRS else _thinned(pairs)


def _thinned(pairs: list[tuple[int, int]]) -> list[tuple[int, int]]:
    """Drop each pair that leaves a gap of no more than some share of its age."""
    newest, share = pairs[-1][1], 1 / 32
    while len(pairs) > _PAIRS_AFTER_THINNING:
        kept = pairs[: -_RECENT_PAIRS - 1 : -1]
        for at in range(len(pairs) - _RECENT_PAIRS - 1, 0, -1):
            if kept[-1][1] - pairs[at - 1][1] > share * (newest - kept[-1][1]):
                kept.append(pairs[at])
        pairs, share = [pairs[0], *reversed(kept)], share * 1.25
    return pairs
