"""Replicator databases and `_scheduler/docs`, on a node whose pauses are short."""

import uuid

import pytest

from tests.harness import ADMIN, eventually, ok, refused

QUICK = {
    "min_backoff_penalty_sec": 0.05,
    "max_backoff_penalty_sec": 0.2,
    "interval": 100,
    "health_threshold": 0.1,
}


@pytest.fixture(scope="module")
def node(module_lab):
    return module_lab.server({"replicator": QUICK})


@pytest.fixture
def jobs(node):
    db = node.create_db(f"x{uuid.uuid4().hex}/_replicator")
    yield db
    node.http.delete(db.path)


@pytest.fixture
def setting(node):
    changed = []

    def change(key, value):
        changed.append(f"/_node/_local/_config/replicator/{key}")
        ok(node.http.put(changed[-1], json=value))

    yield change
    for path in set(changed):
        ok(node.http.delete(path))


def job(doc_id, source, target, **fields):
    return {"_id": doc_id, "source": source.admin_url, "target": target.admin_url} | fields


def status(jobs, doc_id):
    return ok(jobs.endpoint.http.get(f"/_scheduler/docs/{jobs.name}/{doc_id}"))


def in_state(jobs, doc_id, state):
    return eventually(lambda: (row := status(jobs, doc_id))["state"] == state and row, f"{doc_id} {state}")


def job_ids(jobs):
    rows = ok(jobs.endpoint.http.get("/_scheduler/jobs"))["jobs"]
    return sorted(row["doc_id"] for row in rows if row["database"] == jobs.name)


def test_a_completed_job_is_written_back_and_not_run_again(node, jobs, source, target):
    source.save({"_id": "a"})
    note = {"n": {"content_type": "a/b", "data": "aGk="}}
    jobs.save(job("j", source, target, mine=1, _attachments=note))
    assert in_state(jobs, "j", "completed")["info"]["docs_written"] == 1
    doc = ok(jobs.get("j"))
    assert (doc["_replication_state"], doc["owner"], doc["mine"]) == ("completed", ADMIN[0], 1)
    assert doc["_replication_stats"]["start_time"] <= doc["_replication_state_time"]
    assert jobs.get("j/n").content == b"hi"

    source.save({"_id": "b"})
    jobs.save(doc | {"mine": 2})
    assert (job_ids(jobs), list(target.revisions())) == ([], ["a"])
    jobs.save({key: value for key, value in ok(jobs.get("j")).items() if key != "_replication_state"})
    eventually(lambda: list(target.revisions()) == ["a", "b"])


@pytest.mark.parametrize("end", ["delete", "purge", "drop"])
def test_a_job_ends_with_its_document(jobs, source, target, end):
    rev = jobs.save(job("j", source, target, continuous=True))
    assert job_ids(jobs) == ["j"]
    if end == "delete":
        ok(jobs.delete("j", params={"rev": rev}))
    elif end == "purge":
        ok(jobs.post("_purge", json={"j": [rev]}))
    else:
        jobs.drop()
    assert job_ids(jobs) == []


def test_an_edit_restarts_the_job_as_it_now_stands(jobs, source, target):
    source.save_all([{"_id": "a"}, {"_id": "b"}])
    doc = job("j", source, target, continuous=True, doc_ids=["a"])
    rev = jobs.save(doc)
    eventually(lambda: list(target.revisions()) == ["a"])
    rev = jobs.save(doc | {"_rev": rev, "worker_processes": 1})
    in_state(jobs, "j", "running")
    jobs.save(doc | {"_rev": rev, "doc_ids": ["b"]})
    eventually(lambda: list(target.revisions()) == ["a", "b"])


def test_a_missing_or_changed_filter_is_looked_for_again(jobs, source, target):
    def design(wanted):
        return {"_id": "_design/d", "filters": {"f": f"function (doc) {{ return doc._id === '{wanted}' }}"}}

    source.save_all([{"_id": "a"}, {"_id": "b"}])
    jobs.save(job("j", source, target, continuous=True, filter="d/f"))
    assert "no filter `f`" in in_state(jobs, "j", "error")["info"]["error"]
    rev = source.save(design("a"))
    eventually(lambda: list(target.revisions()) == ["a"])
    source.save(design("b") | {"_rev": rev})
    eventually(lambda: list(target.revisions()) == ["a", "b"])


def test_a_crashing_job_backs_off_shows_no_password_and_recovers(node, jobs, server, source, target, setting):
    setting("update_docs", "true")
    target.drop()
    jobs.save(job("j", source, target, continuous=True))
    eventually(lambda: status(jobs, "j")["error_count"] > 1)
    row = in_state(jobs, "j", "crashing")
    assert row["info"] == {"error": f"db_not_found: could not open {target.url}/"}
    assert ok(jobs.get("j"))["_replication_state"] == "error"
    shown = node.http.get("/_scheduler/jobs").text + str(row) + node.log()
    assert "could not open" in node.log()
    assert ADMIN[1] not in shown

    server.create_db(target.name)
    eventually(lambda: ok(jobs.get("j"))["_replication_state"] == "triggered")
    assert (status(jobs, "j")["error_count"], ok(jobs.get("j"))["_replication_id"]) == (0, row["id"])


def test_duplicate_and_invalid_documents_fail(jobs, source, target):
    jobs.save(job("first", source, target, continuous=True))
    in_state(jobs, "first", "running")
    jobs.save(job("second", source, target, continuous=True))
    assert "document `first`" in in_state(jobs, "second", "failed")["info"]["error"]

    bad = {"_id": "bad", "source": "http://ann:s3c/@127.0.0.1/a", "target": target.url}
    assert "`source` has an invalid URL" in refused(jobs.post("", json=bad), 403, "forbidden")
    ok(jobs.post("_bulk_docs", json={"docs": [bad | {"_rev": "1-a"}], "new_edits": False}))
    assert "s3c" not in str(in_state(jobs, "bad", "failed"))


def test_the_listing_pages_and_filters_by_state(node, jobs, source, target):
    jobs.save_all([job("a", source, target), job("c", source, target, continuous=True), {"_id": "_design/d"}])
    jobs.save({"_id": "b", "_replication_state": "failed"})
    in_state(jobs, "a", "completed")
    in_state(jobs, "c", "running")

    def listed(query):
        answer = ok(node.http.get(f"/_scheduler/docs{jobs.path}?{query}"))
        return answer["total_rows"], answer["offset"], [row["doc_id"] for row in answer["docs"]]

    assert listed("") == (3, 0, ["a", "b", "c"])
    assert listed("skip=1&limit=1") == (3, 1, ["b"])
    assert listed("states=running,completed&descending=true") == (3, 0, ["c", "a"])
    refused(node.http.get(f"/_scheduler/docs{jobs.path}?states=asleep"), 400, "query_parse_error")
    refused(node.http.get(f"/_scheduler/docs{jobs.path}/_design%2Fd"), 404)
    refused(node.http.get("/_scheduler/docs/ordinary"), 400)


def test_jobs_beyond_max_jobs_take_turns(jobs, source, target, setting):
    setting("max_jobs", "1")
    setting("max_churn", "0")
    source.save_all([{"_id": "a"}, {"_id": "b"}])
    jobs.save(job("first", source, target, continuous=True, doc_ids=["a"]))
    eventually(target.revisions)
    jobs.save(job("second", source, target, doc_ids=["b"]))
    in_state(jobs, "second", "pending")
    setting("max_churn", "1")
    in_state(jobs, "second", "completed")
    in_state(jobs, "first", "running")


def test_jobs_go_on_after_a_restart(node, jobs, source, target):
    jobs.save(job("j", source, target, continuous=True))
    node.stop()
    source.save({"_id": "a"})
    node.start()
    eventually(target.revisions)


@pytest.fixture
def shared_jobs(server, ann, bob):
    """A replicator database of which Ann and Bob are members, with one document of Ann's."""
    db = server.create_db(f"x{uuid.uuid4().hex}/_replicator")
    ok(db.put("_security", json={"members": {"names": [ann[0], bob[0]]}}))
    secret = f"http://ann:s3c@127.0.0.1:{server.port}/a"
    target = {"url": secret, "headers": {"Cookie": "s3c"}, "auth": {"token": "s3c"}}
    fields = {"source": secret, "target": target, "proxy": secret, "_replication_state": "completed"}
    db.as_user(ann).save({"_id": "j"} | fields)
    yield db
    db.drop()


@pytest.mark.parametrize(
    ("path", "body"),
    [
        ("j", None),
        ("j?open_revs=all", None),
        ("_bulk_get", {"docs": [{"id": "j"}]}),
        ("_all_docs?include_docs=true", None),
    ],
)
def test_a_member_does_not_see_anothers_credentials(shared_jobs, bob, path, body):
    method = "GET" if body is None else "POST"
    assert "s3c" in shared_jobs.request(method, path, json=body).text
    seen = shared_jobs.as_user(bob).request(method, path, json=body).text
    assert f'"source":"{shared_jobs.endpoint.url}/a/"' in seen
    assert "s3c" not in seen


@pytest.mark.parametrize("path", ["_find", "_changes?filter=_selector"])
def test_a_member_cannot_match_credentials_with_a_selector(shared_jobs, bob, path):
    refused(shared_jobs.as_user(bob).post(path, json={"selector": {"source": {"$regex": "s3c"}}}), 403)


def test_only_its_owner_or_an_admin_changes_a_document(shared_jobs, ann, bob):
    doc = ok(shared_jobs.as_user(ann).get("j"))
    assert (doc["owner"], doc["target"]["headers"]) == (ann[0], {"Cookie": "s3c"})
    as_bob = shared_jobs.as_user(bob)
    refused(as_bob.put("j", json=doc | {"owner": bob[0]}), 403)
    refused(as_bob.put("j?new_edits=false", json=doc | {"owner": bob[0], "_rev": "9-a"}), 403)
    refused(as_bob.delete("j", params={"rev": doc["_rev"]}), 403)
    refused(as_bob.put("forged", json={"owner": ann[0], "_replication_state": "failed"}), 403)
    rev = shared_jobs.save(doc | {"note": 1})
    ok(shared_jobs.as_user(ann).delete("j", params={"rev": rev}))


def test_documents_written_since_the_last_checkpoint_stay_counted_after_a_retry(jobs, source, target, relay):
    source.save_all({} for _ in range(3))
    options = {"continuous": True, "use_checkpoints": False, "retries_per_request": 0}
    jobs.save(job("j", source, target, **options) | {"target": relay.url(target)})

    def written():
        return (status(jobs, "j")["info"] or {}).get("docs_written")

    eventually(lambda: written() == 3)
    failures = [(500, b"{}")]
    relay.meddle = lambda _method, path, _body: failures.pop() if failures and "_bulk_docs" in path else None
    source.save({})
    eventually(lambda: len(target.revisions()) == 4)
    eventually(lambda: written() == 4)
    assert relay.count(f"GET {target.path}") > 1
