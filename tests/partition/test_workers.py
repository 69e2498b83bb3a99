from collections import Counter
from itertools import combinations
from random import Random

import pytest

from couchring.partition.placement import place
from couchring.partition.workers import is_majority, nodes_of, worker_name


def workers(sizes):
    return [worker_name(f"n{at}", number) for at, size in enumerate(sizes) for number in range(1, size + 1)]


@pytest.mark.parametrize("sizes", [(1, 1, 1), (4,), (2, 2), (4, 1, 1), (2, 3, 2)])
def test_any_two_majorities_have_a_worker_in_common(sizes):
    names = workers(sizes)
    groups = (set(group) for count in range(len(names) + 1) for group in combinations(names, count))
    majorities = [group for group in groups if is_majority(group, names)]
    assert set(names) in majorities
    assert all(2 * len(nodes_of(group)) > len(sizes) for group in majorities)
    assert all(one & other for one, other in combinations(majorities, 2))


def test_a_new_database_has_no_two_copies_on_one_node():
    random = Random(0)
    for _ in range(200):
        sizes, n = [random.randint(1, 5) for _ in range(random.randint(1, 5))], random.randint(1, 4)
        zones = {name: name[:2] * random.randint(0, 1) for name in workers(sizes)}
        for shard in place(random.randint(1, 12), n, zones, random.getrandbits(16)):
            assert (
                len(nodes_of(copy.node for copy in shard.copies)) == len(shard.copies) == min(n, len(sizes))
            )


@pytest.mark.parametrize("nodes", [1, 3])
def test_as_many_shards_as_workers_give_each_one_copy(nodes):
    names = workers([8] * nodes)
    held = Counter(copy.node for shard in place(8, 3, dict.fromkeys(names, ""), 5) for copy in shard.copies)
    assert held == dict.fromkeys(names, 1)
