"""One node's answer to a view query: a page of rows or of groups, over the trees of several copies."""

import heapq
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple

import msgspec
from msgspec import Struct, msgpack

from couchring.config.core import PAGE_BYTES
from couchring.config.views import PAGE_GROUPS
from couchring.documents.json import encode
from couchring.indexing.collation import HIGHEST, Collation
from couchring.indexing.functions import Reducer
from couchring.indexing.tree import IndexTree, merged_runs

EXACT = -1
"""The group level at which every distinct key is a group."""

_RANGE_NUMBER_BYTES = 2
_WALKED_ROWS = 16
"""Up to this many rows, walking through a group is cheaper than finding its ends in the tree."""

Pair = tuple[bytes, bytes]
"""A sort key, and a row or a packed `Group`."""


class Selection(Struct, frozen=True, array_like=True, gc=False):
    ranges: list[tuple[bytes, bytes]]
    """Of row keys, `start <= key < stop`, in the order of the answer."""
    descending: bool = False
    partition: bytes = b""
    """How every row key starts, in a query of one partition."""
    group_level: int = 0


class Group(Struct, array_like=True, gc=False):
    """What one node has of a group."""

    first: bytes
    """The row key of its first row. Keys that collate equal may differ, and the first of all is shown."""
    key: bytes
    partial: bytes


class _Part(NamedTuple):
    """What one copy has of a group."""

    prefix: bytes
    first: bytes
    key: Any
    rows: list[bytes]
    partials: list[bytes]


class _Keyed(Struct, gc=False):
    key: Any


unpack_group = msgpack.Decoder(Group).decode
_total = attrgetter("total")
_pack = msgpack.Encoder().encode
_decode_keyed = msgspec.json.Decoder(_Keyed).decode


def position(trees: Sequence[IndexTree], selection: Selection) -> tuple[int, int]:
    """The rows in the view, or in the partition, and how many of them come before the first range."""
    if selection.partition:
        low, high = _before(trees, selection.partition), _before(trees, selection.partition + HIGHEST)
    else:
        low, high = 0, sum(map(_total, trees))
    if not selection.ranges:
        return high - low, 0
    start, stop = selection.ranges[0]
    return high - low, high - _before(trees, stop) if selection.descending else _before(trees, start) - low


def _before(trees: Sequence[IndexTree], key: bytes) -> int:
    count = 0
    for tree in trees:
        count += tree.seek(key)[0]
    return count


def rows(trees: Sequence[IndexTree], selection: Selection, after: bytes | None) -> Iterator[list[Pair]]:
    """Some at a time."""
    for tag, start, stop in _remaining(selection, after, b"\0"):
        for run in merged_runs(trees, start, stop, selection.descending):
            yield [(tag + key, row) for key, row in run] if tag else run


def groups(
    trees: Sequence[IndexTree],
    selection: Selection,
    after: bytes | None,
    limit: int,
    collation: Collation,
) -> tuple[list[_Part], bool]:
    """The next groups, and whether there may be more."""
    page: list[_Part] = []
    size, more = 0, False
    for group in _groups(trees, selection, after, collation):
        page.append(group)
        size += sum(map(len, group.rows)) + sum(map(len, group.partials))
        if more := len(page) >= min(limit, PAGE_GROUPS) or size > PAGE_BYTES // 4:
            break
    return page, more


async def reduced(page: list[_Part], reducer: Reducer) -> list[Pair]:
    """Each group, reduced as far as this node can."""
    with_rows = [group for group in page if group.rows]
    if with_rows:
        for group, partial in zip(with_rows, await reducer.reduce([g.rows for g in with_rows]), strict=True):
            group.partials.append(partial)
    partials = await combine(reducer, [group.partials for group in page])
    return [
        (group.prefix, _pack(Group(group.first, encode(group.key), partial)))
        for group, partial in zip(page, partials, strict=True)
    ]


async def combine(reducer: Reducer, groups: list[list[bytes]]) -> list[bytes]:
    """One partial reduction for each list of them."""
    several = [partials for partials in groups if len(partials) > 1]
    if len(several) == len(groups):
        return await reducer.rereduce(several) if several else []
    combined = iter(await reducer.rereduce(several) if several else ())
    return [next(combined) if len(partials) > 1 else partials[0] for partials in groups]


def _remaining(
    selection: Selection, after: bytes | None, past: bytes
) -> Iterator[tuple[bytes, bytes, bytes]]:
    """Each range that is left, with the tag that keeps its sort keys in the order of the answer.

    A sort key and `past` make the first row key that follows whatever that sort key stands for.
    """
    count, descending = len(selection.ranges), selection.descending
    for number, (start, stop) in enumerate(selection.ranges):
        tag = (count - number if descending else number).to_bytes(_RANGE_NUMBER_BYTES) if count > 1 else b""
        if after is None:
            yield tag, start, stop
        elif after.startswith(tag):
            key, after = after[len(tag) :], None
            yield (tag, start, min(stop, key)) if descending else (tag, max(start, key + past), stop)


def _groups(
    trees: Sequence[IndexTree], selection: Selection, after: bytes | None, collation: Collation
) -> Iterator[_Part]:
    level, descending = selection.group_level, selection.descending

    def group_of(row: bytes) -> tuple[bytes, Any]:
        key = _decode_keyed(row).key
        if type(key) is list and 0 < level <= len(key):
            return selection.partition + collation.array_prefix(key[:level]), key[:level]
        return selection.partition + collation.key(key), key

    for tag, start, stop in _remaining(selection, after, HIGHEST):
        if level == 0:
            whole = _Part(tag, b"", None, [], [])
            for tree in trees:
                tree.cover(start, stop, whole.rows, whole.partials)
            if whole.rows or whole.partials:
                yield whole
            continue
        by_tree = [_parts(tree, start, stop, descending, group_of) for tree in trees]
        for prefix, parts in groupby(heapq.merge(*by_tree, reverse=descending), itemgetter(0)):
            first, *others = parts
            for part in others:
                first.rows.extend(part.rows)
                first.partials.extend(part.partials)
            yield _Part(tag + prefix, *first[1:]) if tag else first


def _parts(
    tree: IndexTree, start: bytes, stop: bytes, reverse: bool, group_of: Callable[[bytes], tuple[bytes, Any]]
) -> Iterator[_Part]:
    found = tree.scan(start, stop, reverse)
    pair = next(found, None)
    while pair:
        prefix, key = group_of(pair[1])
        part = _Part(prefix, pair[0], key, [pair[1]], [])
        while (pair := next(found, None)) and pair[0].startswith(prefix):
            if len(part.rows) == _WALKED_ROWS:
                low, high = max(start, prefix), min(stop, prefix + HIGHEST)
                part.rows.clear()
                tree.cover(low, high, part.rows, part.partials)
                found = tree.scan(start, low, True) if reverse else tree.scan(high, stop)
            else:
                part.rows.append(pair[1])
        yield part
