"""Purging, and getting disk space back."""

import random

import pytest

from tests.harness import bytes_in, eventually, ok

MEGABYTE = 1 << 20


def on_disk(node):
    return bytes_in(node.data, "**/*.ldb", "**/*.log")


def shrinks_below(node, size):
    eventually(lambda: on_disk(node) < size, f"the data directory to be under {size} bytes")


def rewrite(db, times):
    rng, revs = random.Random(0), {}
    for _ in range(times):
        docs = ({"_id": str(n), "text": rng.randbytes(50_000).hex()} for n in range(20))
        revs = db.save_all(doc | ({"_rev": revs[doc["_id"]]} if revs else {}) for doc in docs)
    return revs


@pytest.fixture
def node(lab):
    return lab.server()


def test_compaction_returns_old_revisions_and_attachments_and_keeps_every_leaf(node):
    db = node.create_db()
    revs = rewrite(db, 8)
    ok(db.put("0?new_edits=false", json={"_rev": "1-loser", "_attachments": {"kept": {"data": "AAEC"}}}), 201)
    with_file = ok(db.put("file/big", content=random.Random(1).randbytes(10 * MEGABYTE)), 201)["rev"]
    db.save({"_id": "file", "_rev": with_file})
    assert on_disk(node) > 20 * MEGABYTE
    ok(db.post("_compact", json={}), 202)
    shrinks_below(node, 4 * MEGABYTE)
    eventually(lambda: not ok(db.get(""))["compact_running"], "the end of the compaction")
    assert db.get("file", params={"rev": with_file}).status_code == 404
    assert db.get("0/kept?rev=1-loser").content == b"\0\1\2"
    assert revs.items() <= db.revisions().items()


def test_a_database_that_is_mostly_old_revisions_compacts_itself(lab):
    node = lab.server({"compaction": {"check_seconds": 0.2}})
    rewrite(node.create_db(), 10)
    shrinks_below(node, 7 * MEGABYTE)


def test_a_deleted_database_returns_its_space(node):
    db = node.create_db()
    rewrite(db, 4)
    ok(db.put("file/big", content=random.Random(1).randbytes(5 * MEGABYTE)), 201)
    db.drop()
    shrinks_below(node, MEGABYTE)


def test_a_purged_document_is_as_if_it_had_never_been(any_db):
    db = any_db
    rev = db.save({"_id": "a"})
    assert ok(db.post("_purge", json={"a": [rev, "9-x"], "b": ["1-a"]}), 201)["purged"] == {
        "a": [rev],
        "b": [],
    }
    info = ok(db.get(""))
    assert (info["doc_count"], info["doc_del_count"], info["purge_seq"][:2]) == (0, 0, "1-")
    assert (db.get("a").json()["reason"], ok(db.get("_changes"))["results"]) == ("missing", [])
    assert ok(db.get("_purged_infos")) == {"purged_infos": [{"id": "a", "revs": [rev]}]}
    assert db.save({"_id": "a"}) == rev
    assert ok(db.get("a?r=all"))["_rev"] == rev


def test_a_copy_that_was_down_cannot_bring_a_purged_document_back(lab):
    cluster = lab.cluster(3)
    one, two, three = cluster
    db = one.create_db(q=4)
    revs = db.save_all(({"_id": str(n)} for n in range(20)), w=3)
    three.kill()
    ok(db.post("_purge", json={doc_id: [rev] for doc_id, rev in revs.items()}), 201)
    three.start()
    cluster.wait_settled()
    assert db.revisions() == {}
    one.kill()
    two.kill()
    assert db.via(three).revisions() == {}
