"""Reading one view of one copy: a B+-tree whose inner blocks hold counts and partial reductions."""

from bisect import bisect_left
from collections.abc import Iterator
from itertools import chain

from couchring.storage.disk import Reader
from couchring.views.blocks import Block, Blocks

Run = tuple[list[bytes], list[bytes]]
"""The keys and the rows of a part of a leaf."""


class Tree:
    """The view at one moment, whatever is written later. Every range is `start <= key < stop`."""

    __slots__ = ("_blocks", "_disk", "_root")

    def __init__(self, blocks: Blocks, snapshot: Reader, root: int) -> None:
        self._blocks = blocks
        self._disk = snapshot
        self._root = blocks.get(snapshot, root)

    @property
    def total(self) -> int:
        return self._root.before[-1]

    def seek(self, key: bytes) -> tuple[int, Block, int]:
        """How many rows sort before the key, and the block and the place in it of the first that does not.

        Past the last row, the place is past the end of the block.
        """
        block, before = self._root, 0
        at = bisect_left(block.keys, key)
        if at == len(block.keys):
            return block.before[-1], block, at
        while block.height:
            before += block.before[at]
            block = self._blocks.get(self._disk, block.children[at])
            at = bisect_left(block.keys, key)
        return before + at, block, at

    def scan(self, start: bytes, stop: bytes, reverse: bool = False) -> Iterator[tuple[bytes, bytes]]:
        runs = self._runs(self._root, start, stop, reverse)
        return chain.from_iterable(zip(keys, rows, strict=True) for keys, rows in runs)

    def cover(self, start: bytes, stop: bytes, rows: list[bytes], partials: list[bytes]) -> None:
        """Add to the lists the few rows and partial reductions that together stand for the range."""
        self._cover(self._root, start, stop, rows, partials)

    def _runs(self, block: Block, start: bytes, stop: bytes, reverse: bool) -> Iterator[Run]:
        first, last = bisect_left(block.keys, start), bisect_left(block.keys, stop)
        if not block.height:
            keys, rows = block.keys[first:last], block.items[first:last]
            yield (keys[::-1], rows[::-1]) if reverse else (keys, rows)
            return
        children = block.children[first : last + 1]
        for child in reversed(children) if reverse else children:
            yield from self._runs(self._blocks.get(self._disk, child), start, stop, reverse)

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
