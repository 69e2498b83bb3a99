"""Picking the documents of one range out of a copy."""

from collections.abc import Callable

from couchring.partition.ring import Range, hash_of
from couchring.partition.shardmap import Database


def range_filter(db: Database, copy_id: int, span: Range) -> Callable[[str], bool] | None:
    """Which ids of the copy are in the range; None when all are."""
    shard = db.shard_of_copy.get(copy_id)
    if shard is not None and shard.range == span:
        return None
    (begin, end), partitioned = span, db.partitioned
    return lambda doc_id: begin <= hash_of(doc_id, partitioned) <= end
