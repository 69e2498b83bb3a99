"""A digest check that is cut short is run again."""

import asyncio
from unittest.mock import patch

from couchring.errors import Unavailable
from tests.simulation.cluster import MAIN
from tests.simulation.stories import story
from tests.simulation.test_upkeep_stories import copy_on, lead_and_follower, lose_the_document


async def interrupted_check(cluster, interrupt):
    """The follower has lost a document, and `interrupt` comes as it begins to compare."""
    lead, follower = await lead_and_follower(cluster)
    await lose_the_document(cluster, follower)
    transfer, begun, released = follower.node.handoff.transfer, asyncio.Event(), asyncio.Event()
    verify = transfer.verify

    async def held_back(*arguments):
        if not begun.is_set():
            begun.set()
            await released.wait()
        return await verify(*arguments)

    with patch.object(transfer, "verify", held_back):
        await cluster.demand("POST", f"/{MAIN}/_sync_shards", {}, via=lead)
        await begun.wait()
        await interrupt(follower, released.set)
        await cluster.settle()
    assert copy_on(cluster, follower).document("doc")


@story(nodes=3)
async def test_a_check_outlasts_a_restart(cluster, *_):
    async def restart(follower, _release):
        follower.crash(power_lost=True)
        await cluster.boot(follower)

    await interrupted_check(cluster, restart)


@story(nodes=3)
async def test_a_check_outlasts_its_peers(cluster, *machines):
    async def lose_peers(follower, release):
        others = [machine for machine in machines if machine is not follower]
        for machine in others:
            machine.crash()
        release()
        await asyncio.sleep(100)
        await asyncio.gather(*map(cluster.boot, others))

    await interrupted_check(cluster, lose_peers)


@story(nodes=4)
async def test_a_check_outlasts_a_change_of_the_map(cluster, *_):
    async def add_a_copy(_follower, release):
        await cluster.demand("POST", f"/{MAIN}/_reshard", {"n": 4})
        while len(cluster.database().shards[0].copies) < 4 or cluster.database().shadow:
            await asyncio.sleep(0.1)
        release()

    await interrupted_check(cluster, add_a_copy)


@story(nodes=3)
async def test_a_node_that_was_down_checks_when_it_is_back(cluster, *_):
    lead, follower = await lead_and_follower(cluster)
    await lose_the_document(cluster, follower)
    follower.crash()
    await asyncio.sleep(10)
    await cluster.demand("POST", f"/{MAIN}/_sync_shards", {}, via=lead)
    await cluster.boot(follower)
    await cluster.settle()
    assert copy_on(cluster, follower).document("doc")


@story(nodes=3)
async def test_a_check_that_keeps_failing_is_a_problem_until_it_succeeds(cluster, *_):
    lead, follower = await lead_and_follower(cluster)
    with patch.object(follower.node.handoff.transfer, "verify", side_effect=Unavailable("No.")):
        await cluster.demand("POST", f"/{MAIN}/_sync_shards", {}, via=lead)
        await cluster.settle()
        (problem,) = (await cluster.demand("GET", "/_cluster"))["problems"]
        assert (problem["kind"], problem["node"]) == ("failing_digest_check", follower.name)
    await asyncio.sleep(70)
    assert (await cluster.demand("GET", "/_cluster"))["healthy"]
