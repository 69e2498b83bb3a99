"""The order, speed and progress of jobs. The clusters are simulated."""

import asyncio

import pytest

from couchring.cli.status import pace_of
from couchring.rebalance.progress import Speedometer
from tests.simulation.stories import story


async def configure(cluster, **values):
    for key, value in values.items():
        await cluster.demand("PUT", f"/_cluster/config/rebalance/{key}", str(value))


async def load(cluster, name, documents, **options):
    await cluster.demand("PUT", f"/{name}?" + "&".join(f"{key}={value}" for key, value in options.items()))
    await cluster.demand("POST", f"/{name}/_bulk_docs", {"docs": [{"pad": "x" * 100}] * documents})
    await cluster.settle()


async def running(cluster):
    listing = await cluster.demand("GET", "/_cluster/jobs")
    return [job for job in listing["jobs"] if job["state"] == "running"]


@story(nodes=3)
async def test_the_jobs_of_a_small_reshard_share_their_commits_and_wait_for_nothing(cluster, one, *_):
    await load(cluster, "small", 100, q=8)
    began, commits = cluster.loop.now, set()
    await cluster.demand("POST", "/small/_reshard", {"q": 16})
    while len((db := cluster.database("small")).shards) < 16 or db.shadow:
        commits.add(db.map_id)
        await asyncio.sleep(0.001)
    assert cluster.loop.now - began < 1
    # By themselves, eight jobs would make four maps each.
    assert len(commits) <= 16


@story(nodes=1)
async def test_jobs_tell_their_rate_and_the_time_left(cluster, _machine):
    await configure(cluster, max_bytes_per_second=10_000, max_jobs=1)
    await load(cluster, "large", 8000, q=2)
    await cluster.demand("POST", "/large/_reshard", {"q": 4})
    await asyncio.sleep(15)
    listing, (job,), asked = (
        await cluster.demand("GET", "/_cluster/jobs"),
        await running(cluster),
        cluster.loop.now,
    )
    assert listing["bytes_per_second"] == job["bytes_per_second"] == pytest.approx(10_000, rel=0.3)
    assert job["seconds_left"] == pytest.approx((job["bytes"] - job["bytes_copied"]) / 10_000, rel=0.1)
    while len(cluster.database("large").shards) < 4:
        await asyncio.sleep(0.1)
    # This includes the job that was only planned. It is a little short, as a cap is paid after each batch.
    assert listing["seconds_left"] == pytest.approx(cluster.loop.now - asked, rel=0.35)
    await cluster.settle()
    listing = await cluster.demand("GET", "/_cluster/jobs")
    assert {(each["bytes_per_second"], each["seconds_left"]) for each in (listing, *listing["jobs"])} == {
        (None, None)
    }


@story(nodes=3)
async def test_a_missing_copy_does_not_wait_for_other_jobs(cluster, *_):
    await configure(cluster, max_jobs=1)
    await load(cluster, "split", 10, q=1)
    await load(cluster, "short", 10, q=1, n=1)
    await configure(cluster, step_delay=2)
    await cluster.demand("POST", "/split/_reshard", {"q": 2})
    await asyncio.sleep(1)
    await cluster.demand("POST", "/short/_reshard", {"n": 2})
    await asyncio.sleep(1)
    assert [job["type"] for job in await running(cluster)] == ["split", "copy"]


@story(nodes=3)
async def test_evening_out_waits_for_a_missing_copy(cluster, *_):
    await load(cluster, "even", 10, q=4)
    await load(cluster, "short", 10, q=1, n=1)
    await configure(cluster, step_delay=4, delay=0)
    await cluster.demand("POST", "/short/_reshard", {"n": 2})
    await cluster.boot(cluster.add())
    await asyncio.sleep(8)
    assert [job["type"] for job in await running(cluster)] == ["copy"]
    assert (await cluster.demand("GET", "/_cluster/jobs"))["planned"] >= 3
    await configure(cluster, step_delay=0)
    await cluster.settle()
    assert len({copy.node for shard in cluster.database("even").shards for copy in shard.copies}) == 4


def test_the_rate_is_that_of_the_last_seconds():
    meter = Speedometer()
    for second in range(60):
        meter.note(second, {"job": 1000 * min(second, 30) + 10 * second})
    assert meter.rates() == {"job": 10}
    meter.note(159, {"job": 30_590})
    assert meter.rates() == {"job": 0}
    meter.note(160, {"job": 0, "new": 5})
    assert meter.rates() == {}


@pytest.mark.parametrize(
    ("listing", "text"),
    [
        ({"bytes_per_second": 12 << 20, "seconds_left": 90_065}, "12.0 MiB/s, 25:01:05 left"),
        ({"bytes_per_second": 0, "seconds_left": None}, "0 B/s"),
        ({}, ""),
    ],
)
def test_the_commands_show_the_pace(listing, text):
    assert pace_of(listing) == text
