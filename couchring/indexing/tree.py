"""Reading one view of one copy: a B+-tree whose inner blocks hold counts and partial reductions."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from itertools import chain
from operator import itemgetter

from couchring.indexing.blocks import Block, Blocks
from couchring.storage.disk import DiskReader

Place = tuple[int, Block, int]
"""A row's rank in its tree, its leaf, and where it is in the leaf."""

Pair = tuple[bytes, bytes]
"""A key and its row."""

_Head = tuple[bytes, int, int, Block, int]
"""A tree's next key, the tree's number, and the place of that key."""

_LEAVES_PER_RUN = 8

_key = itemgetter(0)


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


def merged(trees: Sequence[IndexTree], start: bytes, stop: bytes, reverse: bool = False) -> Iterator[Pair]:
    """The keys and rows of all the trees, in order. A tree that gives no row costs only one descent."""
    return chain.from_iterable(merged_runs(trees, start, stop, reverse))


def merged_runs(
    trees: Sequence[IndexTree], start: bytes, stop: bytes, reverse: bool = False
) -> Iterator[list[Pair]]:
    """The same in runs, each made of slices of a few leaves, so that a row costs no step of Python."""
    heads: list[_Head] = []
    for number, tree in enumerate(trees):
        rank, leaf, at = tree.seek(stop if reverse else start)
        if reverse and rank:
            rank, leaf, at = tree.locate(rank - 1)
        elif reverse or rank == tree.total:
            continue
        if start <= leaf.keys[at] < stop:
            heads.append((leaf.keys[at], number, rank, leaf, at))
    while heads:
        heads.sort(reverse=reverse)
        taken, heads = heads[:_LEAVES_PER_RUN], heads[_LEAVES_PER_RUN:]
        # The run ends where one of its leaves does, or where a tree that is left out begins.
        ends = [leaf.keys[0 if reverse else -1] for _, _, _, leaf, _ in taken]
        if heads:
            ends.append(heads[0][0])
        bound = max(start, *ends) if reverse else min(stop, min(ends) + b"\0")
        run: list[Pair] = []
        moved = []
        for _, number, rank, leaf, at in taken:
            edge = bisect_left(leaf.keys, bound)
            part = slice(edge, at + 1) if reverse else slice(at, edge)
            run += zip(leaf.keys[part], leaf.items[part], strict=True)
            to = min(at, edge - 1) if reverse else max(at, edge)
            moved.append((number, rank + to - at, leaf, to))
        run.sort(key=_key, reverse=reverse)
        yield run
        for number, rank, leaf, at in moved:
            if not 0 <= at < len(leaf.keys):
                if not 0 <= rank < trees[number].total:
                    continue
                rank, leaf, at = trees[number].locate(rank)
            if start <= leaf.keys[at] < stop:
                heads.append((leaf.keys[at], number, rank, leaf, at))
