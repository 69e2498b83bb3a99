"""What copies say to each other in order to translate tokens."""

from couchring.cluster.messages import DatabaseCall
from couchring.handoff.translation.seqmap import Piece, SeqMap
from couchring.partition.ring import Range
from couchring.storage.records import Line, Listed, Position


class Reached(DatabaseCall[None]):
    """The copy `target` had, by its sequence number `seq`, all that `source` had at `since`."""

    wire_name = "Reached"
    source: int
    span: Range
    since: Position
    target: int
    lines: list[Line]
    seq: int
    steps: list[tuple[int, int]]
    """Earlier pairs of the source's sequence number and the target's, of which the same is true."""


class FetchSeqMaps(DatabaseCall[tuple[int, dict[int, list[SeqMap]]]]):
    """With the source's latest line, to tell which history its own numbers in them are of."""

    wire_name = "FetchTrails"
    source: int
    only: list[int] | None = None
    """For these other copies."""


class Translate(DatabaseCall[list[Piece]]):
    """Where a position on some other copy falls in this one's history. Empty if it has never heard of it."""

    wire_name = "Translate"
    copy: int
    piece: Piece


class CountSeen(DatabaseCall[int]):
    """How many of these states, from the first on, a reader has had who has come this far on `copy`."""

    wire_name = "CountSeen"
    copy: int
    read: list[Piece]
    listed: list[Listed]
