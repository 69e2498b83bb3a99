"""The hash ring: where an id falls, and ranges of it."""

from collections.abc import Callable, Iterable

import crcmod.predefined

RING_SIZE = 2**32

Range = tuple[int, int]
"""The first and last hash of a range, both included."""

crc32: Callable[[bytes], int] = crcmod.predefined.mkCrcFun("crc-32")


def partition_of(doc_id: str) -> str | None:
    """The partition key of an id in a partitioned database. Design and local documents have none."""
    partition, colon, _ = doc_id.partition(":")
    return partition if colon and doc_id[0] != "_" else None


def hash_of(doc_id: str, partitioned: bool = False) -> int:
    return crc32(((partitioned and partition_of(doc_id)) or doc_id).encode())


def even_ranges(q: int) -> list[Range]:
    """Q ranges of one width; the last takes the remainder."""
    width = RING_SIZE // q
    return [(i * width, (i + 1) * width - 1 if i < q - 1 else RING_SIZE - 1) for i in range(q)]


def overlap(one: Range, other: Range) -> Range | None:
    begin, end = max(one[0], other[0]), min(one[1], other[1])
    return (begin, end) if begin <= end else None


def cut(whole: Range, by: Iterable[Range]) -> list[Range]:
    """`whole` in pieces, none of which straddles an edge of the other ranges."""
    edges = {edge for begin, end in by for edge in (begin, end + 1) if whole[0] < edge <= whole[1]}
    begins = [whole[0], *sorted(edges)]
    return list(zip(begins, [begin - 1 for begin in begins[1:]] + [whole[1]], strict=True))


def range_name(span: Range) -> str:
    return f"{span[0]:08x}-{span[1]:08x}"
