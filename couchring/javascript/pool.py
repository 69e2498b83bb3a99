"""Workers for one kind of work: started on demand, shared out among programs, stopped when idle."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from couchring.config.javascript import IDLE_SECONDS
from couchring.errors import Unavailable
from couchring.javascript.process import Program, Worker
from couchring.runtime.fairness import FairSemaphore
from couchring.runtime.tasks import Tasks
from couchring.runtime.work import current_owner


class Pool:
    """At most `size` workers, and `share` for one program, so that a slow one holds up only itself.

    Users and their databases take turns at a worker that comes free.
    """

    def __init__(
        self,
        size: int,
        share: int,
        *,
        patience: float | None,
        language: str = "javascript",
        niceness: int = 0,
        idle_seconds: float = IDLE_SECONDS,
    ) -> None:
        self._share = share
        self._patience = patience
        self._language = language
        self._niceness = niceness
        self._idle_seconds = idle_seconds
        self._slots = FairSemaphore(size)
        self._shares: dict[bytes, FairSemaphore] = {}
        self._callers: Counter[bytes] = Counter()
        self._idle: dict[Worker, asyncio.TimerHandle] = {}
        self._workers: dict[Worker, None] = {}
        """Every process that has not been seen to end."""
        self._tasks = Tasks()
        self._stopped = False

    def pids(self) -> list[int]:
        return [worker.pid for worker in self._workers]

    @asynccontextmanager
    async def lend(self, program: Program) -> AsyncIterator[Worker]:
        """A worker that is given back in the middle of a call is killed."""
        key = program.share
        if key not in self._shares:
            self._shares[key] = FairSemaphore(self._share)
        self._callers[key] += 1
        held: list[FairSemaphore] = []
        try:
            for semaphore in (self._shares[key], self._slots):
                await self._acquire(semaphore, program)
                held.append(semaphore)
            worker = await self._take()
            try:
                yield worker
            finally:
                self._give_back(worker)
        finally:
            for semaphore in held:
                semaphore.release()
            self._callers[key] -= 1
            if not self._callers[key]:
                del self._callers[key], self._shares[key]

    async def stop(self) -> None:
        self._stopped = True
        for timer in self._idle.values():
            timer.cancel()
        self._idle.clear()
        workers = list(self._workers)
        for worker in workers:
            worker.kill()
        for worker in workers:
            await self._reap(worker)
        await self._tasks.stop()

    async def _acquire(self, semaphore: FairSemaphore, program: Program) -> None:
        try:
            async with asyncio.timeout(self._patience if semaphore.locked() else None):
                await semaphore.acquire(current_owner())
        except TimeoutError:
            raise Unavailable(f"No JavaScript worker became free for {program.name}.") from None

    async def _take(self) -> Worker:
        # The most recently used first, so that the ones left over from a burst grow old.
        while self._idle:
            worker, timer = self._idle.popitem()
            timer.cancel()
            if worker.reusable:
                return worker
            self._retire(worker)
        try:
            worker = await Worker.start(self._language, self._niceness)
        except OSError as error:
            raise Unavailable(f"Cannot start a JavaScript worker: {error.strerror}.") from None
        if self._stopped:
            worker.kill()
            await worker.ended()
            raise Unavailable("The node is stopping.")
        self._workers[worker] = None
        return worker

    def _give_back(self, worker: Worker) -> None:
        if self._stopped:
            return
        if worker.reusable:
            loop = asyncio.get_running_loop()
            self._idle[worker] = loop.call_later(self._idle_seconds, self._retire, worker)
        else:
            self._retire(worker)

    def _retire(self, worker: Worker) -> None:
        self._idle.pop(worker, None)
        worker.kill()
        self._tasks.spawn(self._reap(worker))

    async def _reap(self, worker: Worker) -> None:
        await worker.ended()
        self._workers.pop(worker, None)
