import zlib
from collections import Counter

from hypothesis import given, settings
from hypothesis import strategies as st

from couchring.partition.placement import place
from couchring.partition.ring import RING_SIZE, cut, even_ranges, hash_of, range_name

seeded = settings(derandomize=True, deadline=None, database=None)


def test_ten_shards_put_an_id_where_couchdb_does():
    (span,) = [span for span in even_ranges(10) if span[0] <= hash_of("doc_id") <= span[1]]
    assert range_name(span) == "7ffffffd-99999995"


@seeded
@given(st.text(min_size=1))
def test_the_hash_is_crc32_of_the_utf8(doc_id):
    assert hash_of(doc_id) == zlib.crc32(doc_id.encode())


def test_a_partition_hashes_as_its_key_but_a_design_document_as_itself():
    assert hash_of("shop:1", True) == hash_of("shop:2:3", True) == hash_of("shop")
    assert hash_of("_design/a:b", True) == hash_of("_design/a:b")


def test_every_q_covers_the_ring():
    for q in range(1, 257):
        ranges = even_ranges(q)
        assert [begin for begin, _ in ranges] + [RING_SIZE] == [0] + [end + 1 for _, end in ranges]


def test_cut_splits_at_the_edges_inside_only():
    assert cut((10, 50), [(0, 19), (30, 39), (50, 99)]) == [(10, 19), (20, 29), (30, 39), (40, 49), (50, 50)]


@seeded
@given(st.integers(1, 40), st.integers(1, 5), st.integers(1, 12), st.integers(0, 99))
def test_placement_is_even_and_never_doubles_up(q, n, nodes, turn):
    zones = {f"n{i}": "" for i in range(nodes)}
    shards = place(q, n, zones, turn)
    assert all(len({copy.node for copy in shard.copies}) == min(n, nodes) for shard in shards)
    ids = [copy.id for shard in shards for copy in shard.copies]
    assert len(set(ids)) == len(ids)
    held = Counter(copy.node for shard in shards for copy in shard.copies)
    led = Counter(shard.copies[0].node for shard in shards)
    assert max(held.values()) - min(held[node] for node in zones) <= 1
    assert max(led.values()) - min(led[node] for node in zones) <= 2


def test_three_nodes_share_the_leads_evenly():
    led = Counter(shard.copies[0].node for shard in place(9, 3, dict.fromkeys("abc", ""), 0))
    assert led == {"a": 3, "b": 3, "c": 3}


def test_copies_go_to_different_zones():
    zones = {"a1": "a", "a2": "a", "a3": "a", "b1": "b", "c1": "c"}
    for shard in place(8, 3, zones, 1):
        assert sorted(zones[copy.node] for copy in shard.copies) == ["a", "b", "c"]
