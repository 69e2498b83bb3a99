"""Records that are removed from a real etcd, or rolled back in it, cost no data."""

import json
from base64 import b64decode, b64encode

import httpx
import pytest

from tests.cli.commands import contents, couchring, furnish
from tests.harness import eventually, ok, refused
from tests.scenarios.traffic import numbered


@pytest.fixture(scope="module")
def cluster(module_lab):
    return module_lab.cluster(3)


def ask_etcd(cluster, call, **fields):
    body = {name: b64encode(value).decode() for name, value in fields.items()}
    return ok(httpx.post(f"{cluster.etcd.url}/v3/kv/{call}", json=body, trust_env=False))


def value_of(cluster, key):
    return b64decode(ask_etcd(cluster, "range", key=key)["kvs"][0]["value"])


def key_of(cluster, db):
    space = json.loads(value_of(cluster, b"/couchring/head"))["space"]
    return f"/couchring/{space}/db/{db.name}".encode()


def lose(cluster, db):
    """Returns the database's id."""
    db_id = json.loads(value_of(cluster, key_of(cluster, db)))["id"]
    ask_etcd(cluster, "deleterange", key=key_of(cluster, db))
    eventually(lambda: all(db.via(node).get("").status_code == 404 for node in cluster))
    cluster.wait_settled()
    return db_id


def problems(cluster):
    cluster.wait_settled()
    return [(each["kind"], each["subject"]) for each in cluster[0].status()["problems"]]


def test_a_database_whose_record_is_lost_is_reported_and_comes_back_whole(cluster):
    one, two, _ = cluster
    db = one.create_db(q=6, n=1)
    furnish(db)
    before = contents(db)
    db_id = lose(cluster, db)
    two.restart()

    assert problems(cluster) == [("orphaned_copy", db_id)] * 3
    assert not one.status()["healthy"]
    assert f"restore {db_id}" in one.log()
    assert 'couchring_problems{kind="orphaned_copy"} 1' in two.http.get("/_node/_local/_prometheus").text
    assert couchring("orphans", one.admin_url).text.count(f"{db_id}  {db.name}") == 3

    assert db.name in couchring("orphans", two.admin_url, "restore", db_id).text
    assert contents(db) == before
    assert ok(db.get(""))["cluster"]["q"] == 6
    assert problems(cluster) == []
    assert couchring("orphans", one.admin_url).text == "No orphans.\n"


def test_a_name_that_is_taken_again_needs_another_or_a_merge(cluster):
    one = cluster[0]
    db = one.create_db(partitioned="true")
    revs = db.save_all(numbered("part:doc", 10))
    first = lose(cluster, db)
    later = one.create_db(db.name).save_all(numbered("later", 10))
    assert "Another database" in couchring("orphans", one.admin_url, "restore", first).complaint()
    couchring("orphans", one.admin_url, "restore", first, "--name", "found/again", "--json").json()
    found = one.db("found/again")
    assert len(ok(found.get("_partition/part/_all_docs"))["rows"]) == 10

    second = lose(cluster, found)
    couchring("orphans", one.admin_url, "restore", second, "--name", db.name, "--merge", "--json").json()
    assert db.revisions() == revs | later
    assert problems(cluster) == []


def test_a_map_that_is_rolled_back_past_a_reshard_loses_no_document(cluster):
    one = cluster[0]
    db = one.create_db(q=2)
    revs = db.save_all(numbered("doc", 100))
    record = value_of(cluster, key_of(cluster, db))
    ok(db.post("_reshard", json={"q": 3}), 202)
    assert problems(cluster) == []

    ask_etcd(cluster, "put", key=key_of(cluster, db), value=record)
    db_id = json.loads(record)["id"]
    eventually(lambda: problems(cluster) == [("orphaned_copy", db_id)] * 3)
    couchring("orphans", one.admin_url, "restore", db_id, "--json").json()
    assert db.revisions() == revs
    assert problems(cluster) == []


def test_an_orphan_is_erased_on_an_admins_word(cluster):
    one = cluster[0]
    db = one.create_db()
    db.save({"_id": "a"})
    db_id = lose(cluster, db)
    path = f"/_cluster/orphans/{db_id}"
    refused(one.client().delete(path), 401)
    refused(one.http.post(f"{path}/restore", json={"name": 7}), 400)
    refused(one.http.post(f"{path}/restore", json={"name": "Capital"}), 400)
    partitioned = one.create_db(partitioned="true").name
    assert "partitioned" in refused(
        one.http.post(f"{path}/restore", json={"name": partitioned, "merge": True}), 412
    )
    assert "ID" in couchring("orphans", one.admin_url, "discard").complaint(2)
    assert "No node" in couchring("orphans", one.admin_url, "discard", "no such").complaint()
    assert len(problems(cluster)) == 3

    assert couchring("orphans", one.admin_url, "discard", db_id).text == "Discarded.\n"
    assert problems(cluster) == []
    refused(one.http.post(f"{path}/restore", json={}), 404)
