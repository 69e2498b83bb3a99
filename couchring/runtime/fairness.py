"""Queues in which owners take turns, so that one with many waiters delays another by one turn only."""

import asyncio
from collections import OrderedDict
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

Owner = tuple[str, str]
"""A group and a part of it, such as a user and a database. Groups take turns, and so do each one's parts."""

NOBODY: Owner = ("", "")

_SHORT_SLICE_SECONDS, _SHORT_IN_A_ROW = 0.001, 8
_LONG_SLICE_SECONDS = 0.02
_PAUSE_SHARE = 1 / 3
_LONGEST_PAUSE_SECONDS = 0.03

_Waiters = OrderedDict[asyncio.Future[None], None]


class FairQueue:
    def __init__(self) -> None:
        self._groups: OrderedDict[str, OrderedDict[str, _Waiters]] = OrderedDict()

    def join(self, owner: Owner) -> asyncio.Future[None]:
        """Await the result. Cancelling it gives up the place."""
        turn: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._groups.setdefault(owner[0], OrderedDict()).setdefault(owner[1], OrderedDict())[turn] = None
        return turn

    def wake(self) -> bool:
        """Let the next waiter go. False if there is none."""
        while self._groups:
            group, parts = self._groups.popitem(last=False)
            part, waiters = parts.popitem(last=False)
            turn, _ = waiters.popitem(last=False)
            if waiters:
                parts[part] = waiters
            if parts:
                self._groups[group] = parts
            if not turn.cancelled():
                turn.set_result(None)
                return True
        return False


class FairSemaphore:
    def __init__(self, size: int) -> None:
        self._free = size
        self._waiting = FairQueue()

    def locked(self) -> bool:
        return not self._free

    async def acquire(self, owner: Owner) -> None:
        if self._free:
            self._free -= 1
            return
        turn = self._waiting.join(owner)
        try:
            await turn
        except asyncio.CancelledError:
            if not turn.cancel() and not turn.cancelled():
                self.release()
            raise

    @asynccontextmanager
    async def held(self, owner: Owner) -> AsyncIterator[None]:
        await self.acquire(owner)
        try:
            yield
        finally:
            self.release()

    def release(self) -> None:
        if not self._waiting.wake():
            self._free += 1


class SliceQueue:
    """Lets one slice of long work run in each turn of the event loop, however many wait.

    A quick request needs about ten turns, so it waits for ten slices, and not for ten of every long request.
    A slice cannot end within one large document. After such a one there is a pause, which has many turns.
    """

    def __init__(self) -> None:
        self._waiting = FairQueue()
        self.busy = False
        self._began = 0.0
        self._short_in_a_row = 0

    @property
    def has_long_work(self) -> bool:
        """Quick steps that queued only because others did would keep each other queueing for ever."""
        return self.busy and self._short_in_a_row < _SHORT_IN_A_ROW

    def turn(self, owner: Owner, stopwatch: Callable[[], float]) -> asyncio.Future[None]:
        if not self.busy:
            self.busy, self._short_in_a_row = True, 0
            asyncio.get_running_loop().call_soon(self._next, stopwatch)
        return self._waiting.join(owner)

    def _next(self, stopwatch: Callable[[], float]) -> None:
        loop = asyncio.get_running_loop()
        # These two run just before and just after the slice.
        loop.call_soon(self._begin, stopwatch)
        self.busy = self._waiting.wake()
        if self.busy:
            loop.call_soon(self._end, stopwatch)

    def _begin(self, stopwatch: Callable[[], float]) -> None:
        self._began = stopwatch()

    def _end(self, stopwatch: Callable[[], float]) -> None:
        seconds = stopwatch() - self._began
        self._short_in_a_row = self._short_in_a_row + 1 if seconds < _SHORT_SLICE_SECONDS else 0
        if seconds < _LONG_SLICE_SECONDS:
            self._next(stopwatch)
        else:
            # The loop's clock stands still during a turn, so the pause is set in the next.
            loop, pause = asyncio.get_running_loop(), min(seconds * _PAUSE_SHARE, _LONGEST_PAUSE_SECONDS)
            loop.call_soon(loop.call_later, pause, self._next, stopwatch)
