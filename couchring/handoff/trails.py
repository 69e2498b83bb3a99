"""How a position in one copy's history maps to another's. No I/O.

A copy keeps a trail for each other copy. A mark (theirs, ours) on it says that every state that this copy
had in the trail's range by `ours` was on the other by `theirs`. So a reader who has followed the other up
to `theirs` can go on here from `ours`: it may see a few changes again, and misses none.
"""

from bisect import bisect_right
from collections.abc import Iterable

from msgspec import Struct

from couchring.partition.ring import Range, cut, overlap
from couchring.storage.records import Line

MAX_MARKS = 192
"""Beyond this the older ones are thinned, so that a reader's repeats stay in proportion to its lag."""
_RECENT_MARKS = 64
_MARKS_AFTER_THINNING = 160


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


class Trail(Struct, frozen=True, array_like=True):
    span: Range
    lines: list[Line]
    """Of the other copy, oldest first."""
    marks: list[tuple[int, int]]
    """Rising in both numbers."""

    def ours(self, theirs: int) -> int:
        at = bisect_right(self.marks, theirs, key=lambda mark: mark[0])
        return self.marks[at - 1][1] if at else 0

    def begins_by(self, other: "Trail") -> bool:
        """Whether it translates as early a place of that range as the other does."""
        return self.span == other.span and self.marks[0][0] <= other.marks[0][0]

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


def marked(trails: list[Trail], span: Range, lines: list[Line], theirs: int, ours: int) -> list[Trail]:
    """The trails for one other copy with one more mark. `lines` are that copy's latest."""
    index = max((at for at, trail in enumerate(trails) if trail.span == span), default=None)
    if index is None:
        return [*trails, Trail(span, lines, [(theirs, ours)])]
    trail = trails[index]
    new = [line for line in lines if line not in trail.lines]
    top = max([trail.lines[-1].after_seq, *(mark[0] for mark in trail.marks[-1:])])
    if new and new[0].after_seq < top:
        # The other copy has gone back in time, or lost its disk. The old trail stays for old tokens.
        shared = [mark for mark in trail.marks if mark[0] <= new[0].after_seq]
        return [*trails, Trail(span, lines, _with_mark(shared, theirs, ours))]
    longer = Trail(span, trail.lines + new, _with_mark(trail.marks, theirs, ours))
    return [*trails[:index], longer, *trails[index + 1 :]]


def inherit(theirs: Iterable[Trail], through: Trail, *finer: Trail) -> list[Trail]:
    """A source's trails, restated for a copy that follows it along `through`, and along any `finer` ones."""
    ways = (through, *finer)
    return [
        Trail(span, trail.lines, [(other, max(way.ours(at) for way in ways)) for other, at in trail.marks])
        for trail in theirs
        if (span := overlap(trail.span, through.span))
    ]


def translate(trails: Iterable[Trail], piece: Piece) -> list[tuple[Range, int, dict[int, int]]] | None:
    """For each part of the piece: our sequence number, and how far the reader has seen the other's lines.

    None if no trail knows the piece's line.
    """
    knowing = [(trail, seen) for trail in trails if (seen := trail.seen(piece.line, piece.seq))]
    if not knowing:
        return None
    parts = []
    for part in cut(piece.range, (trail.span for trail, _ in knowing)):
        covering = (trail.ours(seen[piece.line]) for trail, seen in knowing if overlap(trail.span, part))
        parts.append((part, max(covering, default=0), knowing[-1][1]))
    return parts


def known_through(trails: list[Trail], known: Iterable[Piece], span: Range) -> int:
    """How much of our history in the range a copy has, that has these histories whole.

    A merged copy has each part of its range from another source.
    """
    pieces = [piece for each in known if (piece := each.within(span))]
    reached = [(part, seq) for piece in pieces for part, seq, _ in translate(trails, piece) or ()]
    return min(
        max((seq for each, seq in reached if overlap(each, part)), default=0)
        for part in cut(span, (each for each, _ in reached))
    )


def _with_mark(marks: list[tuple[int, int]], theirs: int, ours: int) -> list[tuple[int, int]]:
    if marks and (ours <= marks[-1][1] or theirs < marks[-1][0]):
        return marks
    marks = [*(marks[:-1] if marks and marks[-1][0] == theirs else marks), (theirs, ours)]
    return marks if len(marks) <= MAX_MARKS else _thinned(marks)


def _thinned(marks: list[tuple[int, int]]) -> list[tuple[int, int]]:
    """Drop each mark that leaves a gap of no more than some share of its age."""
    newest, share = marks[-1][1], 1 / 32
    while len(marks) > _MARKS_AFTER_THINNING:
        kept = marks[: -_RECENT_MARKS - 1 : -1]
        for at in range(len(marks) - _RECENT_MARKS - 1, 0, -1):
            if kept[-1][1] - marks[at - 1][1] > share * (newest - kept[-1][1]):
                kept.append(marks[at])
        marks, share = [marks[0], *reversed(kept)], share * 1.25
    return marks
