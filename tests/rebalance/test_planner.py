"""The planner, on random clusters and on a few that can be checked by eye."""

import random
from collections import Counter
from itertools import count, pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from couchring.config.core import MAX_Q
from couchring.partition.placement import place
from couchring.partition.ring import RING_SIZE, even_ranges
from couchring.partition.shardmap import Copy, Database, Shard
from couchring.partition.workers import node_of, worker_name
from couchring.rebalance.planning import planner
from couchring.rebalance.planning.model import Host, PlannedShard, Policy, Subject
from couchring.rebalance.planning.sizing import SizedRange, recut

MB = 1 << 20
POLICY = Policy(min_split_bytes=100 * MB, max_shard_bytes=1000 * MB)
seeded = settings(derandomize=True, deadline=None, max_examples=80, database=None)
seeds = st.integers(0, 2**32).map(random.Random)


def hosts_of(nodes, zones=1):
    return {f"n{i:03}": Host(zone=f"z{i % zones}") for i in range(nodes)}


def database(name, shards, n, size=1000, goal="resize"):
    db = Database(
        name=name,
        id=name,
        created=0,
        q=len(shards),
        n=n,
        map_id=1,
        next_copy_id=1,
        shards=shards,
        security={},
    )
    return Subject(db, (size,) * len(shards), goal)


def placed(hosts, q, n=3, size=1000, name="db"):
    return database(name, place(q, n, {node: host.zone for node, host in hosts.items()}, 0), n, size)


def scattered(rng, name, nodes, q, n, size=1000):
    """Copies thrown at the nodes with no regard for evenness or zones."""
    ids = count(1)
    shards = tuple(
        Shard(*span, tuple(Copy(next(ids), node) for node in rng.sample(nodes, min(n, len(nodes)))))
        for span in even_ranges(q)
    )
    return database(name, shards, n, size)


def plan(hosts, subjects):
    steps = planner.plan(hosts, subjects, POLICY)
    try:
        while True:
            next(steps)
    except StopIteration as finished:
        return finished.value


def carry_out(subjects, changes):
    layouts = {each.db.name: {PlannedShard.of(shard) for shard in each.db.shards} for each in subjects}
    for change in changes:
        assert layouts[change.db] >= set(change.old)
        layouts[change.db] -= set(change.old)
        layouts[change.db] |= set(change.new)
    return [with_layout(each, sorted(layouts[each.db.name], key=lambda t: t.begin)) for each in subjects]


def with_layout(subject, targets):
    shards = tuple(Shard(t.begin, t.end, tuple(Copy(0, node) for node in t.nodes)) for t in targets)
    ranges = [shard.range for shard in shards]
    sizes = subject.sizes
    if ranges != [shard.range for shard in subject.db.shards]:
        pieces = [
            SizedRange(*shard.range, size) for shard, size in zip(subject.db.shards, sizes, strict=True)
        ]
        sizes = tuple(piece.size for piece in recut(pieces, ranges))
    return Subject(replace(subject.db, shards=shards), sizes, subject.goal)


def settle(hosts, subjects):
    """Carry out one plan, and check what must hold after any."""
    after = carry_out(subjects, plan(hosts, subjects))
    for each in after:
        shards = each.db.shards
        assert (shards[0].begin, shards[-1].end) == (0, RING_SIZE - 1)
        assert all(left.end + 1 == right.begin <= right.end for left, right in pairwise(shards))
        assert all(0 < len(nodes_of(shard)) == len(shard.copies) for shard in shards)
        assert len(shards) <= MAX_Q
    assert plan(hosts, after) == []
    return after


def nodes_of(shard):
    return {copy.node for copy in shard.copies}


def shards_of(subjects):
    return [shard for each in subjects for shard in each.db.shards]


def copies(subjects):
    return Counter(copy.node for shard in shards_of(subjects) for copy in shard.copies)


def leads(subjects):
    return Counter(shard.copies[0].node for shard in shards_of(subjects))


def gap(counts, nodes):
    return max(counts[node] for node in nodes) - min(counts[node] for node in nodes)


def random_databases(rng, nodes, n=None, sizes=(1000,)):
    return [
        scattered(
            rng,
            f"db{i}",
            rng.sample(nodes, rng.randint(1, len(nodes))),
            rng.choice([1, 2, 3, 8, 21]),
            n or rng.randint(1, 5),
            rng.choice(sizes),
        )
        for i in range(rng.randint(1, 8))
    ]


@seeded
@given(seeds)
def test_copies_and_leads_end_within_one_of_even(rng):
    hosts = hosts_of(rng.randint(1, 14))
    after = settle(hosts, random_databases(rng, list(hosts)))
    assert gap(copies(after), hosts) <= 1
    for each in after:
        assert {len(shard.copies) for shard in each.db.shards} == {min(each.db.n, len(hosts))}
        assert gap(copies([each]), hosts) <= 1
        assert gap(leads([each]), hosts) <= 1


@seeded
@given(seeds)
def test_leads_of_all_databases_together_end_even(rng):
    hosts = hosts_of(rng.randint(1, 14))
    assert gap(leads(settle(hosts, random_databases(rng, list(hosts), n=3))), hosts) <= 2


@seeded
@given(seeds)
def test_copies_use_every_zone_they_can_and_are_even_within_each(rng):
    hosts = {f"n{i}": Host(zone=f"z{rng.randrange(5)}") for i in range(rng.randint(2, 14))}
    after = settle(hosts, random_databases(rng, list(hosts)))
    for shard in shards_of(after):
        used = Counter(hosts[node].zone for node in nodes_of(shard))
        assert all(
            used[hosts[free].zone] >= max(used.values()) - 1 for free in hosts.keys() - nodes_of(shard)
        )
    for zone in {host.zone for host in hosts.values()}:
        assert gap(copies(after), [node for node in hosts if hosts[node].zone == zone]) <= 1


@seeded
@given(seeds)
def test_a_database_is_even_across_zones_of_one_size(rng):
    zones = rng.randint(2, 5)
    hosts = hosts_of(zones * rng.randint(1, 4), zones)
    for each in settle(hosts, random_databases(rng, list(hosts))):
        assert gap(copies([each]), hosts) <= 1


@seeded
@given(seeds)
def test_no_mix_of_sizes_and_failures_loses_a_copy_that_matters(rng):
    states = ["active"] * 4 + ["draining", "removed"]
    hosts = {
        f"n{i}": Host(f"z{rng.randrange(3)}", rng.choice(states), rng.random() < 0.85)
        for i in range(rng.randint(1, 10))
    }
    before = random_databases(rng, list(hosts), sizes=(0, 30 * MB, 300 * MB, 3000 * MB))
    for change in plan(hosts, before):
        old = {node for shard in change.old for node in shard.nodes}
        assert all(any(hosts[node].readable for node in shard.nodes) for shard in change.old + change.new)
        for shard in change.new:
            assert all(hosts[node].takes_copies for node in set(shard.nodes) - old)
            assert all(node in shard.nodes for node in old if hosts[node].absent)
            assert all(hosts[node].state != "removed" for node in shard.nodes)
    assert all(len(each.db.shards) >= each.db.q for each in settle(hosts, before))


@seeded
@given(st.integers(3, 12), st.integers(1, 64), st.integers(1, 3))
def test_a_node_that_joins_is_sent_its_share_and_nothing_else_moves(nodes, q, n):
    before = settle(hosts_of(nodes), [placed(hosts_of(nodes), q, n)])
    changes = plan(hosts_of(nodes + 1), before)
    assert sum(change.bytes for change in changes) == 1000 * (q * n // (nodes + 1))


@seeded
@given(st.integers(4, 12), st.integers(1, 64))
def test_a_drain_empties_the_node(nodes, q):
    hosts = hosts_of(nodes)
    before = [replace(placed(hosts, q), goal="evacuate")]
    hosts["n001"] = Host("z0", "draining")
    assert sum(change.bytes for change in plan(hosts, before)) == 1000 * copies(before)["n001"]
    after = copies(settle(hosts, before))
    assert (after["n001"], after.total()) == (0, 3 * q)


@seeded
@given(st.integers(1, 40), st.integers(1, 40), st.integers(1, 7))
def test_any_q_becomes_any_other(old, new, nodes):
    hosts = hosts_of(nodes)
    subject = placed(hosts, old)
    after = settle(hosts, [Subject(replace(subject.db, q=new), subject.sizes, "recut")])
    assert [shard.range for shard in shards_of(after)] == even_ranges(new)
    assert gap(copies(after), hosts) <= 1


@pytest.mark.parametrize(
    ("databases", "q", "zones"), [(40, 250, 1), (40, 250, 4), (5000, 2, 1), (400, 25, 5)]
)
def test_200_nodes_and_10000_shards(databases, q, zones):
    rng = random.Random(q)
    hosts = hosts_of(200, zones)
    old_nodes = list(hosts)[:180]
    after = settle(hosts, [scattered(rng, f"db{i}", old_nodes, q, 3) for i in range(databases)])
    assert gap(copies(after), hosts) <= 1
    assert gap(leads(after), hosts) <= 1


def test_the_smallest_shards_are_the_ones_to_move():
    subject = replace(placed(hosts_of(1), 4, n=1), sizes=(900, 100, 800, 200))
    assert sorted(change.bytes for change in plan(hosts_of(2), [subject])) == [100, 200]


def test_empty_databases_do_not_stand_in_for_large_ones():
    one = hosts_of(1)
    large = [placed(one, 1, 1, 90 * MB, f"large{i}") for i in range(4)]
    empty = [placed(one, 1, 1, 0, f"empty{i}") for i in range(20)]
    assert copies(settle(hosts_of(2), large + empty)[:4]) == {"n000": 2, "n001": 2}


def test_one_node_becomes_a_cluster():
    changes = plan(hosts_of(3), [placed(hosts_of(1), 3)])
    assert [(change.kind, change.bytes) for change in changes] == [("copy", 2000)] * 3


def test_lost_copies_are_restored_first():
    hosts = hosts_of(6)
    subject = placed(hosts, 12)
    hosts = hosts_of(9) | {"n005": Host("z0", "removed", up=False)}
    restores = ["n005" in change.old[0].nodes for change in plan(hosts, [subject])]
    assert restores == [True] * 6 + [False] * (len(restores) - 6)
    assert len(restores) > 6


def test_the_last_node_keeps_its_copies_though_it_drains():
    assert plan({"n000": Host(state="draining")}, [placed(hosts_of(1), 2)]) == []


def test_shards_split_as_the_cluster_grows_and_merge_back_as_it_shrinks():
    small = [placed(hosts_of(3), 2, size=400 * MB)]
    assert plan(hosts_of(3), small) == []
    grown = settle(hosts_of(6), small)
    assert grown[0].sizes == (100 * MB,) * 8
    leaving = {node: Host("z0", "draining") for node in list(hosts_of(6))[3:]}
    shrunk = settle(hosts_of(3) | leaving, grown)
    assert [shard.range for shard in shards_of(shrunk)] == even_ranges(2)


def test_a_split_is_not_undone_when_the_data_shrinks_a_little():
    hosts = hosts_of(1)
    (split,) = settle(hosts, [placed(hosts, 1, size=1001 * MB)])
    assert len(split.sizes) == 2
    assert plan(hosts, [replace(split, sizes=(300 * MB, 300 * MB))]) == []


def test_one_huge_partition_is_not_split_for_ever():
    hosts = hosts_of(1)
    subject = placed(hosts, 1, size=1500 * MB)
    for _ in range(3):
        (subject,) = settle(hosts, [subject])
        subject = replace(subject, sizes=(1500 * MB,) + (0,) * (len(subject.sizes) - 1))
    assert "split" not in [change.kind for change in plan(hosts, [subject])]


def workers_of(sizes, zones=1):
    return {
        worker_name(f"n{at}", number): Host(zone=f"z{at % zones}")
        for at, size in enumerate(sizes)
        for number in range(1, size + 1)
    }


@seeded
@given(seeds)
def test_no_plan_leaves_two_copies_on_the_workers_of_one_node(rng):
    hosts = workers_of([rng.randint(1, 4) for _ in range(rng.randint(1, 5))], rng.randint(1, 3))
    # As a release that knows no workers would place them.
    subjects = [scattered(rng, f"db{i}", list(hosts), rng.randint(1, 9), rng.randint(1, 4)) for i in range(3)]
    for name in rng.sample(sorted(hosts.keys() - {"n0"}), rng.randint(0, len(hosts) // 2)):
        hosts[name] = replace(hosts[name], state="draining")
    staying = {name for name, host in hosts.items() if host.state == "active"}
    for each in settle(hosts, subjects):
        wanted = min(each.db.n, len(set(map(node_of, staying))))
        for shard in each.db.shards:
            assert nodes_of(shard) <= staying
            assert len(set(map(node_of, nodes_of(shard)))) == len(shard.copies) == wanted


@pytest.mark.parametrize("nodes", [1, 3])
def test_new_workers_get_an_even_share(nodes):
    after = settle(workers_of([4] * nodes), [placed(workers_of([1] * nodes), 12)])
    assert sorted(copies(after).values()) == [3] * 4 * nodes
