"""The calls behind the cluster page: plans that start nothing, and the count of copies."""

from collections import Counter

import pytest

from tests.harness import eventually, ok, refused


def shards_of(db):
    return ok(db.get("_shards"))["shards"]


def test_a_reshard_does_what_its_preview_said(server):
    db = server.create_db(q=2)
    before = shards_of(db)
    plan = ok(server.http.get("/_cluster/plan", params={"db": db.name, "q": 3}))
    assert [move["from"] for move in plan["moves"]] == [before]
    assert shards_of(db) == before

    ok(db.post("_reshard", json={"q": 3}), 202)
    eventually(lambda: server.status()["settled"])
    assert shards_of(db) == plan["moves"][0]["to"]
    db.drop()


def test_the_preview_of_a_drain_empties_the_node_and_changes_nothing(cluster, cluster_db):
    before = shards_of(cluster_db)
    plan = ok(cluster[0].http.get("/_cluster/plan", params={"drain": "node2"}))
    moves = [move for move in plan["moves"] if move["db"] == cluster_db.name]
    after = {span: sorted(nodes) for move in moves for span, nodes in move["to"].items()}
    assert after == {span: ["node1", "node3"] for span in before}
    assert {node["membership"] for node in cluster[0].status()["nodes"]} == {"active"}
    assert shards_of(cluster_db) == before


def test_the_preview_of_a_removal_counts_the_copies_that_no_node_can_take(cluster, cluster_db):
    spared = cluster.create_db(q=3, n=2)
    plan = ok(cluster[0].http.get("/_cluster/plan", params={"remove": "node2"}))
    kinds = Counter((move["db"], move["type"]) for move in plan["moves"] if move["type"] != "lead")
    assert (kinds[cluster_db.name, "drop"], kinds[spared.name, "move"], kinds[spared.name, "drop"]) == (
        8,
        2,
        0,
    )
    assert plan["drops"] >= 8
    assert {node["membership"] for node in cluster[0].status()["nodes"]} == {"active"}
    spared.drop()


@pytest.mark.parametrize(
    ("query", "status"),
    [
        ("drain=nobody", 404),
        ("remove=nobody", 404),
        ("remove=a&drain=a", 400),
        ("db=nothing&q=2", 404),
        ("db=_users", 400),
        ("q=2", 400),
        ("db=_users&q=0", 400),
        ("db=_users&n=x", 400),
        ("db=_users&q=2&drain=a", 400),
    ],
)
def test_a_bad_preview_is_refused(server, query, status):
    refused(server.http.get(f"/_cluster/plan?{query}"), status)


def test_the_count_of_copies_agrees_with_the_shard_maps(cluster, cluster_db):
    cluster.wait_settled()
    names = ok(cluster[0].http.get("/_all_dbs"))
    shards = [nodes for name in names for nodes in shards_of(cluster[0].db(name)).values()]
    copies, leads = Counter(node for nodes in shards for node in nodes), Counter(each[0] for each in shards)
    assert ok(cluster[1].http.get("/_cluster/copies")) == {
        "databases": len(names),
        "shards": len(shards),
        "unavailable": 0,
        "nodes": {node: {"copies": copies[node], "leads": leads[node]} for node in copies},
    }
