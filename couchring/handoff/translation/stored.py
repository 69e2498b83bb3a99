"""The sequence maps that a copy keeps on disk, by the id of the other copy."""

from msgspec import msgpack

from couchring.handoff.translation import seqmap
from couchring.handoff.translation.seqmap import SeqMap
from couchring.partition.ring import Range
from couchring.storage import keys
from couchring.storage.copy import ShardCopy
from couchring.storage.disk import prefix_end
from couchring.storage.records import Line, encode

_decode = msgpack.Decoder(list[SeqMap]).decode


def all_maps(copy: ShardCopy) -> dict[int, list[SeqMap]]:
    start = copy.base + keys.SEQ_MAPS
    found = copy.disk.scan(start, prefix_end(start))
    return {int.from_bytes(key[len(start) :]): _decode(value) for key, value in found}


def maps_for(copy: ShardCopy, other: int) -> list[SeqMap]:
    stored = copy.staged_value(copy.base + keys.SEQ_MAPS + other.to_bytes(4))
    return _decode(stored) if stored else []


def set_maps(copy: ShardCopy, other: int, value: list[SeqMap]) -> None:
    copy.stage(copy.base + keys.SEQ_MAPS + other.to_bytes(4), encode(value))


def add_pairs(
    copy: ShardCopy, other: int, span: Range, lines: list[Line], pairs: list[tuple[int, int]]
) -> None:
    old = new = maps_for(copy, other)
    for theirs, ours in pairs:
        new = seqmap.extended(new, span, lines, theirs, ours)
    if new != old:
        set_maps(copy, other, new)


def every_map(copy: ShardCopy) -> list[SeqMap]:
    return [seq_map for each in all_maps(copy).values() for seq_map in each]
