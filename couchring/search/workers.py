"""The processes in which tantivy runs. They end when idle, so an index at rest is only files."""

import asyncio
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from couchring.config.search import BATCH_QUERIES, BATCH_SECONDS, QUERY_CPU_SECONDS, QUEUE_SECONDS
from couchring.errors import CouchError, Unavailable
from couchring.javascript.pool import Pool
from couchring.javascript.process import FunctionAborted, Program, Worker
from couchring.runtime.fairness import Owner
from couchring.runtime.tasks import Tasks
from couchring.runtime.work import current_owner


@dataclass(slots=True, eq=False)
class _Call:
    function: Callable[..., bytes]
    arguments: tuple[Any, ...]
    answer: asyncio.Future[bytes]
    made_at: float

    def settle(self, outcome: bytes | Exception) -> None:
        if self.answer.done():
            return
        if isinstance(outcome, bytes):
            self.answer.set_result(outcome)
        else:
            self.answer.set_exception(outcome)


@dataclass(slots=True)
class _Queue:
    """The queries of one user in one database."""

    key: tuple[str, Owner]
    waiting: deque[_Call] = field(default_factory=deque)
    runners: int = 0


class SearchWorkers:
    """Queries and builds have a pool each, so that neither can starve the other.

    Waking a worker costs more than a small query does, so queries that wait go to one together.
    """

    def __init__(self, parallelism: int) -> None:
        self._share = parallelism
        self._queries = Pool(2 * parallelism, parallelism, patience=QUEUE_SECONDS, language="python")
        self._builds = Pool(parallelism + 1, parallelism, patience=None, language="python", niceness=5)
        self._queues: dict[tuple[str, Owner], _Queue] = {}
        self._tasks = Tasks()

    async def query(self, scope: str, function: Callable[..., bytes], *arguments: Any) -> bytes:
        """Calls with one `scope` get only a share of the workers, so a slow database holds up only itself.

        The function must change nothing, since it may be run twice.
        """
        key, loop = (scope, current_owner()), asyncio.get_running_loop()
        queue = self._queues.get(key) or self._queues.setdefault(key, _Queue(key))
        call = _Call(function, arguments, loop.create_future(), loop.time())
        queue.waiting.append(call)
        self._add_runner(queue)
        try:
            return await call.answer
        except FunctionAborted as failure:
            reason = (
                f"{failure.reason} A search may use at most {QUERY_CPU_SECONDS} seconds of processor time."
            )
            raise CouchError(reason, error="timeout") from None

    async def build(self, scope: str, function: Callable[..., bytes], *arguments: Any) -> bytes:
        async with self._builds.lend(_program(scope)) as worker:
            return await worker.call_python(function, arguments)

    async def stop(self) -> None:
        await self._tasks.stop()
        for queue in self._queues.values():
            _refuse(queue, Unavailable("The node is stopping."))
        await self._queries.stop()
        await self._builds.stop()

    def _add_runner(self, queue: _Queue) -> None:
        if queue.waiting and queue.runners < self._share:
            queue.runners += 1
            self._tasks.spawn(self._run(queue))

    async def _run(self, queue: _Queue) -> None:
        """The worker is given back after each batch, so that other users get their turns."""
        try:
            while queue.waiting:
                async with self._queries.lend(_program(queue.key[0])) as worker:
                    if batch := _next_batch(queue):
                        await self._run_batch(queue, worker, batch)
        except Exception as failure:
            _refuse(queue, failure)
        finally:
            queue.runners -= 1
            if not (queue.runners or queue.waiting):
                del self._queues[queue.key]

    async def _run_batch(self, queue: _Queue, worker: Worker, batch: list[_Call]) -> None:
        unanswered = deque(batch)

        def put_back(keep: int) -> None:
            while len(unanswered) > keep:
                queue.waiting.appendleft(unanswered.pop())

        def stalled() -> None:
            """A slow query must not hold up those behind it, nor go on once its client has left."""
            put_back(1)
            self._add_runner(queue)
            for slow in unanswered:
                slow.answer.add_done_callback(end_if_abandoned)

        def end_if_abandoned(answer: asyncio.Future[bytes]) -> None:
            if answer.cancelled() and unanswered:
                worker.kill()

        timer = asyncio.get_running_loop().call_later(2 * BATCH_SECONDS, stalled)
        try:
            calls = [(call.function, call.arguments) for call in batch]
            answered = iter(batch)
            async for outcome in worker.call_python_each(calls, BATCH_SECONDS):
                call = next(answered)
                if outcome is not None:
                    call.settle(outcome)
                    if call in unanswered:
                        unanswered.remove(call)
        finally:
            timer.cancel()
            put_back(0)


def _next_batch(queue: _Queue) -> list[_Call]:
    """At most half of what waits, which leaves some for another worker."""
    size, overdue = (
        min(BATCH_QUERIES, (len(queue.waiting) + 1) // 2),
        asyncio.get_running_loop().time() - QUEUE_SECONDS,
    )
    batch: list[_Call] = []
    while queue.waiting and len(batch) < size:
        call = queue.waiting.popleft()
        if call.made_at < overdue:
            call.settle(Unavailable("No worker became free for a search."))
        if not call.answer.done():
            batch.append(call)
    return batch


def _refuse(queue: _Queue, failure: Exception) -> None:
    while queue.waiting:
        queue.waiting.popleft().settle(failure)


def _program(scope: str) -> Program:
    return Program(scope, "a search", b"")
