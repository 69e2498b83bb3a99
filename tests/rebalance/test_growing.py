"""A cluster of real processes that grows, is resharded and shrinks while it serves."""

from tests.harness import eventually, ok, refused
from tests.rebalance.traffic import Traffic, fill, holders, jobs, layout

QUICK = {"rebalance": {"delay": 0.3}}


def test_three_nodes_to_five_and_q_from_four_to_ten_to_three_and_a_drain(lab):
    cluster = lab.cluster(3, QUICK)
    one = cluster[0]
    db = cluster.create_db(q=4)
    with Traffic(cluster, db, 2000) as traffic:
        cluster.start(cluster.add_node(start=False), cluster.add_node(start=False))
        traffic.use(cluster)
        cluster.wait_settled()
        assert sorted(holders(db).values()) == [2, 2, 2, 3, 3]
        assert ok(one.http.get("/_cluster/plan")) == {"total": 0, "bytes": 0, "moves": []}

        for q, shares in ((10, [6] * 5), (3, [1, 2, 2, 2, 2])):
            ok(db.post("_reshard", json={"q": q}), 202)
            cluster.wait_settled()
            assert len(layout(db)) == q
            assert sorted(holders(db).values()) == shares

        assert "Drain it first" in refused(one.http.delete("/_cluster/nodes/node2"), 409)
        ok(one.http.post("/_cluster/nodes/node2/drain"), 202)
        cluster.wait_settled()
        assert "node2" not in holders(db)
        assert sorted(holders(db).values()) == [2, 2, 2, 3]
        ok(one.http.delete("/_cluster/nodes/node2"))
    assert {job["state"] for job in jobs(one)["jobs"]} == {"done"}
    assert [node["name"] for node in one.status()["nodes"]] == ["node1", "node3", "node4", "node5"]


def test_one_node_becomes_a_cluster(lab):
    cluster = lab.cluster(1, QUICK)
    db = cluster.create_db(q=3)
    revisions = fill(db, 100)
    cluster.start(cluster.add_node(start=False), cluster.add_node(start=False))
    cluster.wait_settled()
    assert sorted(nodes[0] for nodes in layout(db).values()) == ["node1", "node2", "node3"]
    assert holders(db) == {"node1": 3, "node2": 3, "node3": 3}
    cluster[0].kill()
    cluster.wait_liveness()
    assert db.via(cluster[1]).revisions() == revisions


def test_without_auto_the_operator_previews_the_plan_and_runs_it(lab):
    cluster = lab.cluster(1, {"rebalance": {"auto": False}, "cluster": {"n": 1}})
    one = cluster[0]
    db = cluster.create_db(q=4)
    revisions = fill(db, 200)
    cluster.add_node()
    cluster.wait_settled()
    assert holders(db) == {"node1": 4}

    plan = ok(one.http.get("/_cluster/plan"))
    moves = [move for move in plan["moves"] if move["db"] == db.name]
    assert [(move["type"], *move["to"].values()) for move in moves] == [("move", ["node2"])] * 2
    assert 0 < plan["bytes"] < ok(db.get(""))["sizes"]["active"]

    ok(one.http.post("/_cluster/jobs/pause"))
    ok(one.http.post("/_cluster/rebalance"), 202)
    eventually(lambda: jobs(one)["planned"] == plan["total"])
    assert not one.status()["settled"]
    ok(one.http.post("/_cluster/jobs/resume"))
    cluster.wait_settled()
    assert layout(db).items() >= {item: ["node2"] for move in moves for item in move["to"]}.items()

    ok(db.post("_reshard", json={"n": 2}), 202)
    cluster.wait_settled()
    assert holders(db) == {"node1": 4, "node2": 4}
    ok(db.post("_reshard", json={"n": 1}), 202)
    cluster.wait_settled()
    assert holders(db) == {"node1": 2, "node2": 2}
    assert db.revisions() == revisions

    ok(one.http.post("/_cluster/nodes/node1/drain"), 202)
    assert "last" in refused(one.http.post("/_cluster/nodes/node2/drain"), 409)
    cluster.wait_settled()
    assert holders(db) == {"node2": 4}
    assert db.revisions() == revisions
