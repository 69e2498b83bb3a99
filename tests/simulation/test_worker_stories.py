"""Hosts of several workers."""

import asyncio

import pytest

from couchring.config.core import HEARTBEAT_SECONDS, QUIET_HEARTBEAT_SECONDS, SILENCE_SECONDS
from couchring.partition.shardmap import is_hint
from couchring.partition.workers import number_of
from couchring.storage import keys
from tests.simulation.census import copies_on
from tests.simulation.cluster import MAIN
from tests.simulation.run import play


def told(script, seed=0):
    verdict = play(seed, script, {})
    assert not verdict.findings, str(verdict)


async def start_alone(cluster, workers):
    first = cluster.add()
    others = cluster.staff(first.name, workers)
    first.lone_cluster = ""
    await cluster.boot(first)
    for machine in others:
        machine.lone_cluster = first.node.catalog.identity.id
    await asyncio.gather(*map(cluster.boot, others))
    await cluster.settle()
    return first, *others


def hinted_hosts(cluster):
    key = cluster.database().key
    return {
        machine.host
        for machine in cluster.machines.values()
        if any(is_hint(keys.copy_id(copy.prefix)) for copy in copies_on(machine, key))
    }


@pytest.mark.parametrize("hosts", [3, 4])
def test_a_hint_goes_only_to_a_host_without_a_copy(hosts):
    async def script(cluster):
        await cluster.start(hosts, workers=[2])
        await cluster.settle()
        await cluster.demand("PUT", f"/{MAIN}")
        holders = [cluster.machines[copy.node] for copy in cluster.database().shards[0].copies]
        holders[1].crash()
        await asyncio.sleep(0.1)
        assert (await cluster.request("PUT", f"/{MAIN}/doc", {})).status == 201
        await asyncio.sleep(0.1)
        assert hinted_hosts(cluster) == set(cluster.hosts()) - {machine.host for machine in holders}

    told(script)


def test_majorities_count_hosts_and_not_workers():
    async def script(cluster):
        large, small, _ = (await cluster.start(3, workers=[4, 1, 1]))[:3]
        await cluster.settle()
        await cluster.demand("PUT", f"/{MAIN}")
        inside = [machine.name for machine in cluster.workers_of(large.host)]
        cluster.cut(
            {pair for one in inside for other in ("n2", "n3") for pair in ((one, other), (other, one))}
        )
        await asyncio.sleep(5)
        for via, strict, write in ((large, 503, 202), (small, 200, 201)):
            assert (await cluster.request("GET", f"/{MAIN}/_all_docs?strict=true", via=via)).status == strict
            assert (await cluster.request("PUT", f"/{MAIN}/{via.name}", {}, via=via)).status == write

    told(script)


def test_idle_links_are_quiet_and_still_show_a_dead_host():
    async def script(cluster):
        machines = await cluster.start(3, workers=[3])
        await asyncio.sleep(5)
        await cluster.settle()
        before, seconds = cluster.wires.writes, 2 * QUIET_HEARTBEAT_SECONDS
        await asyncio.sleep(seconds)
        # Some pairs have a second connection, from the moves that gave the workers their shards.
        pairs = [(end.process.name, end.other.process.name) for end in cluster.wires.ends]
        near = sum(number_of(one) == number_of(other) for one, other in pairs)
        expected = near * seconds / HEARTBEAT_SECONDS + (len(pairs) - near) * 2
        assert cluster.wires.writes - before == pytest.approx(expected, rel=0.06)
        assert all(len(machine.node.peers.up()) == 8 for machine in machines)
        for machine in cluster.workers_of("n3"):
            machine.crash(power_lost=True)
        await asyncio.sleep(2 * (SILENCE_SECONDS + HEARTBEAT_SECONDS))
        assert all(len(machine.node.peers.up()) == 5 for machine in cluster.serving())

    told(script)


def test_the_others_serve_their_shards_while_a_lone_worker_is_dead():
    async def script(cluster):
        first, second, _ = await start_alone(cluster, 3)
        await cluster.demand("PUT", f"/{MAIN}?q=3")
        first.crash()
        await asyncio.sleep(0.1)
        for name in "abcdefgh":
            lost = cluster.database().shard_of(name).copy_on(first.name)
            assert (await cluster.request("PUT", f"/{MAIN}/{name}", {})).status == (503 if lost else 201)
        assert (await cluster.request("PUT", "/other")).status == 503
        status = await cluster.demand("GET", "/_cluster", via=second)
        assert [(each["node"], each["kind"]) for each in status["problems"]] == [("n1", "worker_down")]
        assert [each["up"] for each in status["nodes"][0]["workers"]] == [False, True, True]
        await cluster.boot(first)
        await cluster.settle()
        await cluster.demand("PUT", "/other", via=second)

    told(script)


def test_a_lone_worker_starts_although_its_link_breaks_as_it_registers():
    async def script(cluster):
        first, second = await start_alone(cluster, 2)
        second.crash()
        second.workers, broken = 3, []

        def break_links(data):
            if b"SubmitChanges" in data and not broken:
                broken.extend(cluster.wires.ends)
                for end in broken:
                    end.break_off()

        cluster.wires.tap = break_links
        await cluster.boot(second)
        assert broken and second.serving
        assert first.node.catalog.members()[second.name].workers == 3

    told(script)


@pytest.mark.parametrize("seed", range(4))
def test_lone_workers_keep_one_catalog_through_power_cuts(seed):
    async def script(cluster):
        machines, random, made = await start_alone(cluster, 3), cluster.random, set()

        async def create(name):
            if (await cluster.request("PUT", f"/{name}")).status == 201:
                made.add(name)

        machines[0].disks.data.sync_seconds = 0.02
        for turn in range(12):
            creating = [asyncio.create_task(create(f"db{turn}-{number}")) for number in range(4)]
            await asyncio.sleep(random.random() * 0.05)
            victims = [machines[0], *random.sample(machines[1:], random.randint(0, 2))]
            for machine in victims:
                machine.crash(power_lost=True)
            await cluster.boot(machines[0])
            machines[0].disks.data.sync_seconds = 0.02
            await asyncio.gather(create(f"db{turn}"), *map(cluster.boot, victims[1:]), *creating)
        await cluster.settle()
        catalogs = [machine.node.catalog.mirror.entries() for machine in machines]
        assert catalogs == [catalogs[0]] * 3
        assert made and made <= set(await cluster.demand("GET", "/_all_dbs"))

    told(script, seed)
