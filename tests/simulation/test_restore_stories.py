"""etcd comes back from a snapshot that is older than what the nodes know."""

import asyncio
from contextlib import nullcontext
from unittest.mock import patch

import pytest

from couchring.cluster.etcd.backend import PROBE_SECONDS, EtcdBackend
from couchring.cluster.etcd.lineage import merge_restored, records_of
from couchring.cluster.mirror import Entry
from couchring.cluster.tables import DATABASES
from couchring.rebalance.ledger import JOBS
from tests.simulation.stories import story

restores = pytest.mark.parametrize(
    "restore", [(0, False), (4, False), (10**6, False), (0, True), (4, True), (10**6, True)], ids=str
)


def as_the_first_release():
    """Changes raise no counter."""

    async def commit(self, changes):
        with (
            patch.object(self._own_counter, "next", lambda: Entry("nothing", None, 0)),
            patch.object(self._own_counter, "has_arrived", lambda: True),
        ):
            epoch = await self._commit(self._head or await self.connect(), changes) if changes else 0
        while epoch and self._mirror.epoch < epoch:
            await asyncio.sleep(0.01)
        return epoch

    async def one_at_a_time(self, changes):
        async with self._committing:
            return await commit(self, changes)

    return patch.object(EtcdBackend, "commit", one_at_a_time)


async def make(cluster, name, via):
    await cluster.demand("PUT", f"/{name}", via=via)
    await cluster.demand("PUT", f"/{name}/doc", {}, via=via)


async def expect(cluster, *names):
    await asyncio.sleep(2 * PROBE_SECONDS)
    await cluster.settle()
    catalogs = [machine.node.catalog.mirror.entries() for machine in cluster.serving()]
    assert all(each == catalogs[0] for each in catalogs)
    for machine in cluster.serving():
        listed = await cluster.demand("GET", "/_all_dbs", via=machine)
        assert [name for name in listed if not name.startswith("_")] == sorted(names)
        for name in names:
            await cluster.demand("GET", f"/{name}/doc?r=3", via=machine)
    # Only etcd can tell a newcomer.
    for machine in cluster.serving():
        machine.crash()
    await cluster.boot(newcomer := cluster.add())
    assert set(names) <= set(newcomer.node.catalog.records(DATABASES))


@restores
@pytest.mark.parametrize("counted", [True, False])
@pytest.mark.parametrize("all_down", [True, False])
def test_nothing_done_since_the_snapshot_is_undone(restore, counted, all_down):
    async def script(cluster, one, *_):
        with nullcontext() if counted else as_the_first_release():
            await make(cluster, "split", one)
            await make(cluster, "deleted", one)
            await make(cluster, "untouched", one)
            snapshot = cluster.etcd.snapshot()
            await cluster.demand("DELETE", "/deleted", via=one)
            await cluster.demand("POST", "/split/_reshard", {"q": 2}, via=one)
            await cluster.settle()
            await make(cluster, "since", one)
            down = cluster.serving() if all_down else []
            for machine in down:
                machine.crash()
        cluster.etcd.restore(snapshot, *restore)
        await asyncio.gather(*map(cluster.boot, down))
        await asyncio.sleep(2 * PROBE_SECONDS)
        assert len(cluster.database("split").shards) == 2
        await expect(cluster, "since", "split", "untouched")

    story(nodes=3)(script)()


@restores
@pytest.mark.parametrize("counted", [True, False])
def test_a_lone_new_database_is_not_taken_for_deleted(restore, counted):
    async def script(cluster, one, two, three):
        snapshot = cluster.etcd.snapshot()
        three.crash()
        with nullcontext() if counted else as_the_first_release():
            await make(cluster, "since", one)
            one.crash()
            two.crash()
        cluster.etcd.restore(snapshot, *restore)
        for machine in (three, one, two):
            await cluster.boot(machine)
        await expect(cluster, "since")

    story(nodes=3)(script)()


@restores
@pytest.mark.parametrize("order", [(2, 1, 0), (2, 0, 1), (1, 2, 0), (0, 2, 1)], ids=str)
def test_nodes_that_are_behind_return_first_and_make_changes(restore, order):
    async def script(cluster, *machines):
        one, two, three = machines
        await make(cluster, "deleted", one)
        snapshot = cluster.etcd.snapshot()
        three.crash()
        await make(cluster, "known-to-two", one)
        two.crash()
        await make(cluster, "known-to-one", one)
        one.crash()
        cluster.etcd.restore(snapshot, *restore)
        for at in order:
            await cluster.boot(machines[at])
            await make(cluster, f"after-{at}", machines[at])
            if at == order[0]:
                await cluster.demand("DELETE", "/deleted", via=machines[at])
        await expect(cluster, "known-to-one", "known-to-two", "after-0", "after-1", "after-2")

    story(nodes=3)(script)()


@restores
def test_a_node_joins_before_the_members_have_seen_the_restore(restore):
    async def script(cluster, one, *_):
        snapshot = cluster.etcd.snapshot()
        names = [f"since-{number}" for number in range(8)]
        for name in names:
            await make(cluster, name, one)
        cluster.etcd.set_unreachable(set(cluster.machines))
        cluster.etcd.restore(snapshot, *restore)
        cluster.loop.call_later(3, cluster.etcd.set_unreachable, set())
        await cluster.boot(newcomer := cluster.add())
        await make(cluster, "after", newcomer)
        await expect(cluster, "after", *names)

    story(nodes=3)(script)()


@restores
def test_a_node_that_is_behind_undoes_no_reshard_and_takes_no_name(restore):
    async def script(cluster, one, two, three):
        await make(cluster, "split", one)
        snapshot = cluster.etcd.snapshot()
        await make(cluster, "twice", one)
        await cluster.demand("POST", "/split/_reshard", {"q": 2}, via=one)
        await cluster.settle()
        for machine in (one, two, three):
            machine.crash()
        cluster.etcd.restore(snapshot, *restore)
        await cluster.boot(newcomer := cluster.add())
        await asyncio.sleep(1)
        await cluster.demand("PUT", "/split/_revs_limit", 5, via=newcomer)
        await cluster.demand("PUT", "/twice", via=newcomer)
        await asyncio.gather(*map(cluster.boot, (one, two, three)))
        await asyncio.sleep(2 * PROBE_SECONDS)
        assert len(cluster.database("split").shards) == 2
        await expect(cluster, "split", "twice")

    story(nodes=3)(script)()


@restores
def test_several_restores_while_a_node_is_down(restore):
    async def script(cluster, one, _two, three):
        snapshots = [cluster.etcd.snapshot()]
        await make(cluster, "deleted", one)
        three.crash()
        await cluster.demand("DELETE", "/deleted", via=one)
        for number, back in enumerate((0, 1, 0, 2)):
            snapshots.append(cluster.etcd.snapshot())
            await make(cluster, f"since-{number}", one)
            cluster.etcd.restore(snapshots[back], *restore)
            await asyncio.sleep(2 * PROBE_SECONDS)
        await cluster.boot(three)
        await expect(cluster, *(f"since-{number}" for number in range(4)))

    story(nodes=3)(script)()


@story(nodes=3)
async def test_a_node_that_missed_a_deletion_and_a_compaction_sees_no_restore(cluster, one, two, three):
    await make(cluster, "deleted", one)
    three.crash()
    await cluster.demand("DELETE", "/deleted", via=one)
    identity = one.node.catalog.identity
    one.crash()
    two.crash()
    cluster.etcd.compact()
    for machine in (three, two, one):
        await cluster.boot(machine)
    assert three.node.catalog.identity == identity
    await expect(cluster)


@story(nodes=1)
async def test_a_job_is_dropped_with_the_shard_map_that_it_belongs_to(cluster, one):
    await make(cluster, "split", one)
    await cluster.demand("PUT", "/_cluster/config/rebalance/step_delay", "1")
    snapshot = cluster.etcd.snapshot()
    images = one.backup()
    await cluster.demand("POST", "/split/_reshard", {"q": 2})
    await asyncio.sleep(1.5)
    begun = records_of(one.node.catalog.mirror.entries())
    one.crash()
    one.restore(images)
    cluster.etcd.restore(snapshot)
    await cluster.boot(one)
    await cluster.demand("POST", "/split/_reshard", {"q": 4})
    await cluster.settle()
    finished = records_of(one.node.catalog.mirror.entries())

    def jobs(records):
        return {key for key in records if key.startswith(JOBS.prefix)}

    assert jobs(begun) - jobs(finished)
    for merged in (merge_restored(begun, finished), merge_restored(finished, begun)):
        assert (merged["db/split"], jobs(merged)) == (finished["db/split"], jobs(finished))
