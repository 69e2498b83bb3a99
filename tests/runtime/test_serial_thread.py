import asyncio
import threading
from functools import partial

import pytest

from couchring.runtime.serial_thread import SerialThread


def test_calls_are_made_in_order_off_the_loop_and_a_failure_is_only_its_callers():
    thread, made = SerialThread("writes"), []

    def note(number):
        made.append((number, threading.current_thread().name))
        if number == 1:
            raise OSError("full")

    async def submit():
        futures = [thread.submit(partial(note, number)) for number in range(3)]
        with pytest.raises(OSError, match="full"):
            await futures.pop(1)
        await asyncio.gather(*futures)

    asyncio.run(submit())
    thread.shutdown()
    assert made == [(number, "writes") for number in range(3)]


def test_a_shutdown_waits_for_calls_that_were_cancelled_or_whose_loop_has_closed():
    thread, made, may_go_on = SerialThread("writes"), [], threading.Event()

    async def submit():
        thread.submit(partial(made.append, "cancelled")).cancel()
        await thread.submit(partial(made.append, "awaited"))
        thread.submit(may_go_on.wait)
        thread.submit(partial(made.append, "late"))

    asyncio.run(submit())
    may_go_on.set()
    thread.shutdown()
    assert made == ["cancelled", "awaited", "late"]
