"""Events that many tasks wait for."""

import asyncio

import pytest

from couchring.runtime.waking import WOKEN_PER_TURN, PacedEvent, Waker

pytestmark = pytest.mark.anyio


async def waiting_for(event, count):
    tasks = [asyncio.create_task(event.wait()) for _ in range(count)]
    await asyncio.sleep(0)
    return tasks


async def test_a_crowd_does_not_keep_the_task_of_another_event_waiting():
    waker = Waker()
    crowded, lone = PacedEvent(waker), PacedEvent(waker)
    crowd, [task] = await waiting_for(crowded, 10 * WOKEN_PER_TURN), await waiting_for(lone, 1)
    crowded.set()
    lone.set()
    await task
    assert sum(each.done() for each in crowd) <= 4 * WOKEN_PER_TURN
    assert all(await asyncio.gather(*crowd))


async def test_tasks_that_give_up_before_or_after_the_event_hold_up_no_others():
    event = PacedEvent(Waker())
    crowd = await waiting_for(event, 6 * WOKEN_PER_TURN)
    for task in crowd[::3]:
        task.cancel()
    event.set()
    for task in crowd[1::3]:
        task.cancel()
    assert all(await asyncio.gather(*crowd[2::3]))
    assert await event.wait()
