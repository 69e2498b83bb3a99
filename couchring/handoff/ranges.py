"""Picking the documents of one range out of a copy."""

from collections.abc import Callable

from couchring.partition.ring import Range
from couchring.partition.shardmap import Database


def range_filter(db: Database, copy_id: int, span: Range) -> Callable[[str], bool] | None:
    """Which ids of the copy are in the range; None when all are."""
    shard = db.shard_of_copy.get(copy_id)
    if shard is not None and shard.range == span:
        return None
    return lambda doc_id: span[0] <= db.hash_of(doc_id) <= span[1]
