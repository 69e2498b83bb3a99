"""Data is erased when a record says so, and at no other time."""

import asyncio
from contextlib import ExitStack
from unittest.mock import patch

from couchring.cluster import retirements
from couchring.cluster.catalog import Catalog
from couchring.cluster.orphans import ListOrphans
from couchring.cluster.tables import RETIREMENTS
from couchring.rebalance.ledger import JOBS
from tests.simulation.census import copies_on
from tests.simulation.lost_records import lose, orphaned, overwrite, record_of
from tests.simulation.stories import story

DOCS = [f"doc{number:02}" for number in range(20)]


async def filled(cluster, name, options="q=2"):
    await cluster.demand("PUT", f"/{name}?{options}")
    await cluster.demand("POST", f"/{name}/_bulk_docs", {"docs": [{"_id": each} for each in DOCS]})
    await cluster.settle()
    return cluster.database(name)


async def ids_in(cluster, name):
    return [row["id"] for row in (await cluster.demand("GET", f"/{name}/_all_docs"))["rows"]]


async def reshard(cluster, name, **shape):
    await cluster.demand("POST", f"/{name}/_reshard", shape)
    await cluster.settle()


def holders(cluster, db):
    return [name for name, machine in cluster.machines.items() if copies_on(machine, db.key)]


def as_the_release():
    """It changes the catalog without writing retirements."""
    commit = Catalog.commit
    return patch.object(
        Catalog,
        "commit",
        lambda self, changes: commit(self, [c for c in changes if not c.key.startswith(RETIREMENTS.prefix)]),
    )


@story(nodes=3)
async def test_a_node_that_was_away_erases_what_was_deleted_although_etcd_was_refilled(cluster, *machines):
    away, first = machines[-1], await filled(cluster, "again")
    away.crash()
    await cluster.demand("DELETE", "/again")
    await cluster.demand("PUT", "/again")
    await cluster.demand("PUT", "/again/new", {})
    cluster.etcd.empty()
    await asyncio.sleep(5)
    await cluster.boot(away)
    await cluster.settle()
    assert (holders(cluster, first), await orphaned(cluster)) == ([], set())
    assert await ids_in(cluster, "again") == ["new"]


@story(nodes=3)
async def test_a_node_that_was_away_erases_the_copies_of_a_job_that_was_deleted(cluster, one, _two, away):
    db = await filled(cluster, "db", "q=1")
    with ExitStack() as stuck:
        for machine in cluster.serving():
            worker = machine.node.rebalancer._worker
            stuck.enter_context(patch.object(worker, "_build_indexes", side_effect=asyncio.CancelledError))
        (job,) = await cluster.demand("POST", "/_reshard/jobs", {"type": "split", "db": "db"})
        await asyncio.sleep(3)
        assert len(copies_on(away, db.key)) == 3
        away.crash()
        await cluster.demand("DELETE", f"/_reshard/jobs/{job['id']}", via=one)
    assert job["id"] not in one.node.catalog.records(JOBS)
    await cluster.boot(away)
    await cluster.settle()
    assert (len(copies_on(away, db.key)), await orphaned(cluster)) == (1, set())


@story(nodes=3)
async def test_retirements_wait_for_a_node_that_is_down_and_are_then_forgotten(cluster, one, _two, away):
    with patch.multiple(retirements, KEPT=4, KEPT_FOR_ABSENT=12):
        dbs = [await filled(cluster, f"db{number}", "q=1") for number in range(16)]
        away.crash()
        for db in dbs:
            await cluster.demand("DELETE", f"/{db.name}")
        await asyncio.sleep(3)
        assert len(one.node.catalog.records(RETIREMENTS)) in (12, 13)
        forgotten = {db.id for db in dbs} - one.node.catalog.records(RETIREMENTS).keys()
        assert forgotten == {db.id for db in dbs[: len(forgotten)]}
        await cluster.boot(away)
        await cluster.settle()
        await asyncio.sleep(3)
        assert one.node.catalog.records(RETIREMENTS).keys() == {db.id for db in dbs[-4:]}
    assert await orphaned(cluster) == {(away.name, db_id) for db_id in forgotten}
    assert {db.id for db in dbs if holders(cluster, db)} == forgotten


@story(nodes=3)
async def test_a_record_that_is_put_back_finds_its_data(cluster, *_):
    await filled(cluster, "db")
    record = record_of(cluster, "db")
    await lose(cluster, "db")
    assert len(await orphaned(cluster)) == 3
    await overwrite(cluster, record)
    assert (await ids_in(cluster, "db"), await orphaned(cluster)) == (DOCS, set())


@story(nodes=3)
async def test_orphans_outlast_new_jobs_of_a_database_whose_map_went_back(cluster, *_):
    db = await filled(cluster, "db")
    record = record_of(cluster, "db")
    rev = (await cluster.demand("GET", "/db/doc19"))["_rev"]
    await reshard(cluster, "db", q=3)
    await overwrite(cluster, record)
    # The copies that the old map names are made anew, and must not number their writes as they did before.
    await cluster.demand("PUT", "/db/doc19", {"written": "meanwhile"})
    await reshard(cluster, "db", q=3)
    await reshard(cluster, "db", q=1)
    assert len(await orphaned(cluster)) == 3
    await cluster.demand("POST", f"/_cluster/orphans/{db.id}/restore", {})
    await cluster.settle()
    assert (await ids_in(cluster, "db"), await orphaned(cluster)) == (DOCS, set())
    doc = await cluster.demand("GET", "/db/doc19?conflicts=true")
    assert len(doc["_conflicts"]) == 1 and rev in (doc["_rev"], *doc["_conflicts"])


@story(nodes=3)
async def test_a_stale_orphan_undoes_no_deletion_or_purge(cluster, one, _two, stale):
    db = await filled(cluster, "db")
    stale.crash()
    deleted, purged = [(await cluster.demand("GET", f"/db/{name}"))["_rev"] for name in DOCS[:2]]
    await cluster.demand("DELETE", f"/db/{DOCS[0]}?rev={deleted}", via=one)
    await cluster.demand("POST", "/db/_purge", {DOCS[1]: [purged]}, via=one)
    cluster.etcd.delete([record_of(cluster, "db").key])
    await asyncio.sleep(1)
    refusal = await cluster.request("POST", f"/_cluster/orphans/{db.id}/restore", {}, via=one)
    assert refusal.status == 503 and stale.name in refusal.json["reason"]
    await cluster.boot(stale)
    await cluster.settle()
    await cluster.demand("POST", f"/_cluster/orphans/{db.id}/restore", {})
    assert await ids_in(cluster, "db") == DOCS[2:]


@story(nodes=4)
async def test_a_removed_node_keeps_the_copies_that_nobody_compared(cluster, *machines):
    db = await filled(cluster, "db", "q=1")
    gone = cluster.machines[db.shards[0].copies[0].node]
    others = [machine for machine in machines if machine is not gone]
    cluster.cut({pair for each in others for pair in ((gone.name, each.name), (each.name, gone.name))})
    await asyncio.sleep(3)
    await cluster.demand("PUT", "/db/only-here", {}, via=gone)
    gone.crash()
    cluster.cut(set())
    await cluster.demand("DELETE", f"/_cluster/nodes/{gone.name}")
    await cluster.settle()
    await cluster.boot(gone)
    await asyncio.sleep(3)
    assert (await cluster.demand("GET", "/_cluster", via=others[0]))["healthy"]
    await cluster.demand("POST", f"/_cluster/orphans/{db.id}/restore", {}, via=others[0])
    assert await ids_in(cluster, "db") == [*DOCS, "only-here"]
    assert not copies_on(gone, db.key)


@story(nodes=3)
async def test_beside_the_release_a_job_is_proof_and_a_deletion_waits_for_the_operator(cluster, *machines):
    db = await filled(cluster, "db")
    with as_the_release():
        await reshard(cluster, "db", q=1)
        assert [len(copies_on(machine, db.key)) for machine in machines] == [1, 1, 1]
        await cluster.demand("DELETE", "/db")
        await cluster.settle()
    assert len(await orphaned(cluster)) == 3
    del machines[1].node.peers._handlers[ListOrphans.__name__]
    machines[2].crash()
    with patch.object(machines[0].node.releases, "speaks", lambda node, _: node != machines[1].name):
        await cluster.demand("DELETE", f"/_cluster/orphans/{db.id}", via=machines[0])
    await cluster.boot(machines[2])
    await cluster.settle()
    assert (holders(cluster, db), await orphaned(cluster)) == ([], set())
