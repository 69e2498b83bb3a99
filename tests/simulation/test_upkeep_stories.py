"""Work that an operator asks of every node, at awkward moments."""

import asyncio
from unittest.mock import patch

from tests.simulation.cluster import MAIN
from tests.simulation.stories import story


async def lead_and_follower(cluster):
    """Of a database with one shard, whose every copy has `doc`."""
    await cluster.demand("PUT", f"/{MAIN}?q=1")
    await cluster.demand("PUT", f"/{MAIN}/doc?w=3", {})
    await cluster.settle()
    lead, follower, _ = (cluster.machines[copy.node] for copy in cluster.database().shards[0].copies)
    return lead, follower


def copy_on(cluster, machine):
    (copy,) = machine.node.copies.of(cluster.database())
    return copy


async def lose_the_document(cluster, machine):
    """The checkpoints stay, so only a digest check can tell."""
    await machine.disks.data.write({copy_on(cluster, machine).document_key("doc"): None}, sync=True)
    assert copy_on(cluster, machine).document("doc") is None


@story(nodes=3)
async def test_a_node_that_is_still_starting_does_what_it_is_asked(cluster, *_):
    """It answers its peers while it waits for etcd, before its own background work has begun."""
    lead, follower = await lead_and_follower(cluster)
    await lose_the_document(cluster, follower)
    follower.crash()
    cluster.etcd.hangs = True
    cluster.etcd.set_unreachable({follower.name})
    started = cluster.boot(follower)
    await asyncio.sleep(1)
    assert lead.node.peers.is_up(follower.name)
    for work in ("_sync_shards", "_compact", "_view_cleanup"):
        await cluster.demand("POST", f"/{MAIN}/{work}", {}, via=lead)
    assert not started.done()
    cluster.etcd.set_unreachable(set())
    await started
    await cluster.settle()
    assert copy_on(cluster, follower).document("doc")
    assert await cluster.demand("GET", "/_active_tasks") == []


@story(nodes=3)
async def test_a_digest_check_that_is_under_way_does_not_pass_for_a_later_one(cluster, *_):
    lead, follower = await lead_and_follower(cluster)
    auditor, compared, released = follower.node.handoff.auditor, asyncio.Event(), asyncio.Event()
    audit = auditor.audit

    async def linger(db):
        await audit(db)
        compared.set()
        await released.wait()

    with patch.object(auditor, "audit", linger):
        await cluster.demand("POST", f"/{MAIN}/_sync_shards", {}, via=lead)
        await compared.wait()
        await lose_the_document(cluster, follower)
        await cluster.demand("POST", f"/{MAIN}/_sync_shards", {}, via=lead)
        assert not (await cluster.demand("GET", "/_cluster"))["settled"]
        released.set()
        await cluster.settle()
    assert copy_on(cluster, follower).document("doc")
