"""`_replicate`, on one node and on three."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from couchring.config.replicator import MAX_USER_ORDERS
from couchring.documents.user import User
from couchring.errors import CouchError
from couchring.replicator.quotas import check_quota
from tests.harness import ADMIN, eventually, free_port, ok, refused


def ask(node, source, target, **fields):
    return node.http.post(
        "/_replicate", json={"source": source.admin_url, "target": target.admin_url} | fields
    )


def cancel(client, job_id):
    return client.post("/_replicate", json={"cancel": True, "replication_id": job_id})


def job_of(node, job_id):
    return node.http.get(f"/_scheduler/jobs/{job_id}").json()


def test_a_one_shot_request_answers_with_the_history(server, source, target):
    source.save({"_id": "a"})
    result = ok(ask(server, source, target), 200)
    assert (result["ok"], result["history"][0]["docs_written"]) == (True, 1)
    assert ok(ask(server, source, target)) == result | {"no_changes": True}
    assert target.revisions() == source.revisions()


def test_a_name_means_a_database_here_with_the_clients_own_rights(server, source, target, ann):
    source.save({"_id": "a"})
    names = {"source": source.name, "target": {"url": target.name}}
    refused(server.client(ann).post("/_replicate", json=names), 403, "forbidden")
    refused(server.client().post("/_replicate", json=names), 401, "unauthorized")
    assert not target.revisions()
    ok(server.http.post("/_replicate", json=names))
    assert target.revisions() == source.revisions()


@pytest.mark.parametrize(
    ("fields", "status", "error"),
    [
        ({"source": "absent"}, 404, "db_not_found"),
        ({"filter": "no/such"}, 404, "filter_fetch_error"),
        ({"target": None}, 400, "bad_request"),
        ({"since_seq": "junk"}, 400, "bad_request"),
        ({"cancel": 1}, 400, "bad_request"),
        ({"cancel": True, "id": 1}, 400, "bad_request"),
        ({"cancel": True}, 404, "not_found"),
    ],
)
def test_a_request_that_cannot_work_says_why(server, source, target, fields, status, error):
    body = {"source": source.admin_url, "target": target.admin_url} | fields
    assert ADMIN[1] not in refused(server.http.post("/_replicate", json=body), status, error)


def test_a_continuous_job_shows_until_its_user_or_an_admin_cancels_it(server, source, target, ann):
    job_id = ok(ask(server, source, target, continuous=True), 202)["_local_id"]
    assert ok(ask(server, source, target, continuous=True), 202)["_local_id"] == job_id
    source.save({"_id": "a"})
    eventually(lambda: job_of(server, job_id)["info"]["docs_written"] == 1)
    job = job_of(server, job_id)
    assert [event["type"] for event in job["history"]] == ["started", "added"]
    assert (job["source"], job["user"], job["doc_id"]) == (source.url + "/", ADMIN[0], None)
    tasks = server.http.get("/_active_tasks")
    assert [task["docs_written"] for task in ok(tasks) if task.get("replication_id") == job_id] == [1]
    assert ADMIN[1] not in tasks.text + server.http.get("/_scheduler/jobs").text

    refused(cancel(server.client(ann), job_id), 401, "unauthorized")
    assert ok(ask(server, source, target, continuous=True, cancel=True))["_local_id"] == job_id
    assert job_of(server, job_id)["error"] == "not_found"
    refused(cancel(server.http, job_id), 404)


def squat(client, source, target):
    """An id leaves out password and proxy. Nothing listens at this proxy, so the admin is not locked out."""
    body = {"source": source.admin_url, "target": target.admin_url, "continuous": True}
    wrong = {
        "source": source.admin_url.replace(ADMIN[1], "wrong"),
        "proxy": f"http://127.0.0.1:{free_port()}",
    }
    return ok(client.post("/_replicate", json=body | wrong), 202)["_local_id"]


def test_a_wrong_password_does_not_block_another_users_request(server, source, target, ann, bob):
    taken = squat(server.client(ann), source, target)
    body = {"source": source.admin_url, "target": target.admin_url, "continuous": True}
    own = ok(server.client(bob).post("/_replicate", json=body), 202)["_local_id"]
    source.save({"_id": "a"})
    eventually(target.revisions)
    assert (job_of(server, taken)["user"], job_of(server, own)["user"]) == (ann[0], bob[0])
    ok(server.client(bob).post("/_replicate", json=body | {"cancel": True}))
    assert job_of(server, own)["error"] == "not_found"
    ok(cancel(server.client(ann), taken))


def test_a_wrong_password_does_not_block_a_documents_job(server, source, target, ann):
    taken = squat(server.client(ann), source, target)
    jobs = server.create_db(f"{source.name}/_replicator")
    jobs.save({"source": source.admin_url, "target": target.admin_url, "continuous": True})
    source.save({"_id": "a"})
    eventually(target.revisions)
    jobs.drop()
    ok(cancel(server.client(ann), taken))


def test_a_users_jobs_take_bounded_memory(server, source, target, ann):
    client = server.client(ann)

    def start(number, **fields):
        body = {"source": source.name, "target": target.name, "continuous": True, "since_seq": number}
        return client.post("/_replicate", json=body | fields)

    large = [{}] * 170_000
    started = [ok(start(number, notes=large), 202)["_local_id"] for number in range(2)]
    started.append(ok(start(2, selector={"a": large}), 202)["_local_id"])
    assert "64 MiB" in refused(start(3, selector={"a": large}), 429, "too_many_requests")
    for job_id in started:
        ok(cancel(client, job_id))


def test_a_user_has_a_bounded_number_of_jobs():
    known = [("ann", 100)] * MAX_USER_ORDERS
    check_quota(User("bob", ()), 100, known)
    check_quota(User("ann", ("_admin",)), 100, known)
    with pytest.raises(CouchError, match="One user"):
        check_quota(User("ann", ()), 100, known)


def test_a_one_shot_job_can_be_cancelled_while_its_client_waits(server, source, target, relay):
    source.save({"_id": "a"})
    held, release = threading.Event(), threading.Event()

    def hold(method, path, body):
        if "_bulk_docs" in path:
            held.set()
            release.wait()

    relay.meddle = hold
    body = {"source": source.admin_url, "target": relay.url(target)}
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(server.client(ADMIN).post, "/_replicate", json=body)
        eventually(held.is_set)
        cancelled = server.http.post("/_replicate", json=body | {"cancel": True})
        release.set()
    ok(cancelled)
    refused(waiting.result(), 409, "cancelled")


def test_a_job_runs_on_one_node_and_is_cancelled_through_any(cluster, cluster_db, target):
    job_id = ok(ask(cluster[0], cluster_db, target, continuous=True), 202)["_local_id"]
    cluster_db.save_all({"_id": f"n{n}"} for n in range(40))
    eventually(lambda: target.revisions() == cluster_db.revisions())
    seen = [
        [job["node"] for job in ok(node.http.get("/_scheduler/jobs"))["jobs"] if job["id"] == job_id]
        for node in cluster
    ]
    assert len(seen[0]) == 1
    assert seen == [seen[0]] * 3
    ok(cancel(next(node for node in cluster if [node.name] != seen[0]).http, job_id))
    for node in cluster:
        refused(cancel(node.http, job_id), 404)
