"""Long work that a client waits for, cut into slices by time. `chores.py` paces work that none waits for.

    slices = Slices()
    for item in items:
        ...
        if slices.due():
            await slices.rest()

A query may be cancelled at any rest.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import suppress
from contextvars import ContextVar
from typing import TypeVar

from couchring.runtime.budget import SMALL_BYTES
from couchring.runtime.fairness import SliceQueue
from couchring.runtime.work import Holding, current_owner, current_work

T = TypeVar("T")

SLICE_SECONDS = 0.003
SLICE_BYTES = 2 << 20
"""Copying so much a few times over takes a slice."""

stopwatch: ContextVar[Callable[[], float]] = ContextVar("stopwatch", default=time.perf_counter)
"""The event loop's own clock stands still during a turn. A simulation sets one that repeats with its seed."""


class Slices:
    __slots__ = ("_ends", "_now")

    def __init__(self) -> None:
        self._now = stopwatch.get()
        self._ends = self._now() + SLICE_SECONDS

    def due(self) -> bool:
        """Whether this slice has had its time. It is cheap enough to ask for every row."""
        return self._now() > self._ends

    async def rest(self) -> None:
        await take_turn()
        self._ends = self._now() + SLICE_SECONDS


class TurnQuota:
    """For steps that are nearly always short, and whose size is known only afterwards.

    Hundreds may come due in one turn of the loop. Once some have proved large, the rest go in turn.
    """

    def __init__(self, queue: SliceQueue) -> None:
        self.is_spent = False
        self._queue, self._bytes = queue, 0

    def spend(self, size: int) -> None:
        if size > SMALL_BYTES:
            # A step in a thread takes nothing of the loop's turn.
            with suppress(RuntimeError):
                asyncio.get_running_loop().call_soon(self._renew)
                self._bytes += size
                self.is_spent = self._bytes > 2 * SLICE_BYTES

    async def wait(self, db: str) -> None:
        await self._queue.turn((current_owner()[0], db), stopwatch.get())

    def _renew(self) -> None:
        self.is_spent, self._bytes = False, 0


async def in_slices(items: Iterable[T]) -> AsyncIterator[T]:
    """The items, with a rest before the next whenever the caller has had its time."""
    slices = Slices()
    for item in items:
        if slices.due():
            await slices.rest()
        yield item


async def take_turn() -> None:
    """Let the loop run, and go on when it is the turn of this request's user and database."""
    work = current_work.get()
    if work is None or work.ended:
        await asyncio.sleep(0)
    else:
        work.heavy = True
        await work.capacity.slices.turn((work.user, work.db), stopwatch.get())


async def turn_for(size: int) -> None:
    """Before passing on so many bytes: many large answers must not all go in one turn of the loop."""
    if size > SLICE_BYTES:
        with Holding() as held:
            held.resize(size)
            await take_turn()


async def give_way() -> None:
    """Before a step that may be long or short: take a turn only if long work is waiting for its own."""
    if (work := current_work.get()) and work.capacity.slices.has_long_work:
        await take_turn()
