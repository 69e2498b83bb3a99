"""How many keys come before a given one, without counting them all each time.

The counts of blocks of keys are kept in memory, made on first use and then kept up to date. A copy that is
never asked for an `offset` or a `pending` pays nothing.
"""

import asyncio
from bisect import bisect_right
from collections.abc import Awaitable, Callable, Iterator

from couchring.runtime.slices import Slices
from couchring.storage.cold_reads import ColdReads
from couchring.storage.disk import DiskReader

BLOCK_KEYS = 256


class Ranks:
    def __init__(
        self,
        reads: ColdReads,
        database_key: bytes,
        start: bytes,
        stop: bytes,
        total: int,
        snapshot: Callable[[], tuple[DiskReader, int]],
        settle: Callable[[], Awaitable[None]],
    ) -> None:
        """`snapshot` also says which sequence number it shows; `settle` waits until that is noted."""
        self._reads, self._database_key = reads, database_key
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
        earlier, fence = sum(self._counts[:block]), self._fences[block]
        return earlier + await self._reads.run(self._database_key, lambda: len(list(reader.keys(fence, key))))

    def _block(self, key: bytes) -> int:
        return min(bisect_right(self._fences, key), len(self._counts)) - 1

    async def _split(self, block: int) -> None:
        start, stop = self._fences[block : block + 2]
        reader, shown = self._snapshot()
        deferred = self._deferred = []
        counted = 0

        def after(key: bytes | None) -> Iterator[bytes]:
            return reader.keys(start if key is None else key + b"\0", stop)

        try:
            fences, counts, slices = list[bytes](), list[int](), Slices()
            async for run in self._reads.runs(self._database_key, after):
                for at in range(0, len(run), BLOCK_KEYS):
                    fences.append(run[at])
                    counts.append(min(BLOCK_KEYS, len(run) - at))
                if slices.due():
                    await slices.rest()
            await self._settle()
            self._fences[block + 1 : block + 1] = fences[1:]
            self._counts[block : block + 1] = counts or [0]
            counted = shown
        finally:
            self._deferred = None
            for key, change, seq in deferred:
                if seq > counted or not start <= key < stop:
                    self.note(key, change, seq)
