"""An event loop whose clock jumps to the next timer, and which can freeze or kill a group of tasks."""

import asyncio
import gc
import sys
import warnings
from collections.abc import Callable, Coroutine
from contextvars import Context, ContextVar, copy_context
from heapq import heappop, heappush
from itertools import count
from typing import Any

from couchring.runtime.slices import SLICE_SECONDS, stopwatch

TURN_SECONDS = 1e-6
"""Work takes time too, or code that polls the clock would never see it move."""
MAX_BUSY_TURNS = 200_000

_PROCESS: ContextVar["Process"] = ContextVar("process")


class Stuck(Exception):
    """The loop has nothing left to run, or never comes to rest."""


class Handle:
    __slots__ = ("args", "callback", "context")

    def __init__(self, callback: Callable | None, args: tuple, context: Context) -> None:
        self.callback, self.args, self.context = callback, args, context

    def cancel(self) -> None:
        self.callback, self.args = None, ()


class Process:
    """Owns every task and callback that descends from its context."""

    def __init__(self, loop: "VirtualLoop", name: str) -> None:
        self.name, self.dead = name, False
        self.held: list[Handle] | None = None
        """What has come due while it is frozen or dead."""
        self.context = Context()
        self.context.run(_PROCESS.set, self)
        # A slice ends at every fifth look at the clock, so that small requests are sliced too.
        self.context.run(stopwatch.set, count(0, SLICE_SECONDS / 4.5).__next__)
        self._loop = loop
        loop.processes.append(self)

    def spawn(self, work: Coroutine) -> asyncio.Task:
        return self._loop.create_task(work, context=self.context.copy())

    def freeze(self) -> None:
        if self.held is None:
            self.held = []

    def thaw(self) -> None:
        if self.held is not None and not self.dead:
            self._loop.ready += self.held
            self.held = None

    def kill(self) -> None:
        """Nothing of it runs again, not even a `finally`."""
        self.freeze()
        self.dead = True


def current_process() -> Process | None:
    return _PROCESS.get(None)


class VirtualLoop(asyncio.AbstractEventLoop):
    def __init__(self) -> None:
        self.now = 0.0
        self.ready: list[Handle] = []
        self.processes: list[Process] = []
        self.on_error: Callable[[str, BaseException | None], None] = lambda *_: None
        """Hears of what a real loop would log: failed callbacks, and failures that nobody awaited."""
        self._timers: list[tuple[float, int, Handle]] = []
        self._order = count()

    def run(self, main: Coroutine) -> Any:
        # The cycle collector runs finalizers at moments that depend on what the process did before.
        collecting, hooks = gc.isenabled(), sys.get_asyncgen_hooks()
        gc.disable()
        sys.set_asyncgen_hooks(None, lambda generator: self.create_task(generator.aclose()))
        asyncio._set_running_loop(self)
        try:
            task = self.create_task(main)
            self._run_until(task.done)
            return task.result()
        finally:
            self._unwind()
            asyncio._set_running_loop(None)
            sys.set_asyncgen_hooks(*hooks)
            if collecting:
                gc.enable()

    def _run_until(self, done: Callable[[], bool]) -> None:
        timers, busy = self._timers, 0
        while not done():
            if self.ready:
                self.now += TURN_SECONDS
                busy += 1
                if busy > MAX_BUSY_TURNS:
                    raise Stuck(f"a busy loop, through {self.ready[0].callback}")
            elif timers:
                self.now, busy = max(self.now, timers[0][0]), 0
            else:
                raise Stuck("every task waits, and no timer is set")
            while timers and timers[0][0] <= self.now:
                self.ready.append(heappop(timers)[2])
            self._turn()

    def _turn(self) -> None:
        turn, self.ready = self.ready, []
        for handle in turn:
            if handle.callback is None:
                continue
            process = handle.context.get(_PROCESS)
            if process is not None and process.held is not None:
                process.held.append(handle)
                continue
            try:
                handle.context.run(handle.callback, *handle.args)
            except Exception as error:
                self.on_error("a callback failed", error)

    def _unwind(self) -> None:
        """End every task, those of dead processes too, so that none is left for a later collection."""
        self.on_error = lambda *_: None
        for process in self.processes:
            process.dead = False
            process.thaw()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "coroutine .* was never awaited")
            for _ in range(100):
                if not (tasks := asyncio.all_tasks(self)):
                    break
                for task in tasks:
                    task.cancel()
                self._turn()
            self.ready.clear()
            self._timers.clear()

    # What asyncio asks of a loop

    def time(self) -> float:
        return self.now

    def call_soon(self, callback, *args, context=None):
        handle = Handle(callback, args, copy_context() if context is None else context)
        self.ready.append(handle)
        return handle

    def call_later(self, delay, callback, *args, context=None):
        return self.call_at(self.now + delay, callback, *args, context=context)

    def call_at(self, when, callback, *args, context=None):
        handle = Handle(callback, args, copy_context() if context is None else context)
        heappush(self._timers, (when, next(self._order), handle))
        return handle

    def create_future(self):
        return asyncio.Future(loop=self)

    def create_task(self, coro, **options):
        return asyncio.Task(coro, loop=self, **options)

    def run_in_executor(self, executor, func, *args):
        done = self.create_future()
        done.set_result(func(*args))
        return done

    def call_exception_handler(self, context):
        self.on_error(context["message"], context.get("exception"))

    def get_debug(self) -> bool:
        return False

    def is_running(self) -> bool:
        return True

    def is_closed(self) -> bool:
        return False
