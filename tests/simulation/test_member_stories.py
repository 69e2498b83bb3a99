"""Twins that cannot reach their originals, moves, wrong secrets, and what a node answers while it starts."""

import asyncio

from couchring.cluster.keyring import CHANGEOVER_SECONDS, CURRENT, SECRETS
from couchring.cluster.settings import ReadSettings
from couchring.cluster.tables import MEMBERS
from tests.simulation.stories import story


def isolate(cluster, machine, *others):
    names = [each.name for each in others]
    cluster.cut({pair for name in names for pair in ((machine.name, name), (name, machine.name))})


def home_of(member, witness):
    return witness.node.catalog.get(MEMBERS, member.name).host


async def status_of(cluster, machine):
    return (await cluster.request("GET", "/_up", via=machine)).status


@story(3)
async def test_a_twin_that_only_the_other_members_can_tell_of_is_refused(cluster, one, two, three):
    twin, view = cluster.twin_of(one), two.node.peers.view
    isolate(cluster, twin, one)
    await twin.boot()
    assert not twin.serving
    assert (home_of(one, two), two.node.peers.view) == (one.name, view)


@story(3)
async def test_an_original_that_was_cut_off_gives_way_when_it_is_back(cluster, one, two, three):
    twin = cluster.twin_of(one)
    isolate(cluster, one, twin, two, three)
    cluster.etcd.set_unreachable({one.name})
    await twin.boot()
    assert twin.serving and home_of(one, two) == twin.name
    unbroken = two.node.peers.caller(one.name)

    cluster.cut(set())
    await asyncio.sleep(3)
    assert [await status_of(cluster, each) for each in (one, twin)] == [503, 200]
    assert unbroken()
    cluster.etcd.set_unreachable(set())
    await asyncio.sleep(5)
    assert home_of(one, two) == twin.name


@story(3)
async def test_an_original_that_reaches_only_etcd_gives_way_at_once(cluster, one, two, three):
    twin = cluster.twin_of(one)
    isolate(cluster, one, twin, two, three)
    await twin.boot()
    await asyncio.sleep(0.1)
    assert [await status_of(cluster, each) for each in (one, twin)] == [503, 200]


@story(3)
async def test_without_etcd_the_twin_gives_way_when_the_original_is_back(cluster, one, two, three):
    twin = cluster.twin_of(one)
    cluster.etcd.set_unreachable({each.name for each in (one, two, three, twin)})
    isolate(cluster, one, twin, two, three)
    await twin.boot()
    assert twin.serving

    cluster.cut(set())
    await asyncio.sleep(8)
    assert [await status_of(cluster, each) for each in (one, twin)] == [200, 503]
    cluster.etcd.set_unreachable(set())
    await cluster.settle()
    assert home_of(one, two) == one.name


@story(3)
async def test_of_two_that_start_together_the_one_at_home_keeps_the_name(cluster, one, two, three):
    for head_start in (0, 0.01, 0.5, 1.2):
        one.crash()
        twin = cluster.twin_of(one)
        starting = twin.boot()
        await asyncio.sleep(head_start)
        await asyncio.gather(starting, cluster.boot(one))
        assert (one.serving, twin.serving, home_of(one, two)) == (True, False, one.name)
        twin.crash()


@story(3)
async def test_of_two_copies_that_start_together_elsewhere_one_serves(cluster, one, two, three):
    one.crash()
    twins = [cluster.twin_of(one), cluster.twin_of(one)]
    twins[1].name += "2"
    await asyncio.gather(*(twin.boot() for twin in twins))
    await asyncio.sleep(5)
    serving = [twin.name for twin in twins if twin.serving and await status_of(cluster, twin) == 200]
    assert serving == [home_of(one, two)]


@story(3)
async def test_a_node_moves_straight_after_a_power_cut_and_while_etcd_is_down(cluster, one, two, three):
    one.crash(power_lost=True)
    moved = cluster.twin_of(one)
    cluster.etcd.set_unreachable({moved.name})
    await moved.boot()
    await asyncio.sleep(5)
    assert await status_of(cluster, moved) == 200 and two.node.peers.is_up(one.name)
    cluster.etcd.set_unreachable(set())
    await asyncio.sleep(10)
    assert await status_of(cluster, moved) == 200 and home_of(one, two) == moved.name


@story(3)
async def test_a_node_answers_no_peer_before_it_has_the_settings(cluster, one, two, three):
    await cluster.demand("PUT", "/_cluster/config/vendor/before", "1", via=two)
    one.crash()
    await cluster.demand("PUT", "/_cluster/config/vendor/meanwhile", "2", via=two)
    # The start is drawn out by a member that does not answer.
    three.process.freeze()
    peers, answers = two.node.peers, []
    peers.on_link(lambda node: answers.append(peers.send(node, ReadSettings())))
    await cluster.boot(one)
    assert (await answers[0])["vendor"] == {"before": "1", "meanwhile": "2"}


async def stop_as_the_first_release(cluster, *machines):
    """It kept no hash of the secret."""
    await machines[0].process.spawn(machines[0].node.catalog.update(SECRETS, CURRENT, lambda _: None))
    for machine in machines:
        machine.crash()
    assert not any(SECRETS.prefix in key for key in cluster.etcd.pairs)


@story(3)
async def test_with_no_hash_in_the_catalog_most_members_decide_the_secret(cluster, one, two, three):
    await stop_as_the_first_release(cluster, one, two, three)
    one.secret = b"wrong"
    for machine in (one, two, three):
        await cluster.boot(machine)
        await asyncio.sleep(2)
    assert [await status_of(cluster, each) for each in (one, two, three)] == [503, 200, 200]
    assert two.node.catalog.get(SECRETS, CURRENT) is not None


@story(2)
async def test_with_no_hash_in_the_catalog_a_new_node_waits_for_a_member(cluster, one, two):
    await stop_as_the_first_release(cluster, one, two)
    stranger, friend = cluster.twin_of(one), cluster.add()
    stranger.restore(None)
    stranger.member, stranger.secret = "stranger", b"wrong"
    starts = [stranger.boot(), cluster.boot(friend)]
    await asyncio.sleep(10)
    assert not any(start.done() for start in starts)
    await asyncio.gather(cluster.boot(one), *starts)
    assert list(one.node.catalog.members()) == ["n1", "n2", "n3"] and not stranger.serving


@story(1)
async def test_a_node_that_thinks_it_is_the_only_member_does_not_change_the_secret(cluster, one):
    one.crash()
    two = cluster.add()
    await cluster.boot(two)
    one.secret = b"wrong"
    cluster.etcd.set_unreachable({one.name})
    await cluster.boot(one)
    await asyncio.sleep(2)
    cluster.etcd.set_unreachable(set())
    await asyncio.sleep(10)
    assert [await status_of(cluster, each) for each in (one, two)] == [503, 200]


async def restart_with(cluster, machine, secret, previous):
    await machine.shut_down()
    machine.secret, machine.previous_secret = secret, previous
    await cluster.boot(machine)
    await asyncio.sleep(3)


@story(nodes=3)
async def test_a_new_secret_waits_for_every_member_and_for_etcd_and_the_old_one_lapses(
    cluster, one, two, three
):
    salting_key = one.node.keyring.salting_key()
    for old, new in ((b"secret", b"second"), (b"second", b"third")):
        for machine in (one, two):
            await restart_with(cluster, machine, new, old)
        (problem,) = (await cluster.demand("GET", "/_cluster", via=three))["problems"]
        assert problem["kind"] == "secret_change_waiting" and problem["message"].endswith("waits for n3.")
        cluster.etcd.set_unreachable(set(cluster.machines))
        await restart_with(cluster, three, new, old)
        assert [machine.node.keyring.secrets() for machine in (one, two, three)] == [(old, new)] * 3
        cluster.etcd.set_unreachable(set())
        await asyncio.sleep(15)
        assert [machine.node.keyring.secrets() for machine in (one, two, three)] == [(new, old)] * 3
        await asyncio.sleep(CHANGEOVER_SECONDS)
        assert (one.node.keyring.secrets(), one.node.keyring.secrets(600)) == ((new,), (new, old))
        await restart_with(cluster, two, new, b"")
        await cluster.settle()
        assert (await cluster.demand("GET", "/_cluster"))["problems"] == []
        assert {machine.node.keyring.salting_key() for machine in (one, two, three)} == {salting_key}
    three.crash()
    three.secret, three.previous_secret = b"second", b""
    await cluster.boot(three)
    assert (await cluster.request("GET", "/_up", via=three)).status == 503
    assert one.node.peers.up() == ["n2"]
