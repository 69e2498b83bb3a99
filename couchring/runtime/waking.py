"""Events that thousands of tasks may wait for.

asyncio's own resumes them all in one turn of the loop, and searches a list for each one that gives up.
"""

import asyncio
from collections import OrderedDict, deque
from typing import Literal

WOKEN_PER_TURN = 128
"""Resuming so many feeds takes about a slice."""

_Sleepers = OrderedDict[asyncio.Future[None], None]


class Waker:
    """Resumes the tasks of all its events, some in each turn. The events take turns."""

    def __init__(self) -> None:
        self._due: deque[_Sleepers] = deque()
        self._left = WOKEN_PER_TURN

    def wake(self, sleepers: _Sleepers) -> None:
        self._due.append(sleepers)
        self._wake_some()

    def _wake_some(self) -> None:
        while self._due and self._left:
            if sleepers := self._due.popleft():
                if self._left == WOKEN_PER_TURN:
                    asyncio.get_running_loop().call_soon(self._renew)
                self._left -= 1
                sleeper, _ = sleepers.popitem(last=False)
                if not sleeper.cancelled():
                    sleeper.set_result(None)
                self._due.append(sleepers)

    def _renew(self) -> None:
        self._left = WOKEN_PER_TURN
        self._wake_some()


class PacedEvent(asyncio.Event):
    """It is set once, and never cleared."""

    def __init__(self, waker: Waker) -> None:
        super().__init__()
        self._waker = waker
        self._sleepers: _Sleepers = OrderedDict()

    def set(self) -> None:
        if self._sleepers and not self.is_set():
            self._waker.wake(self._sleepers)
        super().set()

    async def wait(self) -> Literal[True]:
        if not self.is_set():
            sleeper = asyncio.get_running_loop().create_future()
            self._sleepers[sleeper] = None
            try:
                await sleeper
            finally:
                self._sleepers.pop(sleeper, None)
        return True
