"""Patches, conflicts, expiry and tombstones on three nodes: all up, with one down, and across a split."""

import time
from concurrent.futures import ThreadPoolExecutor
from itertools import cycle

import pytest

from tests.harness import eventually, ok

MERGE = {"content-type": "application/merge-patch+json"}
OPERATIONS = {"content-type": "application/json-patch+json"}


@pytest.fixture(scope="module")
def trio(module_lab):
    return module_lab.cluster(3)


@pytest.fixture(params=["steady", "node down", "split"])
def upset(request, trio):
    """Something to do to a database's cluster halfway through a test. The cluster is whole again after it."""

    def happen(db):
        if request.param == "node down":
            trio[2].kill()
        elif request.param == "split":
            ok(db.post("_reshard", json={"q": 5}), 202)

    yield happen
    heal(trio)


def led_by(db, node):
    return next(f"d{n}" for n in range(99) if ok(db.get(f"_shards/d{n}"))["nodes"][0] == node.name)


def heal(trio):
    trio.start()
    trio.wait_settled()


def test_ninety_patches_through_three_nodes_all_survive(trio):
    db = trio.create_db()
    db.save({"_id": "a"})
    with ThreadPoolExecutor(30) as pool:
        sent = zip(range(90), cycle([db.via(node) for node in trio]))
        answers = list(pool.map(lambda job: job[1].patch("a", json={f"f{job[0]}": 1}, headers=MERGE), sent))
    assert [answer.status_code for answer in answers] == [201] * 90
    doc = ok(db.get("a?conflicts=true"))
    assert (doc["_rev"][:3], doc.keys()) == ("91-", {"_id", "_rev"} | {f"f{n}" for n in range(90)})


def test_each_patch_is_applied_exactly_once_whatever_happens_to_its_lead(trio, upset):
    db = trio.create_db(q=3)
    doc_id, through = led_by(db, trio[2]), [db.via(node) for node in trio[:2]]
    db.save({"_id": doc_id, "log": []})

    def append(n):
        if n == 40:
            upset(db)
        ok(
            through[n % 2].patch(
                doc_id, json=[{"op": "add", "path": "/log/-", "value": n}], headers=OPERATIONS
            ),
            201,
        )

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(append, range(240)))
    heal(trio)
    assert sorted(ok(db.get(doc_id))["log"]) == list(range(240))


def test_conflicts_are_found_and_settled(trio, upset):
    db = trio.create_db(q=3)
    docs = [{"_id": f"d{n:02}", "_rev": f"1-{side}", side: n} for n in range(30) for side in "ab"]
    ok(db.post("_bulk_docs", json={"new_edits": False, "docs": docs}), 201)
    upset(db)
    for n in range(20):
        row = ok(db.get("_conflicts?limit=1"))["rows"][0]
        assert row["id"] == f"d{n:02}"
        body = {"revs": [row["winner"], *row["losers"]], "merge": "union"}
        ok(db.via(trio[1]).post(f"{row['id']}/_resolve", json=body), 201)
    heal(trio)
    for node in trio:
        assert [row["id"] for row in ok(db.via(node).get("_conflicts"))["rows"]] == [
            f"d{n}" for n in range(20, 30)
        ]
        doc = ok(db.via(node).get("d07?r=1&conflicts=true"))
        assert (doc["a"], doc["b"], "_conflicts" in doc) == (7, 7, False)


def test_a_document_expires_once_with_one_tombstone_on_every_copy(trio, upset):
    db = trio.create_db(q=3)
    ok(db.put("_ttl", json={"field": "at"}))
    db.save_all([{"_id": "stays"}, *({"_id": f"d{n}", "at": time.time() + n / 20} for n in range(40))], w=3)
    upset(db)
    eventually(lambda: list(db.revisions()) == ["stays"], "the expiry")
    heal(trio)
    for n in range(0, 40, 3):
        views = [
            ok(db.via(node).get(f"d{n}?open_revs=all&r=1", headers={"accept": "application/json"}))
            for node in trio
        ]
        assert views[0] == views[1] == views[2]
        assert [(leaf["ok"]["_rev"][:2], leaf["ok"]["_deleted"]) for leaf in views[0]] == [("2-", True)]


def test_tombstones_go_and_nothing_comes_back(trio, upset):
    db = trio.create_db(q=3)
    ok(db.put("_auto_purge", json={"deleted_document_ttl": 0}), 201)
    revs = db.save_all(({"_id": f"d{n}"} for n in range(30)), w=3)
    upset(db)
    db.save_all({"_id": doc_id, "_rev": rev, "_deleted": True} for doc_id, rev in revs.items())
    if not trio[2].running:
        # An expiry that falls due after them shows that the tombstones have been looked at, and kept.
        ok(db.put("_ttl", json={"field": "at"}))
        db.save({"_id": "clock", "at": time.time() + 2})
        eventually(lambda: not db.revisions(), "the later expiry")
        assert ok(db.get(""))["doc_del_count"] == 31
    heal(trio)
    eventually(lambda: ok(db.get(""))["doc_del_count"] == 0, "the tombstones to go")
    ok(db.post("_sync_shards", json={}), 202)
    trio.wait_settled()
    assert ok(db.get("_changes"))["results"] == []
    assert {db.via(node).get("d7?r=1").json()["reason"] for node in trio} == {"missing"}
