"""Splits and merges on one node: what comes along, and how an operator steers the jobs."""

import json

import pytest

from tests.harness import eventually, ok, refused
from tests.rebalance.traffic import VIEW, fill, jobs, layout


@pytest.fixture(scope="module")
def node(module_lab):
    return module_lab.server({"rebalance": {"max_shard_bytes": 1_000_000}})


@pytest.fixture(scope="module")
def throttled(module_lab):
    return module_lab.server({"rebalance": {"max_bytes_per_second": 100, "max_jobs": 2}})


def settle(node):
    eventually(lambda: node.status()["settled"], "the jobs to end")


def reshard(db, q):
    ok(db.post("_reshard", json={"q": q}), 202)
    settle(db.endpoint)
    assert len(layout(db)) == q


def jobs_of(db):
    return [job for job in jobs(db.endpoint)["jobs"] if job["db"] == db.name]


def split(db, /, **fields):
    return db.endpoint.http.post("/_reshard/jobs", json={"type": "split", "db": db.name, **fields})


def test_everything_comes_along(node):
    db = node.create_db(q=2)
    revisions = fill(db, 300)
    branches = [{"_id": "torn", "_rev": f"1-{side * 32}", "side": side} for side in "ab"]
    ok(db.post("_bulk_docs", json={"docs": branches, "new_edits": False}))
    ok(db.put("photo/raw", content=bytes(range(256)) * 2000, headers={"content-type": "image/png"}))
    ok(db.put("_local/salt", json={"salt": "pepper"}))
    ok(db.delete("seed00001", params={"rev": revisions["seed00001"]}))
    ok(db.post("_purge", json={"seed00002": [revisions["seed00002"]]}))
    paths = [
        "torn?open_revs=all",
        "photo?attachments=true",
        "_local/salt",
        "_all_docs",
        "_purged_infos",
        VIEW,
    ]

    def everything():
        changes = sorted(row["id"] for row in ok(db.get("_changes"))["results"])
        answers = [ok(db.get(path, headers={"accept": "application/json"})) for path in paths]
        return answers, changes, ok(db.get(""))["doc_del_count"]

    before, token = everything(), ok(db.get("_changes"))["last_seq"]
    for q in (5, 1, 3):
        reshard(db, q)
        assert everything() == before
        assert ok(db.get("_changes", params={"since": token}))["results"] == []
    db.save({"_id": "later"})
    assert [row["id"] for row in ok(db.get("_changes", params={"since": token}))["results"]] == ["later"]


def test_an_open_feed_carries_on(node):
    db = node.create_db(q=2)
    fill(db, 50)
    with db.stream("GET", "_changes", params={"feed": "continuous", "since": "now", "heartbeat": 50}) as feed:
        ids = (json.loads(line)["id"] for line in feed.iter_lines() if line)
        for q in (7, 1):
            reshard(db, q)
            db.save({"_id": f"after{q}"})
            assert next(ids) == f"after{q}"


def test_a_shard_splits_by_itself_as_it_grows(node):
    db = node.create_db(q=1)
    revisions = db.save_all({"_id": f"doc{n}", "pad": "x" * 10_000} for n in range(150))
    settle(node)
    assert list(layout(db)) == ["00000000-7fffffff", "80000000-ffffffff"]
    assert db.revisions() == revisions


def test_a_split_by_hand_is_not_merged_again(node):
    db = node.create_db(q=2)
    (made,) = ok(split(db, range="80000000-ffffffff"), 201)
    settle(node)
    ok(node.http.post("/_cluster/rebalance"), 202)
    settle(node)
    assert list(layout(db)) == ["00000000-7fffffff", "80000000-bfffffff", "c0000000-ffffffff"]
    job = ok(node.http.get(f"/_reshard/jobs/{made['id']}"))
    assert (job["source"], job["job_state"], len(job["target"])) == (made["shard"], "completed", 2)
    refused(node.http.delete(f"/_cluster/jobs/{made['id']}"), 409)

    (again,) = ok(node.http.post("/_reshard/jobs", json={"type": "split", "shard": job["target"][0]}), 201)
    settle(node)
    assert len(layout(db)) == 4
    ok(node.http.delete(f"/_reshard/jobs/{made['id']}"))
    assert [job["id"] for job in jobs_of(db)] == [again["id"]]
    db.drop()
    refused(node.http.get(f"/_reshard/jobs/{again['id']}"), 404)
    eventually(lambda: not jobs_of(db))


def test_jobs_are_limited_in_number_and_speed_and_can_be_paused(throttled):
    db = throttled.create_db(q=4)
    fill(db, 2000)
    first, *_ = ok(split(db), 201)
    assert ok(split(db), 409)[0]["error"] == "job_already_exists"
    eventually(lambda: sum(job["bytes_copied"] > 0 for job in jobs_of(db)) == 2)
    assert [job["step"] for job in jobs_of(db)] == ["copy", "copy", "queued", "queued"]

    state = f"/_reshard/jobs/{first['id']}/state"
    ok(throttled.http.put(state, json={"state": "stopped", "reason": "lunch"}))
    assert ok(throttled.http.get(state)) == {"state": "stopped", "reason": "lunch"}
    assert ok(throttled.http.get(f"/_cluster/jobs/{first['id']}"))["state"] == "paused"
    ok(throttled.http.post(f"/_cluster/jobs/{first['id']}/resume"))
    assert ok(throttled.http.get("/_reshard"))["running"] == 2
    db.drop()
    settle(throttled)


def test_a_cancelled_reshard_rolls_back_and_is_not_planned_again(throttled):
    db = throttled.create_db(q=2)
    revisions, before = fill(db, 2000), layout(db)
    ok(db.post("_reshard", json={"q": 3}), 202)
    assert not throttled.status()["settled"]
    (job,) = eventually(lambda: jobs_of(db))
    ok(throttled.http.delete(f"/_cluster/jobs/{job['id']}"))
    settle(throttled)
    assert [job["state"] for job in jobs_of(db)] == ["cancelled"]
    assert (layout(db), db.revisions()) == (before, revisions)


@pytest.mark.parametrize(
    "body", [{}, [], {"q": 0}, {"q": 257}, {"q": "3"}, {"q": True}, {"q": 2.5}, {"n": None}, {"shards": 2}]
)
def test_a_bad_reshard_is_refused(db, body):
    refused(db.post("_reshard", json=body), 400)


@pytest.mark.parametrize(
    "fields",
    [{"type": "merge"}, {"db": "nothing"}, {"db": 1}, {"node": "nobody"}, {"range": "0-1"}, {"shard": "x"}],
)
def test_a_bad_split_is_refused(db, fields):
    refused(split(db, **fields), 400)


def test_the_only_node_cannot_leave(server):
    name = server.status()["node"]
    refused(server.http.post(f"/_cluster/nodes/{name}/drain"), 409)
    refused(server.http.delete(f"/_cluster/nodes/{name}"), 409)
    refused(server.http.post("/_cluster/nodes/nobody/drain"), 404)


def test_only_admins_steer_and_no_form_on_another_site_does(server, db):
    refused(server.client().get("/_cluster/plan"), 401)
    refused(db.as_user(None).post("_reshard", json={"q": 3}), 401)
    refused(server.http.post("/_cluster/rebalance", headers={"origin": "http://elsewhere.test"}), 403)
