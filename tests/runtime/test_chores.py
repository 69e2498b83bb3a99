"""On the virtual clock."""

import asyncio

import pytest

from couchring.runtime.chores import Chores
from tests.simulation.loop import VirtualLoop

SECONDS = 20
MEGABYTE = 2000, 1 << 20
"""A batch, in documents and bytes."""
WORK_SECONDS = 0.01


def pieces(*workers, requests=0, disk=0.0, turn=0.0, calm_after=SECONDS, behind_for=0):
    """How many pieces a second each worker does in the second half of a run, if each takes 10 ms.

    A commit takes `disk` seconds, and a turn of the loop in which a worker pauses takes `turn`.
    """
    loop, done = VirtualLoop(), [0] * len(workers)

    async def serve(chores):
        while loop.time() < began + calm_after:
            for _ in range(requests // 10):
                chores.note_request()
            await asyncio.sleep(0.1)

    def hold_the_loop():
        loop.now += turn

    async def work(chores, at):
        while loop.time() < began + SECONDS:
            await asyncio.sleep(WORK_SECONDS - turn)
            loop.call_soon(hold_the_loop)
            await workers[at](chores)
            done[at] += began + SECONDS / 2 < loop.time() <= began + SECONDS

    async def story():
        chores = Chores(lambda: disk, lambda: loop.time() < began + behind_for)
        await asyncio.gather(serve(chores), *(work(chores, at) for at in range(len(workers))))

    began = loop.time()
    loop.run(story())
    return [each / (SECONDS / 2) for each in done]


def copying(chores):
    return chores.pay(*MEGABYTE)


def erasing(chores):
    return chores.pay_for_erasing(5000, 0)


FLAT_OUT = pytest.approx([1 / WORK_SECONDS], rel=0.02)
GUARANTEED = 2.9
"""Batches a second."""


@pytest.mark.parametrize("work", [copying, erasing, Chores.rest])
@pytest.mark.parametrize(
    "load",
    [{"disk": 0.5, "turn": 0.009}, {"requests": 10, "disk": 0.02, "turn": 0.009}, {"requests": 2000}],
    ids=["no requests", "only a monitor", "requests that do not wait"],
)
def test_chores_run_flat_out_while_requests_do_not_feel_them(work, load):
    assert pieces(work, **load) == FLAT_OUT


@pytest.mark.parametrize("delay", ["disk", "turn"])
def test_copying_backs_off_as_a_delay_rises_but_keeps_its_share(delay):
    rates = [pieces(copying, requests=500, **{delay: each})[0] for each in (0.0012, 0.002, 0.004, 0.009)]
    assert 1 / WORK_SECONDS > rates[0] > rates[1] > rates[2] + 1
    assert rates[2:] == pytest.approx([GUARANTEED] * 2, rel=0.05)


def test_all_jobs_of_a_node_have_one_share():
    assert pieces(*[copying] * 4, requests=500, disk=1) == pytest.approx([GUARANTEED / 4] * 4, rel=0.15)


def test_a_faster_machine_does_more_for_the_same_share():
    (usual,), (doubled,) = (pieces(copying, requests=each, disk=0.01) for each in (6000, 12_000))
    assert doubled == pytest.approx(2 * usual, rel=0.05)


def test_copying_is_flat_out_again_when_the_requests_end():
    assert pieces(copying, requests=2000, disk=0.1, calm_after=SECONDS / 4) == FLAT_OUT


@pytest.mark.parametrize("work", [copying, erasing])
def test_writing_chores_trickle_by_turns_while_the_disk_is_behind(work):
    assert pieces(*[work] * 4, behind_for=SECONDS) == pytest.approx([0.5] * 4, abs=0.11)
    assert pieces(work, behind_for=SECONDS / 4) == FLAT_OUT


def test_small_slices_do_not_wait_behind_batches():
    assert pieces(Chores.rest, copying, copying, requests=500, disk=1)[:1] == FLAT_OUT


def test_erasing_gives_way_to_a_job_on_an_idle_node():
    copied, erased = pieces(copying, erasing)
    assert [copied] == FLAT_OUT
    assert erased == pytest.approx(10, rel=0.05)


def test_a_huge_attachment_is_not_followed_by_a_long_rest():
    assert pieces(lambda chores: chores.pay(1, 1 << 32), requests=500, disk=1)[0] > 0.5
