"""The commands never report work as done that is not."""

from concurrent.futures import ThreadPoolExecutor

from tests.cli.commands import couchring
from tests.harness import eventually, ok


def test_work_that_is_cancelled_or_waits_is_no_success(lab):
    settings = {"rebalance": {"auto": False, "max_documents_per_second": 10}, "cluster": {"n": 2, "q": 1}}
    cluster = lab.cluster(3, settings=settings)
    one, _, three = cluster
    url, db = one.admin_url, one.create_db(q=1, n=2)
    db.save_all({} for _ in range(1000))
    (holder, _), *_ = ok(db.get("_shards"))["shards"].values()

    def jobs():
        return [job for job in ok(one.http.get("/_cluster/jobs"))["jobs"] if job["db"] == db.name]

    with ThreadPoolExecutor() as pool:
        draining = pool.submit(couchring, "drain", url, holder)
        (job,) = eventually(jobs, "a job")
        assert f"goes on without the rest of {db.name}" in couchring("jobs", url, "cancel", job["id"]).text
        assert f"{holder} still holds 1 copy" in draining.result().complaint()
    status = couchring("status", url)
    assert "settled, but not healthy" in status.text
    assert f"The drain of {holder} has not moved the copies of these databases: {db.name}." in status.text
    assert status.status == 1
    couchring("drain", url, holder, "--cancel")

    empty = one.create_db(q=1, n=3)
    assert "N=4 waits for 1 more node" in couchring("reshard", empty.admin_url, "--n", 4).complaint()
    three.kill()
    eventually(lambda: three.name not in one.sees_up(), "node3 to be missed")
    assert (
        "waits for what is down: node3" in couchring("reshard", empty.admin_url, "--q", 2, "--dry-run").text
    )
    assert "waits for node3" in couchring("reshard", empty.admin_url, "--q", 2).complaint()
    (request,) = couchring("jobs", url, "--json").json()["requests"]
    assert f"reshard {empty.name} Q=2" in couchring("jobs", url).text
    assert (
        f"The reshard of {empty.name} is called off" in couchring("jobs", url, "cancel", request["id"]).text
    )
