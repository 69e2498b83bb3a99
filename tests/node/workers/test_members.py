"""Nodes of several workers in a cluster, as real processes."""

from tests.harness import eventually, ok

SETTINGS = {"rebalance": {"delay": 0}}
DOCS = [{"_id": f"doc{number:03}"} for number in range(100)]


def holders(db):
    return [sorted(nodes) for nodes in ok(db.get("_shards"))["shards"].values()]


def test_a_lone_node_becomes_a_cluster_that_loses_and_drains_whole_nodes(lab):
    first = lab.server(SETTINGS, start=False).use_workers(3).start()
    db = first.create_db(n=2)
    revisions = db.save_all(DOCS)
    eventually(lambda: first.status()["settled"])
    first.stop()

    cluster = lab.cluster(0, SETTINGS, start=False)
    cluster.etcd.start()
    cluster.enrol(first).use_workers(3).start()
    assert db.revisions() == revisions
    one, two = (cluster.add_node(start=False).use_workers(2) for _ in range(2))
    cluster.start()
    cluster.wait_settled()
    assert ok(two.http.get("/_membership"))["all_nodes"] == ["node1", "node2", "single"]
    assert [len(set(nodes)) for nodes in holders(db)] == [2] * 3

    ok(two.http.put("/_node/node1/_config/vendor/note", json="from afar"))
    for _ in range(4):
        with one.client() as client:
            assert ok(client.get("/"))["vendor"]["note"] == "from afar"

    one.kill()
    cluster.wait_liveness()
    assert db.via(two).revisions() == revisions
    cluster.start()

    ok(one.http.post("/_cluster/nodes/single/drain"), 202)
    cluster.wait_settled()
    assert holders(db) == [["node1", "node2"]] * 3
    ok(one.http.delete("/_cluster/nodes/single"))
    first.stop()
    cluster.wait_settled()
    assert [len(node["workers"]) for node in one.status()["nodes"]] == [2, 2]

    two.wipe()
    two.use_workers(1).start()
    cluster.wait_settled()
    assert [len(node["workers"]) for node in one.status()["nodes"]] == [2, 1]
    one.stop()
    assert db.via(two).revisions() == revisions
