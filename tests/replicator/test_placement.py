from collections import Counter

import pytest

from couchring.replicator.placement import runner
from tests.harness import eventually, ok


def test_jobs_spread_evenly_and_only_a_lost_nodes_jobs_move():
    before = {key: runner(key, ["a", "b", "c"]) for key in map(str, range(900))}
    assert min(Counter(before.values()).values()) > 250
    assert all(node in ("b", runner(key, ["a", "c"])) for key, node in before.items())


@pytest.fixture(scope="module")
def cluster(module_lab):
    """In place of the shared one, as these tests kill its nodes."""
    return module_lab.cluster(3)


def test_a_waiting_clients_job_moves_when_its_node_dies(cluster, source, target, relay):
    body = {"source": source.admin_url, "target": relay.url(target)}
    jobs = []
    relay.meddle = lambda *_: jobs.extend(ok(cluster[0].http.get("/_scheduler/jobs"))["jobs"])
    ok(cluster[0].http.post("/_replicate", json=body))
    victim = cluster.named(jobs[0]["node"])

    source.save({"_id": "a"})
    relay.meddle = lambda _, path, __: victim.kill() if "_revs_diff" in path and victim.running else None
    ok(next(node for node in cluster if node is not victim).http.post("/_replicate", json=body))
    assert (victim.running, list(target.revisions())) == (False, ["a"])
    cluster.start(victim)
    cluster.wait_settled()


def test_jobs_move_when_their_node_dies_with_etcd_down(cluster, source, target):
    body = {"source": source.admin_url, "target": target.admin_url, "continuous": True}

    def runners():
        jobs = ok(cluster.live()[0].http.get("/_scheduler/jobs"))["jobs"]
        return sorted((job["doc_id"] or "request", job["node"]) for job in jobs)

    def assert_copied(*ids):
        source.save_all({"_id": doc_id} for doc_id in ids)
        eventually(lambda: set(ids) <= target.revisions().keys(), f"{ids} to be copied")

    cluster.create_db("jobs/_replicator").save(body | {"_id": "document", "selector": {"_id": {"$lt": "e"}}})
    request = body | {"selector": {"_id": {"$gt": "e"}}}
    ok(cluster[0].http.post("/_replicate", json=request), 202)
    assert_copied("document-0", "request-0")
    cluster.etcd.kill()

    for kind in ("document", "request"):
        eventually(lambda: [name for name, _ in runners()] == ["document", "request"], "each job on one node")
        victim = cluster.named(dict(runners())[kind])
        victim.kill()
        assert_copied(f"document-{kind}", f"request-{kind}")
        cluster.start(victim)

    # A node that missed the cancellation learns of it, and does not bring the job back.
    eventually(lambda: len(runners()) == 2)
    sleeper = cluster.named(dict(runners())["request"])
    sleeper.pause()
    cluster.wait_liveness()
    ok(cluster.live()[0].http.post("/_replicate", json=request | {"cancel": True}))
    sleeper.resume()
    cluster.wait_liveness()
    eventually(lambda: [name for name, _ in runners()] == ["document"], "the request's job to end")
    cluster.etcd.start()
