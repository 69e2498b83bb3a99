"""The budget of bytes, and the queues in which users take turns."""

import asyncio
import tracemalloc
from itertools import count

import pytest

from couchring.documents.counting import parsed_size
from couchring.documents.json import decode, encode
from couchring.errors import Unavailable
from couchring.runtime.fairness import FairSemaphore
from couchring.runtime.fetches import FIRST_AT_ONCE, MOST_AT_ONCE, PacedFetch
from couchring.runtime.slices import SLICE_BYTES, SLICE_SECONDS, Slices, give_way, stopwatch, take_turn
from couchring.runtime.work import Capacity, Holding, Work, current_work

MB = 1 << 20


def work_of(capacity, user, db=""):
    work = Work(capacity)
    work.user, work.db = user, db
    return work


def test_one_user_cannot_take_the_whole_budget():
    capacity = Capacity(lambda: 100 * MB, lambda: 10)
    first = work_of(capacity, "ann")
    first.hold(70 * MB)
    with pytest.raises(Unavailable, match="This user"):
        work_of(capacity, "ann").hold(10 * MB)
    work_of(capacity, "bob").hold(30 * MB)
    with pytest.raises(Unavailable, match="This node"):
        work_of(capacity, "cat").hold(MB)
    work_of(capacity, "ann").hold(1000)
    first.end()
    assert capacity.budget.used == 30 * MB + 1000


def test_a_request_that_is_nearly_alone_may_go_over_the_budget():
    capacity = Capacity(lambda: 100 * MB, lambda: 10)
    work_of(capacity, "bob").hold(MB)
    work_of(capacity, "ann").hold(200 * MB)
    assert capacity.budget.used == 201 * MB


@pytest.mark.anyio
async def test_what_outlives_its_request_is_given_back_once():
    capacity = Capacity(lambda: MB, lambda: 10)
    token = current_work.set(work := Work(capacity))
    with Holding() as held:
        held.resize(5 * MB)
        held.resize(2 * MB)
        assert capacity.budget.used == 2 * MB
        work.end()
    current_work.reset(token)
    assert capacity.budget.used == 0


@pytest.mark.parametrize("item", [{"id": "doc-123456"}, "doc-123456", ["a1", 1000.5], "x" * 5000])
def test_parsed_json_is_counted_at_about_its_real_size(item):
    text = encode([item] * (500_000 // len(encode(item))))
    tracemalloc.start()
    value = decode(text)
    real = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert value and real / 2 < parsed_size(text) < real * 2


@pytest.mark.anyio
async def test_users_take_turns_and_so_do_a_users_databases():
    capacity, order = Capacity(lambda: MB, lambda: 10), []

    async def heavy(user, db):
        current_work.set(work_of(capacity, user, db))
        for _ in range(5):
            await take_turn()
            order.append(user + db)

    owners = [("ann", "1")] * 30 + [("ann", "2"), ("bob", "1")]
    await asyncio.gather(*(heavy(*owner) for owner in owners))
    assert order[:25].count("ann2") == order[:16].count("bob1") == 5


@pytest.mark.anyio
async def test_a_turn_of_the_loop_has_one_slice_however_many_wait():
    capacity, done = Capacity(lambda: MB, lambda: 10), []

    async def heavy(user):
        current_work.set(work_of(capacity, user))
        await take_turn()
        done.append(user)

    everyone = asyncio.gather(*(heavy(str(number)) for number in range(100)))
    for _ in range(10):
        await asyncio.sleep(0)
    assert 0 < len(done) <= 10
    await everyone


@pytest.mark.anyio
@pytest.mark.parametrize(("seconds", "pauses"), [(SLICE_SECONDS, False), (0.1, True)])
async def test_a_slice_that_ran_long_leaves_the_loop_to_others_for_some_turns(seconds, pauses):
    capacity, clock, turns, ran_in = Capacity(lambda: MB, lambda: 10), [0.0], count(), []

    async def heavy():
        current_work.set(work_of(capacity, "ann"))
        stopwatch.set(lambda: clock[0])
        for _ in range(4):
            await take_turn()
            clock[0] += seconds
            ran_in.append(turn)

    task = asyncio.create_task(heavy())
    while not task.done():
        turn = next(turns)
        await asyncio.sleep(0)
    assert (ran_in[-1] - ran_in[0] > 6) == pauses


@pytest.mark.anyio
@pytest.mark.parametrize(("size", "most"), [(0, MOST_AT_ONCE), (SLICE_BYTES + 1, FIRST_AT_ONCE)])
async def test_small_answers_let_more_calls_go_at_once_and_large_ones_do_not(size, most):
    capacity, running, counts = Capacity(lambda: MB, lambda: 10), [], []

    async def call(user):
        current_work.set(work_of(capacity, user))
        async with PacedFetch("page") as fetch:
            running.append(user)
            counts.append((user, running.count(user)))
            await asyncio.sleep(0)
            await fetch.brought(size)
            running.remove(user)

    await asyncio.gather(*(call(user) for user in ["ann"] * 200 + ["bob"]))
    assert counts[FIRST_AT_ONCE] == ("bob", 1)
    assert max(each for _, each in counts) == most
    assert not capacity.windows


@pytest.mark.anyio
@pytest.mark.parametrize("turns", range(1, 8))
async def test_calls_that_are_cancelled_at_any_point_leave_their_places(turns):
    capacity = Capacity(lambda: MB, lambda: 10)

    async def call():
        current_work.set(work_of(capacity, "ann"))
        async with PacedFetch("page"):
            await asyncio.sleep(0)

    calls = [asyncio.create_task(call()) for _ in range(20)]
    for _ in range(turns):
        await asyncio.sleep(0)
    for each in calls[:-1]:
        each.cancel()
    await asyncio.wait(calls)
    assert calls[-1].result() is None
    assert not capacity.windows


@pytest.mark.anyio
@pytest.mark.parametrize(("seconds", "still_queue"), [(0, False), (SLICE_SECONDS, True)])
async def test_only_long_steps_go_on_queueing_once_the_long_work_has_ended(seconds, still_queue):
    capacity, clock, queued = Capacity(lambda: MB, lambda: 10), [0.0], []

    async def client():
        current_work.set(work_of(capacity, "ann"))
        stopwatch.set(lambda: clock[0])
        await take_turn()
        for _ in range(10):
            await asyncio.sleep(0)
            queued.append(capacity.slices.has_long_work)
            await give_way()
            clock[0] += seconds

    await asyncio.gather(*(client() for _ in range(20)))
    assert queued[len(queued) // 2] == still_queue


@pytest.mark.anyio
async def test_a_slice_ends_by_the_clock():
    token = stopwatch.set(count(0, SLICE_SECONDS / 2.5).__next__)
    slices = Slices()
    stopwatch.reset(token)
    for _ in range(2):
        assert [slices.due() for _ in range(3)] == [False, False, True]
        await slices.rest()


@pytest.mark.anyio
@pytest.mark.parametrize("woken_first", [False, True])
async def test_a_waiter_that_is_cancelled_passes_its_place_on(woken_first):
    semaphore = FairSemaphore(1)
    await semaphore.acquire(("ann", ""))
    gone, staying = (asyncio.create_task(semaphore.acquire((user, ""))) for user in ("bob", "cat"))
    await asyncio.sleep(0)
    for step in (semaphore.release, gone.cancel) if woken_first else (gone.cancel, semaphore.release):
        step()
    await staying
    assert semaphore.locked()
    semaphore.release()
    assert not semaphore.locked()


def test_caches_take_room_from_requests_but_never_all_of_it():
    capacity = Capacity(lambda: 100 * MB, lambda: 10)
    capacity.budget.cached = 500 * MB
    work_of(capacity, "bob").hold(40 * MB)
    work_of(capacity, "ann").hold(30 * MB)
    with pytest.raises(Unavailable):
        work_of(capacity, "eve").hold(10 * MB)
