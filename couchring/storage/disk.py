"""An ordered key-value store, and the only module that touches LevelDB."""

import asyncio
import os
import re
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from contextvars import Context
from functools import cache, partial
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter, thread_time
from typing import Any, Protocol, TypeVar

from couchring.errors import DiskDamaged, DiskError, StartupError
from couchring.runtime.chores import Chores
from couchring.runtime.serial_thread import SerialThread
from couchring.storage.cold_reads import LOOKUP_ALLOWANCE, SLOW_SECONDS, STEP_ALLOWANCE, ColdReads
from couchring.storage.gaps import Gap, Gaps
from couchring.storage.keys import DATABASE_KEY_BYTES
from couchring.storage.watermark import Watermark

if sys.version_info < (3, 12):
    import plyvel
else:
    import plyvel_next as plyvel

T = TypeVar("T")

Batch = dict[bytes, bytes | None]
"""Keys to write, all or none. None deletes."""

LEVELDB_VERSION: str = plyvel.__leveldb_version__
LEVELDB_STALLS = tuple(map(int, LEVELDB_VERSION.split("."))) < (1, 23)
"""Before 1.23, LevelDB deletes the files of a compaction under the lock that every read and write takes."""

COMPACTION_NICENESS = 10
"""Requests come first. It still gets a tenth of a busy core: writes stop if it falls too far behind."""

_STOP_AT_TABLES = 12
"""LevelDB takes no write while its first level has so many."""
_LATE_FLUSH_BACKLOG = 0.5
_BLOOM_FILTER_BITS = 10
_ERASE_STEP_KEYS = 1024
_ERASE_STEP_BYTES = 4 << 20
_RELEASE_EVERY_SECONDS = 1.0, 60.0
"""How often it is tried to delete the files that a scan has kept: at first, and in the end."""
_GATHER_GAPS_SECONDS = 0.2
_NO_KEY = bytes(64)
"""No key is a range's bound followed by this."""
_AFTER_EVERY_KEY = b"\xff" * 64
_SECONDS_PER_BYTE = 4e-9
"""To check and unpack a cached value. A read is slow only by what it takes beyond that."""


class DiskReader(Protocol):
    """A read blocks, for microseconds if it is cached. What may not be is read through `Disk.reads`."""

    def get(self, key: bytes, /) -> bytes | None: ...

    def scan(self, start: bytes, stop: bytes, reverse: bool = False) -> Iterator[tuple[bytes, bytes]]:
        """Keys with `start <= key < stop` and their values, as they were when the scan began.

        While it is open, it keeps in memory the write buffers of that moment, and on disk all of its files,
        whatever the range. So long work begins a new scan now and then, on a snapshot if it needs one state.
        """

    def keys(self, start: bytes, stop: bytes, reverse: bool = False) -> Iterator[bytes]: ...


class Disk(DiskReader, Protocol):
    reads: ColdReads

    def snapshot(self) -> DiskReader:
        """The store as it is now. It is released when the last reference goes."""

    async def write(self, batch: Batch, *, sync: bool) -> None:
        """Batches land in the order of the calls. A synced one is durable before it is visible."""

    async def compact(self, start: bytes, stop: bytes) -> None:
        """Return the space of deleted and overwritten keys in the range to the file system."""

    async def flush(self) -> None:
        """Move recent writes into the files that `size` measures."""

    def size(self, start: bytes, stop: bytes) -> int:
        """Roughly the bytes that the range takes in files; recent writes are not counted."""

    def backlog(self) -> float:
        """How far compaction is behind the writes. At 1 every write stops, for up to minutes."""

    def close(self) -> None: ...


def prefix_end(prefix: bytes) -> bytes:
    """The least key after every key that starts with `prefix`."""
    stem = prefix.rstrip(b"\xff")
    return stem[:-1] + bytes([stem[-1] + 1])


def key_pages(disk: DiskReader, start: bytes, stop: bytes, count: int) -> Iterator[list[bytes]]:
    """For work that waits between pages. Each is a scan of its own, so none stays open meanwhile."""
    while page := list(islice(disk.keys(start, stop), count)):
        start = page[-1] + b"\0"
        yield page


async def erase(disk: Disk, start: bytes, stop: bytes, chores: Chores | None = None) -> int:
    """Delete a range of any size in short steps, and say how many bytes it held. Nobody may write to it."""
    erased = 0
    while step := _sizes_of_first(disk, start, stop):
        start, size = max(step) + b"\0", sum(step.values())
        await disk.write(dict.fromkeys(step), sync=False)
        if chores:
            await chores.pay_for_erasing(len(step), size)
        erased += size
    return erased


def _sizes_of_first(disk: DiskReader, start: bytes, stop: bytes) -> dict[bytes, int]:
    sizes, total = {}, 0
    for key, value in islice(disk.scan(start, stop), _ERASE_STEP_KEYS):
        sizes[key] = size = len(key) + len(value)
        if (total := total + size) > _ERASE_STEP_BYTES:
            break
    return sizes


class _LevelReader:
    def __init__(self, source: Any, disk: "LevelDisk") -> None:
        self._source, self._disk = source, disk
        self.reads: ColdReads = disk.reads

    def get(self, key: bytes) -> bytes | None:
        began, cached = perf_counter(), self.reads.fill_cache
        try:
            value: bytes | None = self._source.get(key, verify_checksums=True, fill_cache=cached)
        except plyvel.Error as error:
            raise self._disk.trouble(error) from None
        if (seconds := perf_counter() - began) > SLOW_SECONDS or self.reads.debt:
            size = len(value or b"")
            seconds -= size * _SECONDS_PER_BYTE
            self.reads.note(self._disk.database_of(key), seconds, LOOKUP_ALLOWANCE, size)
        return value

    def scan(self, start: bytes, stop: bytes, reverse: bool = False) -> Iterator[tuple[bytes, bytes]]:
        return self._iterate(start, stop, reverse, True)

    def keys(self, start: bytes, stop: bytes, reverse: bool = False) -> Iterator[bytes]:
        return self._iterate(start, stop, reverse, False)

    def _iterate(self, start: bytes, stop: bytes, reverse: bool, values: bool) -> Iterator[Any]:
        if start >= stop:
            return iter(())
        # Going backwards, plyvel gives nothing for a range whose only key is `start`, so we keep that bound.
        bounds = {"start": None if reverse else start, "stop": stop, "reverse": reverse}
        try:
            found = self._source.iterator(
                **bounds, include_value=values, verify_checksums=True, fill_cache=self.reads.fill_cache
            )
        except plyvel.Error as error:
            raise self._disk.trouble(error) from None
        return self._steps(found, start, stop, reverse)

    def _steps(self, found: Any, start: bytes, stop: bytes, reverse: bool) -> Iterator[Any]:
        reads, database = self.reads, self._disk.database_of(start)
        last = stop if reverse else start
        try:
            began = perf_counter()
            for item in found:
                if (seconds := perf_counter() - began) > SLOW_SECONDS or reads.debt:
                    self._note_step(database, seconds, last, item, reverse)
                if reverse and _key(item) < start:
                    break
                yield item
                last, began = item, perf_counter()
            else:
                self._note_step(database, perf_counter() - began, last, last, reverse)
            # LevelDB steps over a damaged block, and plyvel does not notice if no key follows it.
            found.seek(b"")
        except plyvel.Error as error:
            raise self._disk.trouble(error) from None

    def _note_step(self, database: bytes, seconds: float, last: Any, item: Any, reverse: bool) -> None:
        size = len(item[1]) if type(item) is tuple else 0
        seconds -= size * _SECONDS_PER_BYTE
        if seconds > SLOW_SECONDS:
            # Going backwards, plyvel is one key ahead of the one that it gives.
            self._disk.note_slow_step([_key(last), _key(item)] if reverse else [_key(last)], seconds)
        self.reads.note(database, seconds, STEP_ALLOWANCE, size)


def _key(item: bytes | tuple[bytes, bytes]) -> bytes:
    return item[0] if isinstance(item, tuple) else item


class LevelDisk(_LevelReader):
    def __init__(
        self,
        path: Path,
        on_trouble: Callable[[Path, DiskError], None] | None = None,
        watermark: Watermark | None = None,
        reads: ColdReads | None = None,
        database_at: int = 0,
        **options: int | None,
    ) -> None:
        """`options` override LevelDB's tuning, by plyvel's names.

        After a failed write LevelDB refuses every other until it is opened again, so `on_trouble` is told.
        `database_at` is where in a key the key of its database begins.
        """
        self.reads, self._database_at = reads or ColdReads(), database_at
        self._gaps = Gaps(self._gap_at)
        self._closing_gaps: asyncio.Task[None] | None = None
        self._loop: asyncio.AbstractEventLoop | None = None
        self._path, self._on_trouble, self._watermark = path, on_trouble, watermark
        _start_compaction_thread()
        tuning = {
            "write_buffer_size": 16 << 20,
            "lru_cache_size": 32 << 20,
            "bloom_filter_bits": _BLOOM_FILTER_BITS,
        }
        try:
            self._db = plyvel.DB(
                str(path), create_if_missing=True, paranoid_checks=True, **(tuning | options)
            )
        except plyvel.Error as error:
            if "lock" in _text(error).lower().split():
                raise StartupError(f"cannot open {path}: another process is using it") from None
            raise self.trouble(error) from None
        super().__init__(self._db, self)
        # LevelDB releases the GIL while it writes, so these threads never compete with the loop.
        self._writer = SerialThread("leveldb-write")
        self._compactor = ThreadPoolExecutor(1, "leveldb-compact")
        self._releasing: asyncio.Task[None] | None = None
        self._kept_tables: set[int] = set()
        self._last_write: asyncio.Future[None] | None = None
        self._shared: tuple[asyncio.Future[None] | None, DiskReader | None] = None, None

    def snapshot(self) -> DiskReader:
        """Those taken between two writes are all the same, so they are one."""
        write, (after, shared) = self._last_write, self._shared
        if shared is None or after is not write:
            # A write whose caller was cancelled may still be under way.
            is_between = write is None or (write.done() and not write.cancelled())
            shared = _LevelReader(self._db.snapshot(), self)
            self._shared = write, shared if is_between else None
        return shared

    def database_of(self, key: bytes) -> bytes:
        return key[self._database_at : self._database_at + DATABASE_KEY_BYTES]

    def note_slow_step(self, places: list[bytes], seconds: float) -> None:
        """Any thread may call it."""
        self._gaps.note(places, seconds)
        # A scan goes to a thread only after slow reads on the loop.
        with suppress(RuntimeError):
            self._loop = asyncio.get_running_loop()
        if self._gaps.due and self._loop is not None and not self._loop.is_closed():
            self._loop.call_soon_threadsafe(self._close_gaps_soon, context=Context())

    async def write(self, batch: Batch, *, sync: bool) -> None:
        native = self._db.write_batch(sync=sync)
        put, delete = native.put, native.delete
        for key, value in batch.items():
            if value is None:
                delete(key)
            else:
                put(key, value)
        self._last_write = job = self._writer.submit(partial(self._write, native, sync))
        # It would keep on disk what this write removes.
        self._shared = job, None
        await self._outcome(job)

    def _write(self, native: Any, sync: bool) -> None:
        native.write()
        if self._watermark is not None:
            self._watermark.note_write(sync)

    async def compact(self, start: bytes, stop: bytes) -> None:
        # LevelDB rewrites a file of the deepest level only when newer keys come down on it, and a flush may
        # put values and their deletions in just such a file. So flush first, then span the range with keys.
        first, last = start + _NO_KEY, stop + _NO_KEY
        await self.flush()
        await self.write({first: None, last: None}, sync=False)
        await self._outcome(self._compactor.submit(self._db.compact_range, start=start, stop=last))
        kept = await self._outcome(self._compactor.submit(self._unused_tables))
        self._kept_tables |= kept
        if kept and (self._releasing is None or self._releasing.done()):
            self._releasing = asyncio.create_task(self._release_tables())

    async def flush(self) -> None:
        await self._outcome(self._compactor.submit(self._db.compact_range, start=_NO_KEY, stop=_NO_KEY))

    def _close_gaps_soon(self) -> None:
        if not self._db.closed and (self._closing_gaps is None or self._closing_gaps.done()):
            self._closing_gaps = asyncio.create_task(self._close_gaps())

    async def _close_gaps(self) -> None:
        with suppress(DiskError):
            # The scan that was slow has a snapshot, and other gaps still to meet.
            await asyncio.sleep(_GATHER_GAPS_SECONDS)
            if ranges := await self._outcome(self._compactor.submit(self._gaps.take)):
                began = perf_counter()
                for start, stop in ranges:
                    # These are keys, and others may begin with them, so they are no bounds for `compact`.
                    await self.compact(start + b"\0" + os.urandom(16), stop + b"\0" + os.urandom(16))
                self._gaps.last_compaction_seconds = perf_counter() - began

    def _gap_at(self, place: bytes) -> Gap:
        with self._db.raw_iterator() as cursor:
            cursor.seek(place)
            cursor.prev() if cursor.valid() else cursor.seek_to_last()
            start, size = (cursor.key(), len(cursor.value())) if cursor.valid() else (b"", 0)
            # The way back has filled the caches, so the way forward costs only what the markers do.
            began = thread_time()
            cursor.seek(start)
            while cursor.valid() and cursor.key() <= place:
                cursor.next()
                size += len(cursor.value()) if cursor.valid() else 0
            seconds = thread_time() - began - size * _SECONDS_PER_BYTE
            return Gap(start, cursor.key() if cursor.valid() else _AFTER_EVERY_KEY, seconds)

    async def _release_tables(self) -> None:
        """Those that an open scan has kept.

        LevelDB looks for files to delete only after a flush or a compaction, and a quiet node has neither.
        """
        seconds, longest = _RELEASE_EVERY_SECONDS
        with suppress(DiskError):
            while self._kept_tables:
                await asyncio.sleep(seconds)
                unused = await self._outcome(self._compactor.submit(self._unused_tables))
                self._kept_tables &= unused
                if self._kept_tables:
                    await self.flush()
                seconds = min(2 * seconds, longest)

    def _unused_tables(self) -> set[int]:
        """The numbers of the files that are on disk and in no level."""
        present = re.findall(r"(\d+)\.ldb", " ".join(os.listdir(self._path)))
        used = re.findall(rb"(?m)^ (\d+):", self._db.get_property(b"leveldb.sstables"))
        return set(map(int, present)) - set(map(int, used))

    async def _outcome(self, job: Future[T] | asyncio.Future[T]) -> T:
        try:
            return await asyncio.wrap_future(job)
        except plyvel.Error as error:
            raise self.trouble(error) from None

    def size(self, start: bytes, stop: bytes) -> int:
        return int(self._db.approximate_size(start, stop))

    def backlog(self) -> float:
        tables = int(self._db.get_property(b"leveldb.num-files-at-level0"))
        # Writes also stop if the buffer fills before the one before it has been flushed.
        late = self._watermark is not None and self._watermark.is_flush_late()
        return max(tables / _STOP_AT_TABLES, _LATE_FLUSH_BACKLOG * late)

    def close(self) -> None:
        for task in (self._releasing, self._closing_gaps):
            if task is not None:
                task.cancel()
        self.reads.close()
        self._writer.shutdown()
        self._compactor.shutdown(cancel_futures=True)
        self._shared = None, None
        self._db.close()
        if self._watermark is not None:
            self._watermark.close()

    def trouble(self, error: Exception) -> DiskError:
        cause = _text(error).replace(f"{self._path.parent}/", "")
        if isinstance(error, plyvel.CorruptionError):
            trouble: DiskError = DiskDamaged(f"A file in the node's {self._path.name} is damaged: {cause}")
        else:
            trouble = DiskError(f"The node's disk is full or failing: {cause}")
        if self._on_trouble is not None:
            self._on_trouble(self._path, trouble)
        return trouble


@cache
def _start_compaction_thread() -> None:
    """LevelDB starts its one thread at a process's first flush, with the priority of the thread that asks."""

    def flush() -> None:
        os.nice(COMPACTION_NICENESS)
        with TemporaryDirectory() as directory, plyvel.DB(directory, create_if_missing=True) as db:
            db.compact_range()

    # On other systems all the threads of a process have one priority.
    if sys.platform == "linux":
        with suppress(OSError, plyvel.Error), ThreadPoolExecutor(1) as thread:
            thread.submit(flush).result()


def salvage(path: Path) -> None:
    """Keep what can still be read, and move the rest to `lost/`."""
    try:
        if path.is_dir() and any(path.iterdir()):
            plyvel.repair_db(str(path), paranoid_checks=True)
        # A repair puts every table in the first level, where a read trusts the file with the highest number
        # and may get an old value. Merging them goes by the age of each value.
        with plyvel.DB(str(path), create_if_missing=True, bloom_filter_bits=_BLOOM_FILTER_BITS) as db:
            db.compact_range()
    except plyvel.Error as error:
        raise StartupError(f"cannot salvage {path}: {_text(error)}") from None


def _text(error: Exception) -> str:
    message = error.args[0]
    return message.decode(errors="replace") if isinstance(message, bytes) else str(message)
