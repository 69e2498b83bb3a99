"""Group commit: the writes of every copy on a node share one fsync.

A writer sees what is staged, so that the next edit builds on the last. Everyone else reads the disk, which
shows a batch only once it is durable.
"""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from couchring.errors import DiskError
from couchring.storage.disk import Batch, Disk

Seal = Callable[[], Callable[[], None]]
"""Called as a batch closes, to add last keys to it. What it returns is called once the batch is durable."""

UNHURRIED_SECONDS = 0.25


class Journal:
    def __init__(self, disk: Disk) -> None:
        self.disk = disk
        self.staged: Batch = {}
        """Put keys here, then call `durable` or `commit_soon`. It is replaced at every await."""
        self.failure: DiskError | None = None
        self.commit_seconds = 0.0
        """How long the last commit took."""
        self._writing: Batch = {}
        self._seals: list[Seal] = []
        self._waiting: list[asyncio.Future[None]] = []
        self._waiting_for_write: list[asyncio.Future[None]] = []
        self._flusher: asyncio.Task[None] | None = None
        self._hurried = True
        self._overdue: asyncio.TimerHandle | None = None

    def get(self, key: bytes) -> bytes | None:
        if key in self.staged:
            return self.staged[key]
        if key in self._writing:
            return self._writing[key]
        return self.disk.get(key)

    def is_staged(self, key: bytes) -> bool:
        return key in self.staged or key in self._writing

    def before_commit(self, seal: Seal) -> None:
        self._seals.append(seal)
        self.commit_soon()

    def commit_soon(self) -> None:
        if self._flusher is not None:
            return
        if self._hurried:
            self._flusher = asyncio.create_task(self._flush())
        elif self._overdue is None:
            self._overdue = asyncio.get_running_loop().call_later(UNHURRIED_SECONDS, self.commit_soon)

    @contextmanager
    def unhurried(self) -> Iterator[None]:
        """What is staged in the block, which must not await, waits a while to share another's commit.

        A client's write queues behind an fsync that is under way, so work that nobody waits for starts few.
        """
        self._hurried = False
        try:
            yield
        finally:
            self._hurried = True

    def durable(self) -> asyncio.Future[None]:
        """Done when everything staged so far is on disk."""
        done = asyncio.get_running_loop().create_future()
        if self.failure:
            done.set_exception(self.failure)
        elif self.staged:
            self._waiting.append(done)
            self.commit_soon()
        elif self._writing:
            self._waiting_for_write.append(done)
        else:
            done.set_result(None)
        return done

    async def close(self) -> None:
        if self._overdue is not None:
            self.commit_soon()
        if self._flusher is not None:
            await self._flusher

    async def _flush(self) -> None:
        if self._overdue is not None:
            self._overdue.cancel()
            self._overdue = None
        try:
            while self.staged and not self.failure:
                await self._commit()
        finally:
            self._flusher = None

    async def _commit(self) -> None:
        seals, self._seals = self._seals, []
        committed = [seal() for seal in seals]
        self._writing, self.staged = self.staged, {}
        self._waiting_for_write, self._waiting = self._waiting, []
        now = asyncio.get_running_loop().time
        began = now()
        try:
            await self.disk.write(self._writing, sync=True)
            self.commit_seconds = now() - began
        except DiskError as error:
            # What was staged meanwhile builds on the lost batch, so it fails too.
            self.failure, self.staged, committed = error, {}, []
            self._waiting_for_write += self._waiting
        self._writing = {}
        for notify in committed:
            notify()
        for waiter in self._waiting_for_write:
            if waiter.done():
                continue
            if self.failure:
                waiter.set_exception(self.failure)
            else:
                waiter.set_result(None)
