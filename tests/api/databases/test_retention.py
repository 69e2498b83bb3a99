import time

from tests.harness import eventually, ok, refused

PAST, FUTURE = 1_000_000_000, 4_000_000_000


def test_documents_whose_time_has_passed_are_deleted_and_no_others(any_db):
    db = any_db
    due = {"early": PAST, "iso": "2001-02-03T04:05:06Z", "soon": time.time() + 1}
    spared = {
        "later": FUTURE,
        "text": "tomorrow",
        "flag": True,
        "null": None,
        "_design/d": PAST,
        "put off": time.time() + 1,
    }
    revs = db.save_all({"_id": doc_id, "meta": {"until": value}} for doc_id, value in (due | spared).items())
    db.save({"_id": "put off", "_rev": revs["put off"], "meta": {"until": FUTURE}})
    ok(db.put("_ttl", json={"field": "meta.until"}))
    assert ok(db.get("_ttl")) == {"field": "meta.until"}
    db.save_all({"_id": f"many{n}", "meta": {"until": PAST}} for n in range(1500))
    eventually(lambda: db.revisions().keys() == spared.keys(), "the expiry")
    assert {
        row["changes"][0]["rev"][:2] for row in ok(db.get("_changes"))["results"] if "deleted" in row
    } == {"2-"}


def test_a_changed_rule_forgets_the_old_field(db):
    ok(db.put("_ttl", json={"field": "a"}))
    db.save_all([{"_id": "first", "a": PAST}, {"_id": "by b", "a": FUTURE, "b": PAST}])
    eventually(lambda: "first" not in db.revisions(), "the first expiry")
    ok(db.put("_ttl", json={"field": "b"}))
    db.save_all([{"_id": "by a", "a": PAST}, {"_id": "last", "b": time.time() + 0.6}])
    eventually(lambda: list(db.revisions()) == ["by a"], "expiry by the new field only")


def test_an_expiry_obeys_validation(db):
    keep = "function (doc, old) { if (doc._deleted && old.keep) throw({forbidden: 'kept'}); }"
    db.save({"_id": "_design/d", "validate_doc_update": keep})
    db.save_all([{"_id": "kept", "t": PAST, "keep": True}, {"_id": "gone", "t": time.time() + 0.6}])
    ok(db.put("_ttl", json={"field": "t"}))
    eventually(lambda: list(db.revisions()) == ["_design/d", "kept"], "the expiry")


def test_old_tombstones_go_and_their_ids_start_afresh(any_db):
    db = any_db
    db.save({"_id": "_design/d", "views": {"v": {"map": "function (doc) { emit(doc._id); }"}}})
    revs = db.save_all({"_id": doc_id} for doc_id in ("gone", "stays"))
    assert ok(db.get("_design/d/_view/v"))["total_rows"] == 2
    ok(db.delete("gone", params={"rev": revs["gone"]}))
    ok(db.put("_auto_purge", json={"deleted_document_ttl": "1_second"}), 201)
    eventually(lambda: ok(db.get(""))["doc_del_count"] == 0, "the tombstone to go")
    assert db.get("gone").json()["reason"] == "missing"
    assert sorted(row["id"] for row in ok(db.get("_changes"))["results"]) == ["_design/d", "stays"]
    assert ok(db.get("_design/d/_view/v"))["total_rows"] == 1
    assert db.save({"_id": "gone"}) == revs["gone"]
    assert ok(db.get("gone?r=all"))["_rev"] == revs["gone"]


def test_a_rule_that_makes_no_sense_is_refused(db):
    for path, rule in (
        ("_ttl", {"field": 1}),
        ("_ttl", {"feild": "a"}),
        ("_auto_purge", {"deleted_document_ttl": "soon"}),
    ):
        refused(db.put(path, json=rule), 400)
        assert ok(db.get(path)) == {}
