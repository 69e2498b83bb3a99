import json

import pytest

from tests.harness import ok, refused

DESIGN = {
    "_id": "_design/a/b",
    "filters": {
        "over": "function (doc, req) { return doc.n > (req.query.n || req.body.n) && req.userCtx.name }",
        "conflicted": "(doc) => doc._conflicts",
        "gone": "(doc) => doc._deleted",
        "bug": "(doc) => doc.no.such",
    },
    "views": {"odd": {"map": "function (doc) { if (doc.n % 2) emit() }"}},
}


def ids(response):
    return sorted(row["id"] for row in ok(response)["results"])


def changes(db, name, body=None, **params):
    return db.request(
        "GET" if body is None else "POST", "_changes", params={"filter": name, **params}, json=body
    )


def test_each_kind_of_filter(any_db):
    db = any_db
    revs = db.save_all([DESIGN, *({"_id": str(n), "n": n} for n in range(6))])
    ok(db.delete("0", params={"rev": revs["0"]}))
    assert ids(changes(db, "a%2Fb/over", n=3)) == ["4", "5"]
    assert ids(changes(db, "a%2Fb/over", {"n": 4})) == ["5"]
    assert ids(changes(db, "a%2Fb/gone")) == ["0"]
    assert ids(changes(db, "_view", view="a%2Fb/odd")) == ["1", "3", "5"]
    assert ids(changes(db, "_design")) == ["_design/a/b"]
    assert ids(changes(db, "_selector", {"selector": {"n": {"$lt": 3}}})) == ["1", "2"]
    assert ids(changes(db, "_selector", {"selector": {"_deleted": True}})) == ["0"]
    shown = changes(
        db, "_selector", {"selector": {"_id": {"$regex": "^5"}}, "fields": ["n"]}, include_docs=True
    )
    assert [row["doc"] for row in ok(shown)["results"]] == [{"n": 5}]


def test_pages_of_a_filtered_feed_miss_nothing(any_db):
    any_db.save_all([DESIGN, *({"_id": str(n), "n": n} for n in range(2500))])
    seen, since = [], "0"
    while rows := (answer := ok(changes(any_db, "a%2Fb/over", n=2449, limit=20, since=since)))["results"]:
        seen += [int(row["id"]) for row in rows]
        since = answer["last_seq"]
    assert sorted(seen) == list(range(2450, 2500))


def test_each_leaf_is_filtered_and_conflicts_show_when_asked_for(db):
    db.save(DESIGN)
    leaves = [{"_id": "c", "_rev": f"1-{n}", "n": n} for n in (1, 2, 3)]
    ok(db.post("_bulk_docs", json={"docs": leaves, "new_edits": False}))
    [row] = ok(changes(db, "_view", view="a%2Fb/odd", style="all_docs"))["results"]
    assert row["changes"] == [{"rev": "1-3"}, {"rev": "1-1"}]
    for name, body in (
        ("a%2Fb/conflicted", None),
        ("_selector", {"selector": {"_conflicts": {"$exists": True}}}),
    ):
        assert (ids(changes(db, name, body)), ids(changes(db, name, body, conflicts=True))) == ([], ["c"])


def test_a_live_feed_keeps_the_function_it_began_with(any_db):
    design = {"_id": "_design/d", "filters": {"f": "(doc) => doc.old"}}
    design["_rev"] = any_db.save(design)
    any_db.save({"_id": "first", "old": True})
    with any_db.stream("GET", "_changes", params={"filter": "d/f", "feed": "continuous"}) as response:
        lines = filter(None, response.iter_lines())
        assert json.loads(next(lines))["id"] == "first"
        any_db.save(design | {"filters": {"f": "(doc) => doc.new"}})
        any_db.save({"_id": "skipped", "new": True})
        any_db.save({"_id": "second", "old": True})
        assert json.loads(next(lines))["id"] == "second"


@pytest.mark.parametrize(
    ("name", "body", "params", "status", "reason"),
    [
        ("absent/f", None, {}, 404, "missing"),
        ("a%2Fb/absent", None, {}, 404, "missing json key: absent"),
        ("one", None, {}, 400, "designname/filtername"),
        ("_absent", None, {}, 400, "unknown builtin"),
        ("_view", None, {}, 400, "not provided"),
        ("_view", None, {"view": "a/b/c"}, 400, "designname/viewname"),
        ("_selector", None, {}, 400, "POST payload"),
        ("_selector", {"selector": []}, {}, 400, "JSON object"),
        ("_selector", {"selector": {"a": {"$no": 1}}}, {}, 400, "$no"),
        ("_selector", {"selector": {}, "fields": [1]}, {}, 400, "field"),
        ("a%2Fb/bug", None, {}, 500, "such"),
    ],
)
def test_refusals(db, name, body, params, status, reason):
    db.save(DESIGN)
    assert reason in refused(changes(db, name, body, **params), status)
