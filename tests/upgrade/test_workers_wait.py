"""Workers in a cluster that still has a node of the first release."""

from tests.harness import eventually
from tests.harness.releases import RELEASES


def test_new_workers_wait_for_the_last_old_node_and_shut_the_old_release_out(lab):
    old = next(iter(RELEASES))
    cluster = lab.cluster(2, release=old)
    first, last = cluster
    db = first.create_db(q=2)
    revisions = db.save_all({"_id": name} for name in "abcdefgh")
    first.stop()
    cluster.start(first.use_release(None).use_workers(2))
    assert [problem["kind"] for problem in first.status()["problems"] if last.name in problem["message"]] == [
        "workers_wait"
    ]
    assert list(first.worker_pids()) == [1]
    last.stop()
    cluster.start(last.use_release(None))
    eventually(lambda: list(first.worker_pids()) == [1, 2], "the second worker")
    cluster.wait_settled()
    assert db.revisions() == revisions
    first.stop()
    del first.flags["--workers"]
    assert "format 2" in first.use_release(old).fails_to_start()
