"""Calls whose answers may be large, and can be counted only once they have come.

So a crowd of them starts a few at a time. Small answers let more go at once, and large ones fewer.
"""

import asyncio
from collections.abc import Hashable
from typing import Self

from couchring.runtime.slices import SLICE_BYTES, turn_for
from couchring.runtime.work import current_work

FIRST_AT_ONCE, MOST_AT_ONCE = 2, 32
_GROWTH = 3


class _Window(asyncio.Semaphore):
    size = FIRST_AT_ONCE


class PacedFetch:
    """A place among a user's calls to one database or index.

    Calls of one `kind` wait for each other, so they must all need the same things, such as an index update.
    """

    __slots__ = ("_change", "_window")

    def __init__(self, kind: Hashable) -> None:
        self._window: _Window | None = None
        self._change = 0
        if work := current_work.get():
            windows, key = work.capacity.windows, (work.user, work.db, work.index, kind)
            if window := windows.get(key):
                work.heavy = True
            self._window = window or windows.setdefault(key, _Window(FIRST_AT_ONCE))

    async def __aenter__(self) -> Self:
        if self._window:
            await self._window.acquire()
        return self

    async def brought(self, size: int) -> None:
        """`size` is that of the large documents or rows, if there are any."""
        self._change = -1 if size > SLICE_BYTES else _GROWTH
        await turn_for(size)

    async def __aexit__(self, *_: object) -> None:
        if window := self._window:
            before, window.size = window.size, max(1, min(window.size + self._change, MOST_AT_ONCE))
            for _place in range(1 + window.size - before):
                window.release()
