import asyncio
from unittest.mock import patch

from couchring.cluster.etcd.backend import PROBE_SECONDS
from tests.simulation.stories import story


@story(nodes=3)
async def test_a_change_that_reached_etcd_twice_is_known_everywhere(cluster, one, two, three):
    cluster.etcd.set_unreachable({two.name})
    cluster.etcd.repeats = 1
    await cluster.demand("PUT", "/new", via=one)
    assert (await cluster.request("GET", "/new/_security", via=two)).status == 200


@story(nodes=3)
async def test_a_node_that_missed_the_refilling_of_etcd_loses_no_change(cluster, one, two, three):
    """Two fillings of an empty etcd give the head the same revision."""

    async def empty_behind(unaware):
        cluster.etcd.hangs = True
        cluster.etcd.set_unreachable(unaware)
        cluster.etcd.empty()
        await asyncio.sleep(0.5)
        cluster.etcd.set_unreachable(set())

    await empty_behind({one.name, three.name})
    await asyncio.sleep(2 * PROBE_SECONDS)
    await empty_behind({one.name, three.name})
    made = await cluster.request("PUT", "/new", via=one)
    await cluster.settle()
    assert made.status == 201
    assert (await cluster.request("GET", "/new", via=two)).status == 200


@story(nodes=3)
async def test_etcd_is_refilled_by_nodes_that_return_in_the_worst_order(cluster, *machines):
    """Each knows of a database that those before it do not."""
    for machine in machines:
        await cluster.demand("PUT", f"/known-to-{machine.name}", via=machine)
        await cluster.demand("PUT", f"/known-to-{machine.name}/doc", {}, via=machine)
        machine.crash()
    cluster.etcd.empty()
    for machine in machines:
        await cluster.boot(machine)
        await cluster.demand("PUT", f"/made-by-{machine.name}", via=machine)
    await cluster.settle()
    for machine in machines:
        assert (await cluster.request("GET", f"/known-to-{machine.name}/doc")).status == 200
        assert (await cluster.request("GET", f"/made-by-{machine.name}")).status == 200


def emptying_after(cluster, machine, ending):
    """etcd is emptied as soon as it has taken that node's next change of a key with this ending."""
    etcd = machine.node.catalog.backend._etcd
    transact = etcd.transact

    async def then_empty(unchanged, changes, lease=0):
        revision = await transact(unchanged, changes, lease)
        if revision and any(pair.key.endswith(ending) for pair in changes):
            etcd.transact = transact
            cluster.etcd.empty()
        return revision

    return patch.object(etcd, "transact", then_empty)


@story(nodes=1)
async def test_etcd_is_emptied_again_in_the_middle_of_its_refilling(cluster, one):
    await cluster.demand("PUT", "/kept")
    with emptying_after(cluster, one, "/kept"):
        cluster.etcd.empty()
        await asyncio.sleep(2 * PROBE_SECONDS)
    await cluster.demand("PUT", "/new")


@story(nodes=3)
async def test_a_change_that_etcd_lost_before_any_node_heard_of_it_is_made_again(cluster, one, two, _three):
    await cluster.demand("PUT", "/doomed")
    with patch("couchring.cluster.mirror.Mirror.apply"), emptying_after(cluster, one, "/doomed"):
        deleting = asyncio.create_task(cluster.demand("DELETE", "/doomed", via=one))
        await asyncio.sleep(0.02)
    await deleting
    assert (await cluster.request("GET", "/doomed", via=two)).status == 404


@story(nodes=3)
async def test_a_node_that_returns_is_linked_to_a_newer_member_before_it_serves(cluster, one, *_):
    one.crash()
    newer = cluster.add()
    await cluster.boot(newer)
    await cluster.boot(one)
    assert newer.name in one.node.peers.up()


@story(nodes=3)
async def test_a_change_waits_for_a_node_that_knows_more_than_the_refilled_etcd(cluster, one, two, three):
    for machine in (two, three):
        machine.crash()
    await cluster.demand("PUT", "/known-to-one", via=one)
    one.crash()
    cluster.etcd.empty()
    await cluster.boot(two)
    cluster.etcd.set_unreachable({one.name})
    await cluster.boot(one)
    cluster.loop.call_later(1, cluster.etcd.set_unreachable, set())
    await cluster.demand("PUT", "/new", via=two)
    assert (await cluster.request("GET", "/new/_security", via=one)).status == 200
