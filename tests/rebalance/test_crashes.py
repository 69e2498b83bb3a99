"""Jobs whose nodes stay dead, or lose their disks."""

from couchring.rebalance.steps import STEPS
from tests.harness import eventually, ok, refused
from tests.rebalance.traffic import Traffic, fill, holders, jobs, without_databases

ORDER = list(STEPS)
SLOW = {"auto": False, "step_delay": 0.2}


def job_at(step, db):
    """The database's job, once it has come as far as that step."""

    def found():
        ours = (job for job in jobs(db.endpoint)["jobs"] if job["db"] == db.name)
        return next((job for job in ours if ORDER.index(job["step"]) >= ORDER.index(step)), None)

    return eventually(found, f"a job to reach {step}")


def test_a_job_rolls_back_when_its_target_stays_down(lab):
    cluster = without_databases(lab.cluster(3, {"rebalance": SLOW | {"patience": 0.5}}))
    db = cluster.create_db(q=1, n=1)
    revisions = fill(db, 100)
    db = db.via(cluster.named(*holders(db)))
    ok(db.endpoint.http.post("/_cluster/jobs/pause"))
    ok(db.endpoint.http.post(f"/_cluster/nodes/{db.endpoint.name}/drain"), 202)
    (first,) = ok(db.endpoint.http.get("/_cluster/plan"))["moves"]
    ((target,),) = first["to"].values()
    ok(db.endpoint.http.post("/_cluster/jobs/resume"))
    job_at("copy", db)
    cluster.named(target).kill()

    (other,) = {node.name for node in cluster} - {target, db.endpoint.name}
    eventually(lambda: holders(db) == {other: 1})
    failed = jobs(db.endpoint)["jobs"][0]
    assert (failed["state"], failed["reason"]) == ("failed", f"Node {target} is down.")
    assert db.revisions() == revisions


def test_a_dead_node_is_removed_and_serves_nothing_stale_when_it_returns(lab):
    cluster = lab.cluster(4, {"rebalance": {"delay": 0.3}})
    one, _, _, dead = cluster
    db = cluster.create_db(q=4)
    lonely = cluster.create_db(q=4, n=1)
    revisions = fill(db, 200)
    dead.kill()
    cluster.wait_liveness()
    revisions |= db.save_all({"_id": f"hinted{n}"} for n in range(20))
    assert one.status()["hints"]
    assert lonely.name in refused(one.http.delete("/_cluster/nodes/node4"), 409)
    lonely.drop()
    ok(one.http.delete("/_cluster/nodes/node4"))
    refused(one.http.delete("/_cluster/nodes/node4"), 404)
    cluster.wait_settled()
    assert holders(db) == {"node1": 4, "node2": 4, "node3": 4}
    assert one.status()["hints"] == 0

    revisions = db.save_all({"_id": name, "_rev": rev} for name, rev in revisions.items())
    dead.start()
    assert db.via(dead).revisions() == revisions
    assert "node4" not in one.sees_up()

    dead.wipe()
    dead.start()
    cluster.wait_settled()
    assert holders(db)["node4"] == 3
    assert db.via(dead).revisions() == revisions


def test_a_node_that_stays_dead_is_replaced_once_there_is_another(lab):
    cluster = lab.cluster(3, {"rebalance": {"delay": 0.3, "replace_after": 3}})
    one, two, three = cluster
    db = cluster.create_db(q=2)
    revisions = fill(db, 100)
    three.kill()
    eventually(lambda: "node3 stays down, but is not replaced" in one.log() + two.log())
    cluster.add_node()
    cluster.wait_settled()
    assert holders(db) == {"node1": 2, "node2": 2, "node4": 2}
    assert db.revisions() == revisions


def test_a_split_is_finished_by_another_owner_and_onto_a_disk_that_was_lost(lab):
    cluster = without_databases(lab.cluster(3, {"rebalance": SLOW}))
    db = cluster.create_db(q=2)
    with Traffic(cluster, db, 300) as traffic:
        ok(db.post("_reshard", json={"q": 3}), 202)
        job_at("catch_up", db)
        owner = cluster.named(eventually(lambda: jobs(db.endpoint)["owner"]))
        db = db.via(next(node for node in cluster if node is not owner))
        traffic.doomed.add(owner)
        owner.wipe()
        eventually(lambda: jobs(db.endpoint)["owner"] not in (None, owner.name), "a new owner")
        owner.start()
        cluster.wait_settled()
    assert holders(db) == {"node1": 3, "node2": 3, "node3": 3}
    assert [job["state"] for job in jobs(owner)["jobs"]] == ["done"]
    for node in cluster:
        if node is not owner:
            node.kill()
    cluster.wait_liveness()
    assert db.via(owner).revisions().items() >= traffic.acknowledged.items()
