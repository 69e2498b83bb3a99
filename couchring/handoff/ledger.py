"""What a copy keeps on disk about the others: a checkpoint in each one's history, and trails."""

import sys

from msgspec import Struct, msgpack

from couchring.config.core import PAGE_ROWS
from couchring.handoff import trails
from couchring.handoff.trails import Trail
from couchring.partition.ring import Range
from couchring.storage import keys
from couchring.storage.copy import ShardCopy
from couchring.storage.disk import prefix_end
from couchring.storage.records import Line, Position, encode

_RECENT_LINES = 16


class Checkpoint(Struct, frozen=True, array_like=True):
    span: Range = (0, 0)
    reached: Position = Position()
    """Every document whose last change there is at or before this is here."""
    whole: Position = Position()
    """The latest point at which this copy had everything that the other had."""
    tried: Position = Position()
    """A fill has taken nothing from beyond this. It stays if the other loses that part of its history."""

    def is_ahead_of(self, lines: list[Line]) -> bool:
        """Whether a fill may have taken something that the other, with these lines now, has lost."""
        kept = Trail(self.span, lines, []).seen(lines[-1].id, self.tried.seq)
        return self.tried.seq > kept.get(self.tried.line, 0)


_decode_checkpoint = msgpack.Decoder(Checkpoint).decode
_decode_trails = msgpack.Decoder(list[Trail]).decode


def checkpoint(copy: ShardCopy, source: int) -> Checkpoint:
    stored = copy.disk.get(copy.base + keys.CHECKPOINT + source.to_bytes(4))
    return _decode_checkpoint(stored) if stored else Checkpoint()


def checkpoints(copy: ShardCopy) -> dict[int, Checkpoint]:
    start = copy.base + keys.CHECKPOINT
    found = copy.disk.scan(start, prefix_end(start))
    return {int.from_bytes(key[len(start) :]): _decode_checkpoint(value) for key, value in found}


def set_checkpoint(copy: ShardCopy, source: int, value: Checkpoint) -> None:
    copy.stage(
        copy.base + keys.CHECKPOINT + source.to_bytes(4), encode(value) if value != Checkpoint() else None
    )


def all_trails(copy: ShardCopy) -> dict[int, list[Trail]]:
    start = copy.base + keys.TRAILS
    found = copy.disk.scan(start, prefix_end(start))
    return {int.from_bytes(key[len(start) :]): _decode_trails(value) for key, value in found}


def trails_for(copy: ShardCopy, other: int) -> list[Trail]:
    stored = copy.staged_value(copy.base + keys.TRAILS + other.to_bytes(4))
    return _decode_trails(stored) if stored else []


def set_trails(copy: ShardCopy, other: int, value: list[Trail]) -> None:
    copy.stage(copy.base + keys.TRAILS + other.to_bytes(4), encode(value))


def mark(copy: ShardCopy, other: int, span: Range, lines: list[Line], marks: list[tuple[int, int]]) -> None:
    old = new = trails_for(copy, other)
    for theirs, ours in marks:
        new = trails.marked(new, span, lines, theirs, ours)
    if new != old:
        set_trails(copy, other, new)


def opening(copy: ShardCopy, through: Trail, line: int) -> Trail:
    """A mark for each of the copy's first changes, while they came from the other, whose latest is `line`.

    A trail that is inherited along coarse marks would send a reader who is among these back to the start.
    """
    marks: list[tuple[int, int]] = []
    kept, theirs = through.seen(line, sys.maxsize), 0
    for change in copy.changes(0, PAGE_ROWS):
        places = [at for each, at in (change.via, change.stamp) if 0 < at <= kept.get(each, 0)]
        if not places:
            break
        theirs = max(theirs, min(places))
        marks.append((theirs, change.seq))
    return Trail(through.span, through.lines, marks)


def lines_of(copy: ShardCopy, recent: bool = True) -> list[Line]:
    """With the line that this run will write, so that others know it before any token names it."""
    lines = copy.lines[-_RECENT_LINES:] if recent else copy.lines
    if lines and lines[-1].id == copy.line:
        return lines
    return [*lines, Line(copy.line, copy.next.seq, copy.next.local_seq)]
