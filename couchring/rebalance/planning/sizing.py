"""Which ranges a database should have: splits and merges by size, and cuts to a given Q."""

from bisect import bisect_right
from collections.abc import Sequence
from typing import NamedTuple

from couchring.config.core import MAX_Q
from couchring.config.rebalance import MAX_SKEW, SHARDS_PER_SHARE
from couchring.partition.ring import RING_SIZE, Range, even_ranges
from couchring.partition.shardmap import Database
from couchring.rebalance.planning.model import Policy


class SizedRange(NamedTuple):
    begin: int
    end: int
    size: int

    @property
    def width(self) -> int:
        return self.end - self.begin + 1


def size_limit(policy: Policy, cluster_bytes: int, workers: int, n: int) -> int:
    """The size past which a shard of a database with N copies is split."""
    if workers <= n:
        # Every worker holds every shard, so there is nothing to spread.
        return policy.max_shard_bytes
    spreadable = cluster_bytes // workers // SHARDS_PER_SHARE
    return min(policy.max_shard_bytes, max(policy.min_split_bytes, spreadable))


def is_even(db: Database) -> bool:
    return [shard.range for shard in db.shards] == even_ranges(db.q)


def halves(span: Range) -> list[Range]:
    middle = span[0] + (span[1] - span[0] + 1) // 2
    return [(span[0], middle - 1), (middle, span[1])]


def recut(pieces: Sequence[SizedRange], ranges: Sequence[Range]) -> list[SizedRange]:
    """The same bytes in other ranges, supposing that they lie evenly within each piece."""
    begins = [piece.begin for piece in pieces]
    result = []
    for begin, end in ranges:
        touched = pieces[bisect_right(begins, begin) - 1 : bisect_right(begins, end)]
        result.append(SizedRange(begin, end, sum(_bytes_within(piece, (begin, end)) for piece in touched)))
    return result


def resize(pieces: Sequence[SizedRange], limit: int, least: int) -> list[SizedRange]:
    """Halve what is past the limit, and join neighbours that together fill at most half of it.

    The gap between the two thresholds is what keeps a split from being undone by the next plan.
    """
    result = list(pieces)
    total = sum(piece.size for piece in pieces)
    while _split_one(result, limit, total) or _merge_one(result, limit, least):
        pass
    return result


def _split_one(pieces: list[SizedRange], limit: int, total: int) -> bool:
    large = [piece for piece in pieces if piece.size > limit and _divisible(piece, total)]
    if not large or len(pieces) >= MAX_Q:
        return False
    piece = max(large, key=lambda piece: piece.size)
    at = pieces.index(piece)
    pieces[at : at + 1] = recut([piece], halves((piece.begin, piece.end)))
    return True


def _divisible(piece: SizedRange, total: int) -> bool:
    """A range far denser than the rest holds one huge partition or document, which no cut would divide."""
    return piece.width > 1 and piece.size * RING_SIZE < MAX_SKEW * total * piece.width


def _merge_one(pieces: list[SizedRange], limit: int, least: int) -> bool:
    if len(pieces) <= least:
        return False
    small = [at for at in range(len(pieces) - 1) if pieces[at].size + pieces[at + 1].size <= limit // 2]
    if not small:
        return False
    # The narrowest pair first, which undoes splits and so leads back to even ranges.
    at = min(small, key=lambda at: pieces[at].width + pieces[at + 1].width)
    left, right = pieces[at : at + 2]
    pieces[at : at + 2] = [SizedRange(left.begin, right.end, left.size + right.size)]
    return True


def _bytes_within(piece: SizedRange, span: Range) -> int:
    # A difference of two roundings, so that the parts of a piece add up to exactly its size.
    before, through = max(span[0] - piece.begin, 0), min(span[1], piece.end) + 1 - piece.begin
    return piece.size * through // piece.width - piece.size * before // piece.width
