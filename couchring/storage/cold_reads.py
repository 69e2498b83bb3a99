"""Reads stay on the event loop while the disk answers from its cache, and go to threads while it does not.

A cached read takes microseconds, and a thread would cost far more. LevelDB cannot say whether a read will be
cached, so every read on the loop is timed. Once several have been slow, their database is cold for a while.
"""

import asyncio
import threading
import time
from collections.abc import AsyncGenerator, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from couchring.config.core import PAGE_BYTES
from couchring.errors import Interrupted
from couchring.runtime.fairness import FairSemaphore
from couchring.runtime.slices import SLICE_BYTES
from couchring.runtime.work import current_owner

T = TypeVar("T")

SLOW_SECONDS = 0.0002
"""A read that takes longer has waited for something."""
LOOKUP_ALLOWANCE, STEP_ALLOWANCE = 50e-6, 10e-6
"""Seconds that a lookup, and a step of a scan, may wait on average before a thread is the cheaper way."""

THREADS = 32
"""So many reads can wait for the disk at once."""
LARGE_AT_ONCE = 2
"""So many of them may be of a database in which a large value has just been read. Each thread's heap keeps
the room of what it has read, and the loop takes in one turn all that has been read since the last."""

_LARGE_SECONDS = 0.5

_DEBT_SECONDS = 0.01
_MOST_OF_ONE_READ = 0.004
"""One slow read proves nothing, since the process may only have lost its core. It takes three."""
_COLD_FACTOR = 30
_LONGEST_COLD_SECONDS = 2.0
"""A database is cold for so many times its last slow read. Then the loop tries again, since a thread cannot
tell a wait for the disk from a wait for the GIL."""
_COLD_DATABASES = 4
"""With more than these, all count as cold, or their tries together would take too much of the loop."""
_RUN_ITEMS = 256
_RUNS_PER_SCAN = 16
"""Then a new one goes on, since an open scan keeps old write buffers and files."""


class _Interrupt(BaseException):
    """Ends a function in the middle of its reads."""


class _Thread(threading.local):
    interruptible = False
    unwanted: threading.Event | None = None
    """Only in a reading thread. It is set once nobody waits for the result."""


class ColdReads:
    """A `database` is a database's key.

    A `read` is a function that may be cut short at any read and run again in a thread. So it changes nothing,
    uses nothing that the loop changes, and computes no more than a page takes.
    """

    def __init__(
        self, now: Callable[[], float] = time.monotonic, preempted: Callable[[], float] = lambda: 0.0
    ) -> None:
        """`preempted` says how long other processes have had the loop's core since it was last asked."""
        self.debt = 0.0
        """How long the latest reads on the loop have waited, beyond their allowance."""
        self._now, self._preempted = now, preempted
        self._cold_until: dict[bytes, float] = {}
        self._thread = _Thread()
        self._threads = ThreadPoolExecutor(THREADS, "leveldb-read")
        self._turns = FairSemaphore(THREADS)
        self._large_turns = FairSemaphore(LARGE_AT_ONCE)
        self._large_until: dict[bytes, float] = {}
        """Threads write to it too, so it is replaced and never changed."""
        self._closed = False

    def note(self, database: bytes, seconds: float, allowance: float, size: int = 0) -> None:
        """The disk tells of each slow read, and while there is a `debt`, of the others too."""
        if size > SLICE_BYTES:
            now = self._now()
            recent = {name: until for name, until in self._large_until.items() if until > now}
            self._large_until = recent | {database: now + _LARGE_SECONDS}
        thread = self._thread
        if thread.unwanted is not None:
            if thread.unwanted.is_set() or self._closed:
                raise _Interrupt
        elif seconds <= SLOW_SECONDS or (seconds := seconds - self._preempted()) <= SLOW_SECONDS:
            self.debt = max(0.0, self.debt - allowance)
        else:
            self.debt = min(self.debt + min(seconds, _MOST_OF_ONE_READ), 2 * _DEBT_SECONDS)
            if self.debt > _DEBT_SECONDS:
                self._forget_warm()
                self._cold_until[database] = self._now() + min(seconds * _COLD_FACTOR, _LONGEST_COLD_SECONDS)
                if thread.interruptible:
                    raise _Interrupt

    @property
    def fill_cache(self) -> bool:
        """Whether this thread's reads go into LevelDB's cache. Those of the reading threads do not.

        Each thread has a heap of its own, which keeps what is freed, so each would grow to the size of the
        cache. The system's cache still has what they read.
        """
        return self._thread.unwanted is None

    def is_cold(self, database: bytes) -> bool:
        if not self._cold_until:
            return False
        self._forget_warm()
        return database in self._cold_until or len(self._cold_until) > _COLD_DATABASES

    async def run(self, database: bytes, read: Callable[[], T]) -> T:
        done = self.on_loop(database, read)
        return done[0] if done else await self.in_thread(database, read)

    async def runs(
        self,
        database: bytes,
        after: Callable[[T | None], Iterator[T]],
        size_of: Callable[[T], int] = lambda _: 0,
        first: int = _RUN_ITEMS,
        most: int = _RUN_ITEMS,
    ) -> AsyncGenerator[list[T], None]:
        """A long scan, in runs that grow from `first` items to `most`, or to a page of bytes.

        `after` begins the scan, or goes on with it after an item.
        """
        items: Iterator[T] | None = None
        last: T | None = None
        count = min(max(first, 1), most)

        def read() -> tuple[list[T], bool]:
            nonlocal items
            # An interrupted iterator is spent, so it is kept only if the run is read whole.
            source, items = items or after(last), None
            run, size = [], 0
            for item in source:
                run.append(item)
                size += size_of(item)
                if len(run) == count or size > PAGE_BYTES:
                    items = source
                    return run, True
            return run, False

        more, done = True, 0
        while more:
            run, more = await self.run(database, read)
            if (done := done + 1) % _RUNS_PER_SCAN == 0:
                items = None
            if run:
                last, count = run[-1], min(2 * count, most)
                yield run

    def on_loop(self, database: bytes, read: Callable[[], T]) -> tuple[T] | None:
        """The result, or None if the database is cold or turns out to be."""
        if self._cold_until and self.is_cold(database):
            return None
        if self.debt:
            # A query may find all its blocks in memory, and so tell of no read that would pay this off.
            self.debt = max(0.0, self.debt - LOOKUP_ALLOWANCE)
            # Asking now leaves the loop's own sleeps out of the next answer.
            self._preempted()
        self._thread.interruptible = True
        try:
            return (read(),)
        except _Interrupt:
            return None
        finally:
            self._thread.interruptible = False

    async def in_thread(self, database: bytes, read: Callable[[], T]) -> T:
        owner = current_owner()[0], database.hex()
        async with self._turns.held(owner):
            # Asked only now, since the reads that went first may have found out.
            if self._large_until.get(database, 0.0) <= self._now():
                return await self._start(read)
        async with self._large_turns.held(owner), self._turns.held(owner):
            return await self._start(read)

    async def _start(self, read: Callable[[], T]) -> T:
        unwanted = threading.Event()

        def work() -> Any:
            self._thread.unwanted = unwanted
            try:
                return read()
            except _Interrupt:
                raise _closed() from None

        if self._closed:
            raise _closed()
        try:
            result: T = await asyncio.get_running_loop().run_in_executor(self._threads, work)
        finally:
            unwanted.set()
        return result

    def close(self) -> None:
        """Before any of the disks is closed."""
        self._closed = True
        self._threads.shutdown()

    def _forget_warm(self) -> None:
        now = self._now()
        self._cold_until = {name: until for name, until in self._cold_until.items() if until > now}


def _closed() -> Interrupted:
    return Interrupted("The node is closing its files.")
