"""On the virtual clock."""

import asyncio

import pytest

from couchring.runtime.chores import Chores
from tests.simulation.loop import VirtualLoop


def slices(request_every, workers=1):
    """When each of 100 slices of every worker began, beside requests at that interval."""
    loop, began = VirtualLoop(), []

    async def serve(chores):
        while request_every:
            chores.note_request()
            await asyncio.sleep(request_every)

    async def work(chores):
        for _ in range(100):
            await chores.rest()
            began.append(loop.time())

    async def story():
        chores = Chores()
        serving = asyncio.create_task(serve(chores))
        await asyncio.gather(*(work(chores) for _ in range(workers)))
        serving.cancel()

    loop.run(story())
    return began


def test_an_idle_node_does_not_rest():
    assert slices(None)[-1] < 0.001


@pytest.mark.parametrize("workers", [1, 4])
def test_all_chores_of_a_serving_node_share_one_pace(workers):
    assert slices(0.5, workers)[-1] == pytest.approx(0.5 * workers, rel=0.03)


def test_a_slice_keeps_clear_of_a_request():
    assert min(moment % 0.0471 for moment in slices(0.0471)) > 0.0029


def test_chores_go_on_under_requests_without_a_gap():
    assert slices(0.001)[-1] < 2
