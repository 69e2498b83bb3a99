"""`kill -9` at each step of a move, a split and a merge.

Starting a node is what costs time, so one kill hits a job of each kind at each step.
"""

import sys
from contextlib import ExitStack

import pytest

from tests.harness import eventually, ok
from tests.rebalance.holding import JOBS, UNDER_WAY, step_for
from tests.rebalance.traffic import Traffic, holders, jobs, without_databases

Q = {"move": (JOBS, JOBS), "split": (JOBS, 2 * JOBS), "merge": (2 * JOBS, JOBS)}
"""Before and after."""
CAP = "/_cluster/config/rebalance/max_documents_per_second"


@pytest.fixture(scope="module")
def holds(tmp_path_factory):
    return tmp_path_factory.mktemp("holds")


@pytest.fixture(scope="module")
def four(module_lab, holds):
    cluster = module_lab.cluster(4, {"rebalance": {"auto": False, "max_jobs": 3 * JOBS}}, start=False)
    for node in cluster:
        node.fork_servers = None
        node.program = [sys.executable, "-m", "tests.rebalance.holding"]
        node.environment["HOLDS"] = str(holds)
    cluster.etcd.start()
    cluster.start()
    cluster.wait_settled()
    return cluster


def drain_only(cluster, drained):
    for node in cluster:
        ok(node.http.delete(f"/_cluster/nodes/{node.name}/drain"))
    ok(drained.http.post(f"/_cluster/nodes/{drained.name}/drain"), 202)


def open_jobs(node):
    """Each with the step at which it is to stand still, if there is one."""
    running = (job for job in jobs(node)["jobs"] if job["state"] == "running")
    return [(job, step_for(int(min(job["from"])[:8], 16))) for job in running]


@pytest.mark.parametrize("roles", [("source", "target"), ("etcd", "owner")], ids="-".join)
def test_jobs_survive_kills_at_every_step(four, holds, roles):
    """The jobs stand still through the first kill, and go on while the second victim is dead."""
    source, other, _, target = without_databases(four)
    drain_only(four, target)
    four.wait_settled()
    dbs = {kind: four.create_db(q=before) for kind, (before, _) in Q.items()}
    everywhere = {(db.name, kind, step) for kind, db in dbs.items() for step in UNDER_WAY}

    def held():
        return {(job["db"], job["type"], step) for job, step in open_jobs(other) if job["step"] == step}

    with ExitStack() as stack:
        clients = [stack.enter_context(Traffic(four, db, 300, len(dbs))) for db in dbs.values()]
        for name in ("steps", "late"):
            (holds / name).touch()
        ok(other.http.post("/_cluster/jobs/pause"))
        drain_only(four, source)
        for kind in ("split", "merge"):
            ok(dbs[kind].post("_reshard", json={"q": Q[kind][1]}), 202)
        ok(other.http.post("/_cluster/jobs/resume"))
        eventually(lambda: held() == everywhere, "a job of each kind at each step")

        # The cap keeps the other jobs in the middle of copying.
        ok(other.http.put(CAP, json="1"))
        (holds / "late").unlink()
        eventually(lambda: any(job["bytes_copied"] for job, step in open_jobs(other) if step is None))
        for role in roles:
            owner = four.named(eventually(lambda: jobs(other)["owner"]))
            victim = {"source": source, "target": target, "owner": owner, "etcd": four.etcd}[role]
            for traffic in clients:
                traffic.doomed.add(victim)
            assert held() == everywhere
            victim.kill()
            if role == roles[-1]:
                (holds / "steps").unlink()
            victim.start()
            four.wait_liveness()
        eventually(lambda: other.http.delete(CAP).is_success, "etcd to take a change")
        four.wait_settled()
    for kind, db in dbs.items():
        assert holders(db) == {node.name: Q[kind][1] for node in four if node is not source}
    names = {db.name for db in dbs.values()}
    assert {job["state"] for job in jobs(other)["jobs"] if job["db"] in names} == {"done"}
