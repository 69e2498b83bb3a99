"""With `enable_database_recovery`, a deleted database stays until its time is up."""

import asyncio
from unittest.mock import patch

from tests.simulation.stories import story
from tests.simulation.test_orphan_stories import DOCS, filled, holders, ids_in


async def keep_for(cluster, period):
    await cluster.demand("PUT", "/_cluster/config/couchdb/enable_database_recovery", "true")
    await cluster.demand("PUT", "/_cluster/config/couchdb/database_recovery_period", period)


async def kept(cluster):
    return {
        each["db"]: each["whole"] for each in (await cluster.demand("GET", "/_cluster/deleted"))["deleted"]
    }


async def restore(cluster, db, **body):
    return await cluster.request("POST", f"/_cluster/deleted/{db.id}/restore", body)


@story(nodes=3)
async def test_it_outlasts_restarts_and_an_empty_etcd_and_then_expires(cluster, one, two, three):
    await keep_for(cluster, "2_minutes")
    wanted, unwanted = await filled(cluster, "wanted", "q=2&n=1"), await filled(cluster, "unwanted")
    three.crash()
    for db in (wanted, unwanted):
        await cluster.demand("DELETE", f"/{db.name}")
    assert (await restore(cluster, wanted)).status == 503
    two.crash()
    cluster.etcd.empty()
    await asyncio.gather(cluster.boot(two), cluster.boot(three))
    await cluster.settle()
    assert await kept(cluster) == {"wanted": True, "unwanted": True}
    assert len(holders(cluster, unwanted)) == 3
    assert (await cluster.demand("GET", "/_cluster"))["problems"] == []
    assert (await cluster.demand("GET", "/_cluster/orphans"))["orphans"] == []

    one.crash()
    await asyncio.sleep(125)
    await cluster.boot(one)
    await cluster.settle()
    # The attempt to restore it has won the other database a day.
    assert (await kept(cluster), holders(cluster, unwanted)) == ({"wanted": True}, [])
    assert (await restore(cluster, unwanted)).status == 404
    assert (await restore(cluster, wanted)).status == 200
    await cluster.settle()
    assert (await ids_in(cluster, "wanted"), holders(cluster, wanted), await kept(cluster)) == (DOCS, [], {})


@story(nodes=3)
async def test_a_database_that_has_lost_a_shard_comes_back_only_when_asked_to(cluster, *_machines):
    await keep_for(cluster, "infinity")
    db = await filled(cluster, "thin", "q=3&n=1")
    await cluster.demand("DELETE", "/thin")
    loser = cluster.machines[db.shards[0].copies[0].node]
    loser.crash()
    loser.restore(None)
    await cluster.boot(loser)
    await cluster.settle()
    assert await kept(cluster) == {"thin": False}
    assert (await restore(cluster, db)).status == 412
    assert (await restore(cluster, db, partial=True)).status == 200
    assert await ids_in(cluster, "thin") == [
        each for each in DOCS if not db.shard_of(each).copy_on(loser.name)
    ]


@story(nodes=3)
async def test_a_database_that_is_deleted_during_a_split_comes_back_whole(cluster, *_machines):
    await keep_for(cluster, "1_day")
    db = await filled(cluster, "busy")
    await cluster.demand("POST", "/busy/_reshard", {"q": 4})
    while not cluster.database("busy").filling:
        await asyncio.sleep(0.001)
    await cluster.demand("DELETE", "/busy")
    await cluster.settle()
    assert (await restore(cluster, db)).status == 200
    await cluster.settle()
    assert (await ids_in(cluster, "busy"), holders(cluster, db)) == (DOCS, [])


@story(nodes=2)
async def test_a_deletion_waits_while_a_member_would_erase_its_copies(cluster, one, two):
    await keep_for(cluster, "1_day")
    await filled(cluster, "db")
    with patch.object(one.node.releases, "speaks", lambda node, _: node != two.name):
        refusal = await cluster.request("DELETE", "/db", via=one)
    assert (refusal.status, refusal.json["error"]) == (503, "upgrade_required")
    assert await ids_in(cluster, "db") == DOCS
