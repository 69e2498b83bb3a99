"""Places in a database's changes, noted against times. No I/O.

A note promises one thing: every write made after its time lies beyond its pieces. A piece of any copy, even
of one that is gone, is read like any token. So a note that is lost or dropped costs extra rows, never a gap.
"""

import re
from collections.abc import Iterable
from datetime import UTC, datetime
from itertools import pairwise

from msgspec import Struct

from couchring.errors import BadRequest
from couchring.feeds.tokens import START
from couchring.handoff.translation.seqmap import Piece
from couchring.partition.ring import RING_SIZE, Range

_TIME = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}T[0-9:.]+(Z|[-+ ][0-9]{2}:[0-9]{2})")
_AGE_PER_GAP = 4
"""Notes are thinned out until the gap between two is at most this fraction of their age: a quarter."""


class TimeNote(Struct, frozen=True, array_like=True):
    time: int
    """Unix seconds, rounded up."""
    pieces: list[Piece]
    """Where one node's copies stood."""


def parse_time(since: str) -> float | None:
    """The Unix seconds of an RFC 3339 time. None if the text has another form, as a token has."""
    text = since.strip('"')
    if not _TIME.fullmatch(text):
        return None
    try:
        # A `+` that was not escaped in the URL has become a space.
        return datetime.fromisoformat(text.replace(" ", "+")).timestamp()
    except ValueError as error:
        raise BadRequest(f"Invalid time in the 'since' parameter: {error}.") from None


def position_from(notes: Iterable[TimeNote]) -> list[Piece]:
    """For each range of the ring, the piece in the latest note that covers it, or else the start."""
    position = START
    for note in sorted(notes, key=lambda each: each.time):
        for new in note.pieces:
            around = (0, new.begin - 1), (new.end + 1, RING_SIZE - 1)
            kept = [old.within(span) for span in around if span[0] <= span[1] for old in position]
            position = [new, *filter(None, kept)]
    return sorted(position, key=lambda piece: piece.begin)


def needless(times: list[int], now: int) -> list[int]:
    """Which notes to drop, of those at these rising times, so that their number grows as a logarithm."""
    dropped, before = [], times[0] if times else 0
    for time, after in pairwise(times[1:]):
        if (after - before) * _AGE_PER_GAP <= now - after:
            dropped.append(time)
        else:
            before = time
    return dropped


def histogram(
    notes: list[TimeNote], spans: Iterable[Range], created: int
) -> dict[Range, list[tuple[str, int]]]:
    """For each span, the number of changes from each time to the next, out of one node's notes in order.

    What came before the first note counts from when the database was created.
    """
    bins: dict[Range, list[tuple[str, int]]] = {span: [] for span in spans}
    last: dict[Range, tuple[int, int]] = {}
    for note in notes:
        for piece in note.pieces:
            time, seq = last.get(piece.range, (created, 0))
            if piece.range in bins and piece.seq > seq:
                shown = datetime.fromtimestamp(time, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
                bins[piece.range].append((shown, piece.seq - seq))
            last[piece.range] = note.time, piece.seq
    return bins
