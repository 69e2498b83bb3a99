"""Changing a tree: the blocks on the way to each edited row are made anew, and the old ones deleted."""

import asyncio
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from itertools import accumulate, pairwise
from operator import add, sub

from couchring.config.views import BLOCK_BYTES, BLOCK_ENTRIES, BLOCKS_AT_ONCE
from couchring.indexing.blocks import Block, Blocks, pack_block
from couchring.indexing.functions import Reducer
from couchring.storage.disk import Batch, Disk

REMOVED = b""
"""In place of a row."""

Child = tuple[bytes, bytes, int, int]
"""A block as its parent knows it: last key, partial reduction, number, and count of rows."""


class TreeEdit:
    """One change to one tree. It adds to `batch`, which the caller writes together with the new root."""

    def __init__(self, blocks: Blocks, disk: Disk, numbers: Iterator[int], batch: Batch) -> None:
        self.added = self.removed = 0
        """Bytes of blocks."""
        self._blocks = blocks
        self._disk = disk
        self._numbers = numbers
        self._batch = batch
        self._new: dict[int, Block] = {}
        self._leaves_seen = 0

    async def apply(self, root: int, edits: dict[bytes, bytes], reducer: Reducer | None) -> int:
        """Put or remove rows by key, and return the new root."""
        level = await self._edit(root, sorted(edits), edits)
        if level is None:
            return root
        while len(level) > 1:
            level = self._branches(self._new[level[0][2]].height + 1, level)
        root = self._shorten(level[0][2]) if level else 0
        if reducer is not None:
            await self._summarise(root, reducer)
        for count, (number, block) in enumerate(self._new.items(), 1):
            block.size = sum(map(len, block.keys)) + sum(map(len, block.items))
            self.added += block.size
            self._batch[self._blocks.key(number)] = pack_block(block)
            if count % (4 * BLOCKS_AT_ONCE) == 0:
                await asyncio.sleep(0)
        return root

    async def _edit(self, number: int, keys: list[bytes], edits: dict[bytes, bytes]) -> list[Child] | None:
        """The blocks that take this one's place, or None if the edits change nothing."""
        block = await self._blocks.take(self._disk, number)
        if block.children:
            replacements = await self._edit_branch(block, keys, edits)
        elif block.height:
            leaves = self._edit_leaf(block, keys, edits)
            replacements = self._branches(1, leaves) if leaves else None
        else:
            replacements = self._edit_leaf(block, keys, edits)
            self._leaves_seen += 1
            if self._leaves_seen % BLOCKS_AT_ONCE == 0:
                await asyncio.sleep(0)
        if replacements is not None and number:
            self._batch[self._blocks.key(number)] = None
            self.removed += block.size
        return replacements

    async def _edit_branch(
        self, block: Block, keys: list[bytes], edits: dict[bytes, bytes]
    ) -> list[Child] | None:
        counts = map(sub, block.before[1:], block.before)
        children = list(zip(block.keys, block.items, block.children, counts, strict=True))
        changed, stop = False, len(keys)
        # From the right, so that a replacement does not move the children still to be visited.
        while stop:
            at = min(bisect_left(block.keys, keys[stop - 1]), len(block.keys) - 1)
            start = bisect_right(keys, block.keys[at - 1], 0, stop) if at else 0
            replacements = await self._edit(block.children[at], keys[start:stop], edits)
            if replacements is not None:
                children[at : at + 1] = replacements
                changed = True
            stop = start
        return self._branches(block.height, children) if changed else None

    def _edit_leaf(self, block: Block, edited: list[bytes], edits: dict[bytes, bytes]) -> list[Child] | None:
        merged = dict(zip(block.keys, block.items, strict=True))
        merged.update(zip(edited, map(edits.__getitem__, edited), strict=True))
        keys = sorted(filter(merged.__getitem__, merged))
        rows = list(map(merged.__getitem__, keys))
        if keys == block.keys and rows == block.items:
            return None
        return [self._add(Block(0, keys[a:b], rows[a:b], [], [])) for a, b in _cuts(keys, rows)]

    def _branches(self, height: int, children: list[Child]) -> list[Child]:
        if not children:
            return []
        keys, items, numbers, counts = map(list, zip(*children, strict=True))
        return [
            self._add(Block(height, keys[a:b], items[a:b], numbers[a:b], [0, *accumulate(counts[a:b])]))
            for a, b in _cuts(keys, items)
        ]

    def _add(self, block: Block) -> Child:
        number = next(self._numbers)
        self._new[number] = block
        return block.keys[-1], b"", number, block.rows

    def _shorten(self, root: int) -> int:
        """Drop the levels that removals have left with one child. The root is never a leaf."""
        while (block := self._new.get(root)) and block.height > 1 and len(block.children) == 1:
            del self._new[root]
            root = block.children[0]
        return root

    async def _summarise(self, root: int, reducer: Reducer) -> None:
        """Give each new block's partial reduction to its parent: a level at a time, to batch the calls."""
        partials: dict[int, bytes] = {}
        for height in range(self._new[root].height + 1 if root in self._new else 0):
            level = {number: block for number, block in self._new.items() if block.height == height}
            if height:
                for block in level.values():
                    block.items = list(map(partials.get, block.children, block.items))
            numbers = [number for number in level if number != root]
            for at in range(0, len(numbers), BLOCKS_AT_ONCE):
                if at:
                    await asyncio.sleep(0)
                some = numbers[at : at + BLOCKS_AT_ONCE]
                reduce = reducer.rereduce if height else reducer.reduce
                partials.update(zip(some, await reduce([level[each].items for each in some]), strict=True))


def _cuts(keys: list[bytes], items: list[bytes]) -> Iterator[tuple[int, int]]:
    """Even parts that fit a block. Each has two entries if there are two, so that a level always narrows."""
    size = sum(map(add, map(len, keys), map(len, items)))
    parts = max(-(-len(keys) // BLOCK_ENTRIES), min(-(-size // BLOCK_BYTES), len(keys) // 2))
    return pairwise(len(keys) * part // parts for part in range(parts + 1)) if keys else iter(())
