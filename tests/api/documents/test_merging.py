import json

import pytest

from tests.harness import ok, refused

MERGE = {"content-type": "application/merge-patch+json"}
OPERATIONS = {"content-type": "application/json-patch+json"}
NO_DELETING = "function (doc) { if (doc._deleted || doc.bad) throw({forbidden: 'no'}); }"


def conflict(db, doc_id, *bodies):
    docs = [{"_id": doc_id, "_rev": f"1-{9 - at}", **body} for at, body in enumerate(bodies)]
    ok(db.post("_bulk_docs", json={"new_edits": False, "docs": docs}), 201)
    return [doc["_rev"] for doc in docs]


def test_a_patch_makes_the_revision_that_the_same_put_would(any_db):
    start = {"a": 1, "b": 2, "_attachments": {"file": {"data": "AAEC"}}}
    revs = any_db.save_all([{"_id": "patched", **start}, {"_id": "put", **start}])
    patched = ok(any_db.patch("patched", json={"a": None, "c": 3}, headers=MERGE), 201)["rev"]
    stub = {"file": {"stub": True}}
    assert patched == any_db.save({"_id": "put", "_rev": revs["put"], "b": 2, "c": 3, "_attachments": stub})
    assert any_db.get("patched/file").content == b"\0\1\2"


def test_if_match_makes_a_patch_conditional(db):
    old = db.save({"_id": "a"})
    ok(db.patch("a", json={"v": 1}, headers=MERGE | {"if-match": f'"{old}"'}), 201)
    refused(db.patch("a", json={"v": 2}, headers=MERGE | {"if-match": f'"{old}"'}), 409, "conflict")
    assert ok(db.get("a"))["v"] == 1


@pytest.mark.parametrize(
    ("path", "headers", "patch", "status"),
    [
        ("none", MERGE, {}, 404),
        ("a", {"content-type": "application/json"}, {}, 415),
        ("a", MERGE, [], 400),
        ("a", MERGE, {"_id": "b"}, 400),
        ("a", MERGE, {"_x": 1}, 400),
        ("a", MERGE, {"bad": True}, 403),
        ("a", OPERATIONS, [{"op": "replace", "path": "", "value": 5}], 400),
        (
            "a",
            OPERATIONS,
            [{"op": "add", "path": "/w", "value": 1}, {"op": "test", "path": "/v", "value": 2}],
            409,
        ),
    ],
)
def test_a_refused_patch_changes_nothing(db, path, headers, patch, status):
    revs = db.save_all([{"_id": "a", "v": 1}, {"_id": "_design/d", "validate_doc_update": NO_DELETING}])
    refused(db.patch(path, content=json.dumps(patch), headers=headers), status)
    assert db.revisions() == revs


def test_conflicts_are_listed_in_pages_until_they_are_settled(any_db):
    any_db.save({"_id": "calm"})
    for doc_id in "abcde":
        conflict(any_db, doc_id, {}, {}, {"_deleted": True})
    ok(any_db.delete("b?rev=1-8"))
    page = ok(any_db.get('_conflicts?startkey="c"&limit=2&include_docs=true'))
    assert (page["total_rows"], page["offset"]) == (4, 1)
    assert [(row["id"], row["winner"], row["losers"]) for row in page["rows"]] == [
        (each, "1-9", ["1-8"]) for each in "cd"
    ]
    assert page["rows"][0]["doc"] == {"_id": "c", "_rev": "1-9"}
    ok(any_db.post("c/_resolve", json={"revs": ["1-8", "1-9"], "doc": {}}), 201)
    page = ok(any_db.get("_conflicts"))
    assert (page["total_rows"], [row["id"] for row in page["rows"]]) == (3, ["a", "d", "e"])


def test_resolving_writes_the_document_and_closes_the_other_branches_in_one_change(any_db):
    revs = conflict(any_db, "a", {"v": 1}, {"v": 2}, {"v": 3})
    refused(any_db.post("a/_resolve", json={"revs": revs[:2], "doc": {}}), 409, "conflict")
    assert ok(any_db.get(""))["update_seq"].startswith("1-")
    rev = ok(any_db.post("a/_resolve", json={"revs": revs, "doc": {"v": 6}}), 201)["rev"]
    doc = ok(any_db.get("a?meta=true&r=all"))
    assert (doc["_rev"], doc["v"], len(doc["_deleted_conflicts"]), "_conflicts" in doc) == (rev, 6, 2, False)
    assert ok(any_db.get(""))["update_seq"].startswith("2-")
    refused(any_db.post("a/_resolve", json={"revs": revs, "doc": {"v": 6}}), 409, "conflict")


def test_a_union_keeps_the_fields_and_attachments_of_every_branch(any_db):
    winner = {"tags": ["a"], "n": 1, "_attachments": {"both": {"data": "AQ=="}}}
    loser = {
        "tags": ["b"],
        "n": 2,
        "x": 1,
        "_attachments": {"both": {"data": "Ag=="}, "own": {"data": "Aw=="}},
    }
    ok(any_db.post("a/_resolve", json={"revs": conflict(any_db, "a", winner, loser), "merge": "union"}), 201)
    doc = ok(any_db.get("a"))
    assert (doc["tags"], doc["n"], doc["x"]) == (["a", "b"], 1, 1)
    assert (any_db.get("a/both").content, any_db.get("a/own").content) == (b"\1", b"\3")


def test_a_validation_function_sees_the_closing_of_each_branch(db):
    revs = conflict(db, "a", {}, {})
    db.save({"_id": "_design/d", "validate_doc_update": NO_DELETING})
    refused(db.post("a/_resolve", json={"revs": revs, "merge": "union"}), 403, "forbidden")
    assert ok(db.get("a?conflicts=true")) == {"_id": "a", "_rev": revs[0], "_conflicts": revs[1:]}
