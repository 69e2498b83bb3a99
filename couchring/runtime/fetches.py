"""Calls whose answers may be large, and can be counted only once they have come.

So a crowd of them starts a few at a time. Small answers let more go at once, and large ones fewer.
"""

import asyncio
from collections.abc import Hashable
from typing import Self

from couchring.runtime.fairness import NOBODY, FairQueue
from couchring.runtime.slices import SLICE_BYTES, turn_for
from couchring.runtime.work import current_work

FIRST_AT_ONCE, MOST_AT_ONCE = 2, 32
_GROWTH = 3
_REMEMBERED_SECONDS = 0.05
"""Busy clients get their answers together and ask again together, and need not start from a few each time."""


class _Window:
    """It exists while some call is under way."""

    size = FIRST_AT_ONCE
    running = 1
    waiting: FairQueue | None = None


class PacedFetch:
    """A place among a user's calls to one database or index.

    Calls of one `kind` wait for each other, so they must all need the same things, such as an index update.
    """

    __slots__ = ("_change", "_key", "_work")

    def __init__(self, kind: Hashable) -> None:
        self._work = work = current_work.get()
        self._key = work and (work.user, work.db, work.index, kind)
        self._change = 0

    async def __aenter__(self) -> Self:
        if (work := self._work) is None:
            return self
        windows = work.capacity.windows
        if (window := windows.get(self._key)) is None:
            window = windows[self._key] = _Window()
            recent = work.capacity.recent_windows.pop(self._key, None)
            if recent and asyncio.get_running_loop().time() < recent[1]:
                window.size = recent[0]
            return self
        work.heavy = True
        if window.running < window.size:
            window.running += 1
            return self
        window.waiting = window.waiting or FairQueue()
        turn = window.waiting.join(NOBODY)
        try:
            await turn
        except asyncio.CancelledError:
            if not turn.cancel() and not turn.cancelled():
                await self.__aexit__()
            raise
        return self

    async def brought(self, size: int) -> None:
        """`size` is that of the large documents or rows, if there are any."""
        self._change = -1 if size > SLICE_BYTES else _GROWTH
        if size > SLICE_BYTES:
            await turn_for(size)

    async def __aexit__(self, *_: object) -> None:
        if self._work is None:
            return
        windows = self._work.capacity.windows
        window = windows[self._key]
        window.running -= 1
        if window.running or window.waiting:
            window.size = max(1, min(window.size + self._change, MOST_AT_ONCE))
            while window.running < window.size and window.waiting and window.waiting.wake():
                window.running += 1
        if not window.running:
            del windows[self._key]
            if window.size > FIRST_AT_ONCE and self._change > 0:
                until = asyncio.get_running_loop().time() + _REMEMBERED_SECONDS
                self._work.capacity.recent_windows[self._key] = window.size, until
