"""Background work on the event loop: owned, logged when it fails, and stopped with its owner."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, TypeVar

from couchring.errors import CouchError, Unavailable

log = logging.getLogger(__name__)
T = TypeVar("T")


class Tasks:
    def __init__(self) -> None:
        self._running: dict[asyncio.Future[Any], bool] = {}
        """Each task, and whether its failure is ours to log."""

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        task = asyncio.create_task(work)
        self._running[task] = True
        task.add_done_callback(self._finished)
        return task

    def adopt(self, work: Awaitable[T]) -> asyncio.Future[T]:
        """Like `spawn`, for work whose failure the caller deals with."""
        future = asyncio.ensure_future(work)
        if future is not work:
            self._running[future] = False
            future.add_done_callback(self._finished)
        return future

    def every(self, seconds: float, step: Callable[[], Awaitable[None]]) -> None:
        """Run `step` again and again, with a pause between. A failure ends only that round."""

        async def repeat() -> None:
            while True:
                await asyncio.sleep(seconds)
                try:
                    await step()
                except Exception as error:
                    report(error)

        self.spawn(repeat())

    async def finish(self, seconds: float) -> None:
        """Like `stop`, after the work has had so long to end by itself."""
        if self._running:
            await asyncio.wait(list(self._running), timeout=seconds)
        await self.stop()

    async def stop(self) -> None:
        while self._running:
            running = list(self._running)
            for task in running:
                task.cancel()
            await asyncio.wait(running)

    def _finished(self, task: asyncio.Future[Any]) -> None:
        # Always taken, or asyncio would log it as lost when all who waited for it have gone.
        error = None if task.cancelled() else task.exception()
        if self._running.pop(task) and error:
            report(error)


def report(error: BaseException) -> None:
    """Log the failure of work that no client waits for. Peers and databases come and go; that is no news."""
    if isinstance(error, Unavailable) or (isinstance(error, CouchError) and error.status != 500):
        log.debug("background work stopped: %s", error.reason)
    else:
        log.error("background work failed", exc_info=error)


class Signal:
    """Wakes whoever waits at the moment it fires. Take `next()` before looking, and no firing is missed."""

    __slots__ = ("_event",)

    def __init__(self) -> None:
        self._event: asyncio.Event | None = None

    def next(self) -> asyncio.Event:
        if self._event is None:
            self._event = asyncio.Event()
        return self._event

    def fire(self) -> None:
        if self._event is not None:
            self._event.set()
            self._event = None


async def within(seconds: float | None, event: asyncio.Event) -> bool:
    """Wait for the event; False if the time ran out first."""
    try:
        async with asyncio.timeout(seconds):
            await event.wait()
    except TimeoutError:
        return False
    return True
