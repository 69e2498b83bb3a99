import asyncio
from datetime import UTC, datetime

from couchring.feeds.times import NOTE_SECONDS
from tests.simulation.stories import story


def true_time(machine):
    moment = machine.node.env.now() - machine.clock_offset
    return datetime.fromtimestamp(moment, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


async def write_and_be_noted(cluster, prefix):
    ids = {f"{prefix}-{number}" for number in range(8)}
    await cluster.demand("POST", "/db/_bulk_docs", {"docs": [{"_id": each} for each in sorted(ids)]})
    await asyncio.sleep(NOTE_SECONDS + 5)
    return ids


async def since(cluster, time):
    return {row["id"] for row in (await cluster.demand("GET", f"/db/_changes?since={time}"))["results"]}


@story(nodes=3)
async def test_a_time_outlasts_a_slow_clock_a_split_a_merge_and_a_failover(cluster, first, second, third):
    await cluster.demand("PUT", "/db?q=2")
    earlier = await write_and_be_noted(cluster, "earlier")
    time = true_time(first)
    second.clock_offset = -30
    later = await write_and_be_noted(cluster, "later")
    assert await since(cluster, time) == later
    assert await since(cluster, "2001-01-01T00:00:00Z") == earlier | later
    assert await since(cluster, "2999-01-01T00:00:00Z") == set()
    for q in (4, 1):
        await cluster.demand("POST", "/db/_reshard", {"q": q})
        await cluster.settle()
        assert await since(cluster, time) >= later
    third.crash()
    assert await since(cluster, time) >= later


@story(nodes=1)
async def test_a_clock_that_is_set_back_makes_no_gap(cluster, machine):
    await cluster.demand("PUT", "/db?q=1")
    await write_and_be_noted(cluster, "earlier")
    await asyncio.sleep(3 * NOTE_SECONDS)
    time = true_time(machine)
    machine.clock_offset = -2 * NOTE_SECONDS
    later = await write_and_be_noted(cluster, "later")
    assert await since(cluster, time) == later

    [by_node] = (await cluster.demand("GET", "/db/_time_seq"))["time_seq"].values()
    times, counts = zip(*by_node[machine.name], strict=True)
    assert counts == (8, 8)
    assert times[0] < times[1] < time
    await cluster.demand("DELETE", "/db/_time_seq")
    machine.clock_offset = 0
    assert len(await since(cluster, time)) == 16


@story(nodes=2)
async def test_a_time_outlasts_a_move(cluster, first, _second):
    await cluster.demand("PUT", "/db?q=2&n=1")
    await write_and_be_noted(cluster, "earlier")
    time = true_time(first)
    later = await write_and_be_noted(cluster, "later")
    await cluster.demand("POST", f"/_cluster/nodes/{first.name}/drain")
    await cluster.settle()
    assert not cluster.database("db").copies_on(first.name)
    assert await since(cluster, time) == later
    first.crash()
    assert await since(cluster, time) >= later
