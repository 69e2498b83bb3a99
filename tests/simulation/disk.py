"""A `Disk` in memory. Writes take time, and a crash keeps only some of those that were not synced."""

import asyncio
from bisect import bisect_left, insort
from collections import deque
from collections.abc import Iterator
from contextvars import Context
from random import Random

from couchring.storage.cold_reads import ColdReads
from couchring.storage.disk import Batch
from couchring.storage.log_format import read_records
from tests.simulation.loop import VirtualLoop
from tests.storage.damage import TEARS, framed

_KERNEL = Context()


class Image:
    """The keys and values at one moment. Once it is `shared`, a write goes to a copy of it."""

    __slots__ = ("get", "order", "shared", "values")

    def __init__(self, values: dict[bytes, bytes], order: list[bytes]) -> None:
        self.values, self.order, self.shared = values, order, False
        self.get = values.get

    def keys(self, start: bytes, stop: bytes, reverse: bool = False) -> Iterator[bytes]:
        found = self.order[bisect_left(self.order, start) : bisect_left(self.order, stop)]
        return reversed(found) if reverse else iter(found)

    def scan(self, start: bytes, stop: bytes, reverse: bool = False) -> Iterator[tuple[bytes, bytes]]:
        values = self.values
        return iter([(key, values[key]) for key in self.keys(start, stop, reverse)])

    def share(self) -> "Image":
        self.shared = True
        return self

    def after(self, batch: Batch) -> "Image":
        image = Image(dict(self.values), list(self.order)) if self.shared else self
        values, order = image.values, image.order
        for key, value in batch.items():
            if value is not None:
                if key not in values:
                    insort(order, key)
                values[key] = value
            elif values.pop(key, None) is not None:
                del order[bisect_left(order, key)]
        return image


class SimulatedReads(ColdReads):
    """Nothing is timed and no thread runs. A cold read takes effect at some moment of its delay."""

    cold_share = 0.0
    longest_seconds = 0.03

    def __init__(self, random: Random) -> None:
        super().__init__()
        self._random = random

    def is_cold(self, database: bytes) -> bool:
        return self.cold_share > 0 and self._random.random() < self.cold_share

    async def in_thread(self, database: bytes, read):
        await asyncio.sleep(self._random.random() * self.longest_seconds / 2)
        result = read()
        await asyncio.sleep(self._random.random() * self.longest_seconds / 2)
        return result


class MemoryDisk:
    """One process's use of a disk. `crash` gives the image that the next one finds."""

    sync_seconds = 0.002
    """The longest that an fsync takes."""
    behind = 0.0
    """What `backlog` says."""

    def __init__(self, loop: VirtualLoop, random: Random, image: Image | None = None) -> None:
        self._loop, self._random = loop, random
        self.reads = SimulatedReads(random)
        self._visible = image or Image({}, [])
        self._synced: Image | None = None
        """While there are unsynced writes, the image before them."""
        self._unsynced: list[Batch] = []
        self._queue: deque[tuple[Batch, bool, asyncio.Future[None]]] = deque()
        self._busy_until = 0.0
        self._crashed = False

    @property
    def durable(self) -> Image:
        """What is sure to outlast a loss of power."""
        return self._synced or self._visible

    def crash(self, power_lost: bool) -> Image:
        """A log keeps a prefix of its writes: all that reached the kernel, unless that went down too."""
        pending = self._unsynced + [batch for batch, _, _ in self._queue]
        kept = self._random.randint(0 if power_lost else len(self._unsynced), len(pending))
        if power_lost and kept < len(pending):
            kept = self._recover_from_tear(pending[: kept + 1])
        image = self.durable.share()
        for batch in pending[:kept]:
            image = image.after(batch)
        self._visible, self._synced, self._crashed = image.share(), None, True
        return image

    def get(self, key: bytes) -> bytes | None:
        return self._visible.get(key)

    def scan(self, start: bytes, stop: bytes, reverse: bool = False) -> Iterator[tuple[bytes, bytes]]:
        return self._visible.scan(start, stop, reverse)

    def keys(self, start: bytes, stop: bytes, reverse: bool = False) -> Iterator[bytes]:
        return self._visible.keys(start, stop, reverse)

    def snapshot(self) -> Image:
        return self._visible.share()

    async def write(self, batch: Batch, *, sync: bool) -> None:
        done = self._loop.create_future()
        self._queue.append((dict(batch), sync, done))
        seconds = (self.sync_seconds if sync else 0.0001) * (0.1 + 0.9 * self._random.random())
        self._busy_until = max(self._busy_until, self._loop.now) + seconds
        self._loop.call_at(self._busy_until, self._land, context=_KERNEL)
        await done

    async def compact(self, start: bytes, stop: bytes) -> None:
        await asyncio.sleep(self.sync_seconds)

    async def flush(self) -> None:
        await asyncio.sleep(self.sync_seconds)

    def size(self, start: bytes, stop: bytes) -> int:
        return sum(len(key) + len(value) for key, value in self.scan(start, stop))

    def backlog(self) -> float:
        return self.behind

    def close(self) -> None:
        pass

    def _recover_from_tear(self, batches: list[Batch]) -> int:
        """Lay them out as LevelDB's log, tear the last, and say how many the node's recovery keeps."""
        random = Random(self._loop.now)
        log = framed(bytes(random.randrange(12, 40_000)), 0)
        synced = len(log)
        for batch in batches:
            write = framed(b"".join(key + (value or b"") for key, value in batch.items()), len(log))
            log += write
        torn = random.choice(list(TEARS.values()))(write, random.randrange(1, len(write)))
        records, _ = read_records(log[: -len(write)] + torn, synced)
        return len(records) - 1

    def _land(self) -> None:
        batch, sync, done = self._queue.popleft()
        if self._crashed:
            return
        if sync:
            self._synced, self._unsynced = None, []
        else:
            self._synced = self._synced or self._visible.share()
            self._unsynced.append(batch)
        self._visible = self._visible.after(batch)
        if not done.done():
            done.set_result(None)
