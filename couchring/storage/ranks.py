"""How many keys come before a given one, without counting them all each time.

The counts of blocks of keys are kept in memory, made on first use and then kept up to date. A copy that is
never asked for an `offset` or a `pending` pays nothing.
"""

import asyncio
from bisect import bisect_right
from collections.abc import Awaitable, Callable
from itertools import islice

from couchring.storage.disk import DiskReader

BLOCK_KEYS = 256
_BLOCKS_PER_TURN = 16


class Ranks:
    def __init__(
        self,
        start: bytes,
        stop: bytes,
        total: int,
        snapshot: Callable[[], tuple[DiskReader, int]],
        settle: Callable[[], Awaitable[None]],
    ) -> None:
        """`snapshot` also says which sequence number it shows; `settle` waits until that is noted."""
        self._fences = [start, stop]
        self._counts = [total]
        self._snapshot, self._settle = snapshot, settle
        self._splitting = asyncio.Lock()
        self._deferred: list[tuple[bytes, int, int]] | None = None

    def note(self, key: bytes, change: int, seq: int) -> None:
        """The write with this sequence number added (1) or removed (-1) the key."""
        if self._deferred is None:
            self._counts[self._block(key)] += change
        else:
            self._deferred.append((key, change, seq))

    async def before(self, key: bytes, reader: DiskReader) -> int:
        key = min(max(key, self._fences[0]), self._fences[-1])
        async with self._splitting:
            if self._counts[self._block(key)] > 2 * BLOCK_KEYS:
                await self._split(self._block(key))
        block = self._block(key)
        return sum(self._counts[:block]) + sum(1 for _ in reader.keys(self._fences[block], key))

    def _block(self, key: bytes) -> int:
        return min(bisect_right(self._fences, key), len(self._counts)) - 1

    async def _split(self, block: int) -> None:
        start, stop = self._fences[block : block + 2]
        reader, shown = self._snapshot()
        deferred = self._deferred = []
        counted = 0
        try:
            fences, counts = [], []
            keys = reader.keys(start, stop)
            while run := list(islice(keys, BLOCK_KEYS)):
                fences.append(run[0])
                counts.append(len(run))
                if len(counts) % _BLOCKS_PER_TURN == 0:
                    await asyncio.sleep(0)
            await self._settle()
            self._fences[block + 1 : block + 1] = fences[1:]
            self._counts[block : block + 1] = counts or [0]
            counted = shown
        finally:
            self._deferred = None
            for key, change, seq in deferred:
                if seq > counted or not start <= key < stop:
                    self.note(key, change, seq)
