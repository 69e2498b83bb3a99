"""Work that is cancelled, held up or impossible is shown as such. These are simulated clusters."""

import asyncio
from unittest.mock import patch

from couchring.errors import Unavailable
from couchring.rebalance.runner import Runner
from tests.simulation.cluster import MAIN
from tests.simulation.stories import story


async def problems(cluster, via=None):
    status = await cluster.demand("GET", "/_cluster", via=via)
    assert not (status["healthy"] and status["problems"])
    found = {problem["kind"]: problem["message"] for problem in status["problems"]}
    assert len(found) == len(status["problems"])
    return found


async def listed(cluster, what):
    return (await cluster.demand("GET", "/_cluster/jobs"))[what]


async def configure(cluster, key, value):
    await cluster.demand("PUT", f"/_cluster/config/rebalance/{key}", str(value))


async def running_job(cluster):
    for _ in range(300):
        jobs = [job for job in await listed(cluster, "jobs") if job["db"] == MAIN]
        young = [job for job in jobs if job["step"] == "copy"]
        if young:
            return young[0]["id"]
        await asyncio.sleep(0.2)
    raise AssertionError("no job began")


async def lose(cluster, machine):
    machine.crash()
    await asyncio.sleep(10)


def copies(cluster):
    return [len(shard.copies) for shard in cluster.database().shards]


@story(nodes=1)
async def test_a_single_node_with_the_default_n_is_healthy(cluster, _):
    await cluster.demand("PUT", f"/{MAIN}")
    assert (await cluster.demand("GET", "/_cluster"))["healthy"]
    await cluster.demand("POST", f"/{MAIN}/_reshard", {"n": 5})
    await cluster.settle()
    assert MAIN in (await problems(cluster))["too_few_nodes"]


@story(nodes=3)
async def test_a_dead_node_removed_with_no_spare_leaves_databases_below_n(cluster, one, _, three):
    for number in range(30):
        await cluster.demand("PUT", f"/db{number}")
    await lose(cluster, three)
    del cluster.machines[three.name]
    await cluster.demand("DELETE", f"/_cluster/nodes/{three.name}")
    await cluster.settle()
    found = await problems(cluster)
    assert list(found) == ["too_few_nodes"]
    assert " more. Add a node" in found["too_few_nodes"]
    one.crash()
    await cluster.boot(one)
    await cluster.settle()
    assert one.node.problems.counts()["too_few_nodes"] == 1
    await cluster.boot(cluster.add())
    await cluster.settle()
    assert await problems(cluster) == {}


@story(nodes=3)
async def test_copies_that_nobody_makes_are_a_problem(cluster, *_):
    await configure(cluster, "auto", "false")
    await cluster.demand("PUT", f"/{MAIN}?n=4")
    await cluster.boot(cluster.add())
    await cluster.settle()
    assert MAIN in (await problems(cluster))["missing_copies"]
    await cluster.demand("POST", "/_cluster/rebalance")
    assert await problems(cluster) == {}
    await cluster.settle()
    assert (copies(cluster), await problems(cluster)) == ([4], {})


@story(nodes=4)
async def test_a_drain_with_a_cancelled_job_is_unfinished(cluster, *_):
    await cluster.demand("PUT", f"/{MAIN}")
    await configure(cluster, "step_delay", 2)
    node = cluster.database().shards[0].copies[0].node
    await cluster.demand("POST", f"/_cluster/nodes/{node}/drain")
    job = await running_job(cluster)
    assert await problems(cluster) == {}
    answer = await cluster.demand("DELETE", f"/_cluster/jobs/{job}")
    assert (answer["rolled_back"], answer["going_on"]) == ([job], [])
    await cluster.settle()
    assert MAIN in (await problems(cluster))["unfinished_drain"]
    await cluster.demand("POST", f"/_cluster/nodes/{node}/drain")
    await cluster.settle()
    assert (cluster.database().copies_on(node), await problems(cluster)) == ([], {})


@story(nodes=3)
async def test_a_reshard_that_waits_is_planned_listed_and_cancelled(cluster, one, two, three):
    await cluster.demand("PUT", f"/{MAIN}?q=2")
    await lose(cluster, three)
    plan = await cluster.demand("GET", f"/_cluster/plan?db={MAIN}&q=4&n=1")
    assert plan["waits_for"] == [three.name]
    assert [len(nodes) for move in plan["moves"] for nodes in move["to"].values()] == [1] * 4
    await cluster.demand("POST", f"/{MAIN}/_reshard", {"q": 4, "n": 1})
    await asyncio.sleep(5)
    (request,) = await listed(cluster, "requests")
    expected = {"db": MAIN, "q": 4, "n": 1, "state": "waiting", "waits_for": [three.name]}
    assert expected.items() <= request.items()
    assert await cluster.demand("GET", f"/_cluster/jobs/{request['id']}") == request
    assert (await cluster.demand("GET", "/_cluster/plan"))["waits_for"] == [three.name]
    assert f"{MAIN} waits for {three.name}" in (await problems(cluster))["waiting_request"]
    await cluster.demand("DELETE", f"/_cluster/jobs/{request['id']}")
    assert (await cluster.request("DELETE", f"/_cluster/jobs/{request['id']}")).status == 404
    await cluster.boot(three)
    await cluster.settle()
    assert (copies(cluster), cluster.database().n, await problems(cluster)) == ([3, 3], 3, {})
    assert not one.node.rebalancer.ledger.called_off


@story(nodes=4)
async def test_a_drain_and_a_rebalance_that_wait_are_listed_and_cancelled(cluster, *machines):
    await cluster.demand("PUT", f"/{MAIN}")
    before = cluster.database().shards
    (spare,) = (machine for machine in machines if not before[0].copy_on(machine.name))
    node = before[0].copies[0].node
    await lose(cluster, spare)
    plan = await cluster.demand("GET", f"/_cluster/plan?drain={node}")
    (move,) = (move for move in plan["moves"] if move["db"] == MAIN)
    assert move["waits_for"] == [spare.name]
    assert all(node not in nodes for nodes in move["to"].values())
    await cluster.demand("POST", f"/_cluster/nodes/{node}/drain")
    await asyncio.sleep(10)
    waiting = {request["id"]: request["waits_for"] for request in await listed(cluster, "requests")}
    assert waiting == {f"drain-{node}": [spare.name], "rebalance": [spare.name]}
    for request in waiting:
        await cluster.demand("DELETE", f"/_cluster/jobs/{request}")
    await asyncio.sleep(5)
    assert await listed(cluster, "requests") == []
    await cluster.boot(spare)
    await cluster.settle()
    assert (cluster.database().shards, await problems(cluster)) == (before, {})


@story(nodes=3)
async def test_cancelling_one_job_of_a_reshard_calls_off_the_others(cluster, *_):
    await cluster.demand("PUT", f"/{MAIN}?q=4")
    await configure(cluster, "step_delay", 2)
    await cluster.demand("POST", f"/{MAIN}/_reshard", {"q": 8, "n": 1})
    job = await running_job(cluster)
    await asyncio.sleep(1)
    answer = await cluster.demand("DELETE", f"/_cluster/jobs/{job}")
    assert (len(answer["rolled_back"]), answer["going_on"]) == (4, [])
    await cluster.settle()
    assert (copies(cluster), await problems(cluster)) == ([3] * 4, {})


@story(nodes=3)
async def test_a_reshard_that_is_cancelled_halfway_is_a_problem(cluster, *_):
    await cluster.demand("PUT", f"/{MAIN}?q=2")
    await configure(cluster, "step_delay", 1)
    await configure(cluster, "max_jobs", 1)
    await cluster.demand("POST", f"/{MAIN}/_reshard", {"q": 4, "n": 1})
    await running_job(cluster)
    while len(jobs := [job for job in await listed(cluster, "jobs") if job["db"] == MAIN]) < 2:
        await asyncio.sleep(0.1)
    switched, second = (job["id"] for job in jobs)
    answer = await cluster.demand("DELETE", f"/_cluster/jobs/{second}")
    assert (answer["rolled_back"], answer["going_on"]) == ([second], [switched])
    assert "Q=3, and 1 of its N=3 copies" in answer["message"]
    await cluster.settle()
    assert (await problems(cluster)).keys() == {"unfinished_reshard", "missing_copies"}
    await cluster.demand("POST", f"/{MAIN}/_reshard", {"q": 2})
    await cluster.settle()
    assert (copies(cluster), await problems(cluster)) == ([3, 3], {})


@story(nodes=3)
async def test_jobs_that_are_paused_or_keep_failing_are_a_problem(cluster, *_):
    await cluster.demand("PUT", f"/{MAIN}")
    await configure(cluster, "patience", 2)
    await cluster.demand("POST", "/_cluster/jobs/pause")
    assert await problems(cluster) == {}
    await cluster.demand("POST", f"/{MAIN}/_reshard", {"q": 2})
    assert MAIN in (await problems(cluster))["paused_jobs"]
    with patch.object(Runner, "_work", side_effect=Unavailable("The disk is full.")):
        await cluster.demand("POST", "/_cluster/jobs/resume")
        await asyncio.sleep(10)
        await running_job(cluster)
        assert "The disk is full." in (await problems(cluster))["failing_job"]
    await cluster.settle()
    assert (copies(cluster), await problems(cluster)) == ([3, 3], {})
