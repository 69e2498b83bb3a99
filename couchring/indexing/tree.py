"""Reading one view of one copy: a B+-tree whose inner blocks hold counts and partial reductions."""

from bisect import bisect_left, bisect_right, insort
from collections.abc import Iterator, Sequence

from couchring.indexing.blocks import Block, Blocks
from couchring.storage.disk import DiskReader

Place = tuple[int, Block, int]
"""A row's rank in its tree, its leaf, and where it is in the leaf."""


class IndexTree:
    """The view at one moment, whatever is written later. Every range is `start <= key < stop`."""

    __slots__ = ("_blocks", "_disk", "_found", "_root", "_sought", "seq", "total")

    def __init__(self, blocks: Blocks, snapshot: DiskReader, root: int, seq: int) -> None:
        self.seq = seq
        """Of the last change to the copy that it shows."""
        self._blocks = blocks
        self._disk = snapshot
        self._root = blocks.get(snapshot, root)
        self._sought: bytes | None = None
        self._found: Place
        self.total = self._root.before[-1]

    def seek(self, key: bytes) -> Place:
        """The first row at or after the key. If there is none, the rank is `total` and the rest is void."""
        # A query seeks its start twice: for its offset, and for its rows.
        if key is not self._sought:
            block, rank = self._root, 0
            at = bisect_left(block.keys, key)
            if at == len(block.keys):
                return self.total, block, at
            while block.height:
                rank += block.before[at]
                block = self._blocks.get(self._disk, block.children[at])
                at = bisect_left(block.keys, key)
            self._sought, self._found = key, (rank + at, block, at)
        return self._found

    def locate(self, rank: int) -> Place:
        block, at = self._root, rank
        while block.height:
            child = bisect_right(block.before, at) - 1
            at -= block.before[child]
            block = self._blocks.get(self._disk, block.children[child])
        return rank, block, at

    def scan(self, start: bytes, stop: bytes, reverse: bool = False) -> Iterator[tuple[bytes, bytes]]:
        return merged([self], start, stop, reverse)

    def cover(self, start: bytes, stop: bytes, rows: list[bytes], partials: list[bytes]) -> None:
        """Add to the lists the few rows and partial reductions that together stand for the range."""
        self._cover(self._root, start, stop, rows, partials)

    def _cover(
        self, block: Block, start: bytes | None, stop: bytes | None, rows: list[bytes], partials: list[bytes]
    ) -> None:
        """A bound is None where the whole block is known to be within it."""
        size = len(block.keys)
        first = 0 if start is None else bisect_left(block.keys, start)
        last = size if stop is None else bisect_left(block.keys, stop)
        if not block.height:
            rows += block.items[first:last]
        elif first > last or first == size:
            return
        elif first == last:
            self._cover(self._blocks.get(self._disk, block.children[first]), start, stop, rows, partials)
        else:
            if start:
                self._cover(self._blocks.get(self._disk, block.children[first]), start, None, rows, partials)
                first += 1
            partials += block.items[first:last]
            if last < size:
                self._cover(self._blocks.get(self._disk, block.children[last]), None, stop, rows, partials)


def merged(
    trees: Sequence[IndexTree], start: bytes, stop: bytes, reverse: bool = False
) -> Iterator[tuple[bytes, bytes]]:
    """The keys and rows of all the trees, in order. A tree that gives no row costs only one descent."""
    step, end = (-1, -1) if reverse else (1, 0)
    heads = []
    for number, tree in enumerate(trees):
        rank, leaf, at = tree.seek(stop if reverse else start)
        if reverse and rank:
            rank, leaf, at = tree.locate(rank - 1)
        elif reverse or rank == tree.total:
            continue
        heads.append((leaf.keys[at], number, rank, leaf, at))
    heads.sort()
    while heads:
        key, number, rank, leaf, at = heads.pop(end)
        if not start <= key < stop:
            return
        yield key, leaf.items[at]
        rank += step
        at += step
        if not 0 <= at < len(leaf.keys):
            if not 0 <= rank < trees[number].total:
                continue
            rank, leaf, at = trees[number].locate(rank)
        insort(heads, (leaf.keys[at], number, rank, leaf, at))
