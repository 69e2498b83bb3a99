"""`_auto_purge` keeps a tombstone for as long as any replication job still needs it."""

import uuid

import pytest

from tests.harness import ADMIN, eventually, free_port, ok

QUICK = {
    "min_backoff_penalty_sec": 0.1,
    "max_backoff_penalty_sec": 0.3,
    "checkpoint_interval": 50,
    "retries_per_request": 0,
}
NOWHERE = f"http://127.0.0.1:{free_port()}/nowhere"


@pytest.fixture(scope="module")
def trio(module_lab):
    return module_lab.cluster(3, settings={"replicator": QUICK})


@pytest.fixture
def jobs(trio):
    db = trio.create_db(f"x{uuid.uuid4().hex}/_replicator", q=1)
    yield db
    db.drop()


def delete_due(db):
    """Leave one tombstone that is due at once."""
    ok(db.put("_auto_purge", json={"deleted_document_ttl": 0}), 201)
    ok(db.delete("a", params={"rev": db.revisions()["a"]}))


def with_document(endpoint, name=None):
    db = endpoint.create_db(name, q=2)
    db.save({"_id": "a"})
    return db


def holds(node, db):
    problems = ok(node.http.get("/_cluster"))["problems"]
    return [
        each["message"]
        for each in problems
        if (each["kind"], each["subject"]) == ("tombstones_held", db.name)
    ]


def wait_held(node, db, cause):
    eventually(lambda: any(cause in message for message in holds(node, db)), "the hold to be reported")
    assert ok(db.get(""))["doc_del_count"] == 1


def wait_gone(node, db):
    eventually(lambda: ok(db.get(""))["doc_del_count"] == 0, "the tombstone to go")
    eventually(lambda: not holds(node, db), "the report to end")


def test_a_deletion_reaches_a_target_that_was_down(trio, jobs, db, relay):
    source = with_document(trio, f"odd/name+{uuid.uuid4().hex}")
    alias = source.admin_url.replace("127.0.0.1", "localhost")
    jobs.save({"_id": "push", "source": alias, "target": relay.url(db), "continuous": True})
    eventually(lambda: "a" in db.revisions(), "the document to arrive")
    relay.meddle = lambda *_: (503, b"")
    delete_due(source)
    wait_held(trio[0], source, f"'push' in {jobs.name}: it keeps failing")
    relay.meddle = lambda *_: None
    wait_gone(trio[0], source)
    assert ok(db.get(""))["doc_del_count"] == 1


def test_a_request_holds_until_it_is_cancelled(trio):
    source = with_document(trio)
    request = {"source": source.name, "target": NOWHERE, "continuous": True}
    job_id = ok(trio[0].http.post("/_replicate", json=request), 202)["_local_id"]
    delete_due(source)
    wait_held(trio[1], source, job_id)
    ok(trio[1].http.post("/_replicate", json=request | {"cancel": True}))
    wait_gone(trio[0], source)


def test_a_job_that_never_reached_its_source_holds_through_a_restart(trio, jobs):
    source = with_document(trio)
    address = NOWHERE.replace("nowhere", f"behind/a/proxy/{source.name}")
    rev = jobs.save({"_id": "once", "source": address, "target": NOWHERE})
    trio[2].kill()
    delete_due(source)
    trio[2].start()
    wait_held(trio[0], source, "'once'")
    ok(jobs.delete("once", params={"rev": rev}))
    wait_gone(trio[0], source)


def test_a_proxy_that_renames_the_source_hides_nothing(trio, jobs, relay):
    source = with_document(trio)

    def rename(method, path, body):
        real = source.get("")
        return 200, real.content, {"x-couchring-cluster": real.headers["x-couchring-cluster"]}

    relay.meddle = rename
    jobs.save({"_id": "alias", "source": f"http://127.0.0.1:{relay.server_port}/alias", "target": NOWHERE})
    eventually(lambda: len(relay.seen) > 1, "the job to have opened its source")
    delete_due(source)
    wait_held(trio[0], source, "'alias'")


@pytest.mark.parametrize("kind", ["couchring", "couchdb"])
def test_a_database_of_the_same_name_elsewhere_holds_nothing(trio, jobs, db, relay, kind):
    local = with_document(trio, db.name)
    relay.meddle = lambda *_: (200, b'{"update_seq": "1-g1AAAABxe"}')
    address = db.admin_url if kind == "couchring" else relay.url(db)
    jobs.save({"_id": "pull", "source": address, "target": NOWHERE, "continuous": True})
    delete_due(local)
    wait_gone(trio[0], local)


def test_a_job_that_waits_for_a_place_holds(lab):
    node = lab.server({"replicator": QUICK | {"max_jobs": 1, "max_churn": 0}})
    jobs, source, other, target = node.create_db("x/_replicator"), *(with_document(node) for _ in range(3))
    job = {"target": target.admin_url, "continuous": True}
    rev = jobs.save({"_id": "first", "source": other.admin_url} | job)
    eventually(lambda: ok(node.http.get("/_active_tasks")), "the first job to run")
    jobs.save({"_id": "second", "source": source.admin_url, "use_checkpoints": False} | job)
    delete_due(source)
    wait_held(node, source, "max_jobs")
    assert ADMIN[1] not in holds(node, source)[0]
    ok(jobs.delete("first", params={"rev": rev}))
    wait_gone(node, source)
    assert not target.revisions()
