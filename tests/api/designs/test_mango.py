"""`_find`, `_explain` and `_index` on one node."""

import pytest

from tests.harness import ok, refused


def find(db, selector, path="_find", **options):
    return ok(db.post(path, json={"selector": selector, **options}))


def ids(answer):
    return [doc["_id"] for doc in answer["docs"]]


def examined(answer):
    stats = answer["execution_stats"]
    return stats["total_keys_examined"], stats["total_docs_examined"], stats["total_quorum_docs_examined"]


def make_index(db, *fields, **options):
    return ok(db.post("_index", json={"index": {"fields": fields}, **options}))


def save_numbers(db, count):
    return db.save_all({"_id": f"{n:04}", "n": n, "tenth": n % 10} for n in range(count))


def test_an_index_is_stored_as_couchdb_stores_it(db):
    # The name and the revision are those that CouchDB 3.5.0 gives.
    name = "3d4fdc43057b07474cd610d0ad5761ead92400bf"
    assert make_index(db, "n") == {"result": "created", "id": f"_design/{name}", "name": name}
    assert make_index(db, "n")["result"] == "exists"
    assert ok(db.get(f"_design/{name}"))["_rev"] == "1-409bf7bd29c620243bf7a00dbf6c8f11"

    only = {"n": {"$gt": 1.5, "$lt": 300}, "k": [None, True, 70000000000, -1, {}]}
    index = {"fields": [{"s": "desc"}], "partial_filter_selector": only}
    made = ok(db.post("_index", json={"index": index, "ddoc": "x", "partitioned": False, "w": 3}))
    assert made["name"] == "50925f98db7fe66c606f6da899caa129fdae2c69"
    assert ok(db.get("_design/x"))["_rev"] == "1-503f1995dde2667f95ec452ca9db5262"


def test_listing_and_deleting_indexes(db):
    def listed(query=""):
        return [index["name"] for index in ok(db.get("_index" + query))["indexes"]]

    for ddoc, name in ("xb", "xa", "yc", "yd", "ze"):
        make_index(db, name, ddoc=ddoc, name=name)
    assert listed() == ["_all_docs", "a", "b", "c", "d", "e"]
    assert listed("?limit=2;skip=1") == ["a", "b"]
    assert listed("?limit=1&skip=-1") == ["_all_docs"]

    refused(db.get("_index/x/json/a"), 405)
    for path in ("x", "x/json/none", "x/text/a", "none/json/a", "x/json/a/more"):
        refused(db.delete(f"_index/{path}"), 404)
    ok(db.delete("_index/_design/x/json/a"))
    assert listed() == ["_all_docs", "b", "c", "d", "e"]
    ok(db.delete("_index/_design%2Fx/json/b"))
    assert refused(db.get("_design/x"), 404) == "deleted"
    assert ok(db.post("_index/_bulk_delete", json={"docids": ["y", "_design/x"]})) == {
        "success": [{"id": "_design/y", "ok": True}],
        "fail": [{"id": "_design/x", "error": "not_found"}],
    }
    assert make_index(db, "a", ddoc="x", name="a")["result"] == "created"
    assert listed() == ["_all_docs", "a", "e"]


@pytest.mark.parametrize(
    ("body", "status", "error"),
    [
        ({"type": "text"}, 400, "invalid_index_fields_definition"),
        ({"type": "geo"}, 400, "invalid_index"),
        ({"index": []}, 400, "invalid_index"),
        ({"index": {"fields": ["a..b"]}}, 400, "invalid_field_name"),
        ({"index": {"fields": ["a"], "selector": {}}}, 400, "invalid_key"),
        ({"index": {"fields": ["a"], "partial_filter_selector": {"a": {"$no": 1}}}}, 400, "invalid_operator"),
        ({"name": ""}, 400, "invalid_empty_string"),
        ({"ddoc": "javascript"}, 400, "invalid_ddoc_lang"),
        ({"ddoc": "plain", "partitioned": False}, 400, "invalid_partitioned_option"),
        ({"partitioned": True}, 400, "invalid_design_doc"),
    ],
)
def test_an_index_that_is_refused(db, body, status, error):
    db.save_all([{"_id": "_design/javascript"}, {"_id": "_design/plain", "language": "query"}])
    refused(db.post("_index", json={"index": {"fields": ["a"]}} | body), status, error)
    assert ok(db.get("_index"))["total_rows"] == 1


def test_a_member_queries_but_does_not_change_indexes(db):
    make_index(db, "a", ddoc="x", name="a")
    ok(db.put("_security", json={}))
    anyone = db.as_user(None)
    assert find(anyone, {"a": 1})["docs"] == []
    refused(anyone.post("_index", json={"index": {"fields": ["b"]}}), 401)
    refused(anyone.delete("_index/x/json/a"), 401)
    assert ok(anyone.post("_index/_bulk_delete", json={"docids": ["x"]}))["success"] == []
    assert ok(db.get("_index"))["total_rows"] == 2


def test_statistics_and_warnings(server):
    db = server.create_db(q=1)
    save_numbers(db, 50)
    answer = find(db, {"n": 3}, execution_stats=True)
    assert examined(answer) == (50, 50, 0)
    assert [line[:22] for line in answer["warning"].split("\n")] == [
        "No matching index foun",
        "The number of document",
    ]
    make_index(db, "n")
    assert "warning" not in find(db, {"n": 3})
    assert "_design/none was not used" in find(db, {"n": 3}, use_index="none")["warning"]
    assert examined(find(db, {"n": {"$lt": 5}}, execution_stats=True)) == (5, 5, 0)
    assert examined(find(db, {"n": {"$lt": 5}}, execution_stats=True, limit=2)) == (3, 3, 0)
    assert examined(find(db, {"n": {"$lt": 5}}, execution_stats=True, r=2)) == (5, 0, 5)
    covered = find(db, {"n": {"$lt": 2}}, execution_stats=True, fields=["n", "_id"])
    assert examined(covered) == (2, 0, 0)
    assert covered["docs"] == [{"n": 0, "_id": "0000"}, {"n": 1, "_id": "0001"}]


def test_a_scan_goes_on_through_pages_with_no_match(db):
    db.save_all({"_id": f"{n:04}", "n": n, "text": "x" * 300} for n in range(2500))
    answer = find(db, {"n": {"$in": [2, 2498]}}, execution_stats=True)
    assert ids(answer) == ["0002", "2498"]
    assert 2500 <= examined(answer)[0] < 2510
    everything = find(db, {"_id": {"$gt": None}}, sort=[{"_id": "desc"}], skip=1100, limit=10**30)
    assert [doc["n"] for doc in everything["docs"]] == list(range(1399, -1, -1))


@pytest.mark.parametrize("indexed", [False, True])
@pytest.mark.parametrize("change", [{"_deleted": True}, {"n": -1}, {"n": 2, "more": 1}])
def test_a_bookmark_skips_nothing_when_its_row_has_changed(db, indexed, change):
    revs = save_numbers(db, 6)
    if indexed:
        make_index(db, "n")
    first = find(db, {"n": {"$gte": 0}}, limit=3)
    db.save({"_id": "0002", "_rev": revs["0002"], **change})
    second = find(db, {"n": {"$gte": 0}}, bookmark=first["bookmark"])
    assert ids(second) == ["0003", "0004", "0005"]
    last = find(db, {"n": {"$gte": 0}}, bookmark=second["bookmark"])
    assert (last["docs"], last["bookmark"]) == ([], second["bookmark"])


def test_a_partial_index(db):
    save_numbers(db, 30)
    index = {"fields": ["n"], "partial_filter_selector": {"tenth": 7}}
    ok(db.post("_index", json={"index": index, "ddoc": "sevens"}))
    assert ids(find(db, {"n": {"$gt": 10}}, use_index="sevens")) == ["0017", "0027"]
    assert len(find(db, {"n": {"$gt": 10}})["docs"]) == 19


def test_conflicts_show_only_on_request_even_in_a_covering_index(db):
    docs = [{"_id": "a", "_rev": "1-a"}, {"_id": "a", "_rev": "1-b"}, {"_id": "b", "_rev": "1-a"}]
    ok(db.post("_bulk_docs", json={"docs": docs, "new_edits": False}))
    make_index(db, "_conflicts")
    selector, fields = {"_conflicts": {"$exists": True}}, ["_id", "_conflicts"]
    assert find(db, selector, fields=fields)["docs"] == []
    assert find(db, selector, fields=fields, conflicts=True)["docs"] == [{"_id": "a", "_conflicts": ["1-a"]}]
    assert find(db, selector, conflicts=True)["docs"] == [{"_id": "a", "_rev": "1-b", "_conflicts": ["1-a"]}]


def test_update_false_reads_the_index_as_it_is(db):
    db.save({"_id": "_design/lazy", "language": "query", "autoupdate": False})
    make_index(db, "n", ddoc="lazy")
    revs = save_numbers(db, 3)
    assert find(db, {"n": {"$gte": 0}}, update=False)["docs"] == []
    assert len(find(db, {"n": {"$gte": 0}})["docs"]) == 3
    db.save({"_id": "0001", "_rev": revs["0001"], "_deleted": True})
    db.save({"_id": "0002", "_rev": revs["0002"], "n": -1})
    assert ids(find(db, {"n": {"$gte": 0}}, stale="ok")) == ["0000"]


def test_a_runaway_regex_ends_its_query_and_nothing_else(db):
    db.save_all([{"_id": "long", "s": "a" * 80 + "b"}, {"_id": "short", "s": "aa"}])
    runaway = {"s": {"$regex": "^(a|aa)+$"}}
    refused(db.post("_find", json={"selector": runaway}), 400, "regex_timeout")
    ok(db.post("_index", json={"index": {"fields": ["s"], "partial_filter_selector": runaway}, "ddoc": "x"}))
    refused(db.post("_find", json={"selector": {"s": "aa"}, "use_index": "x"}), 400, "regex_timeout")
    assert ids(find(db, {"s": {"$regex": "^a+$"}})) == ["short"]


def test_partitions(server):
    db = server.create_db(q=4, partitioned=True)
    db.save_all({"_id": f"{part}:{n}", "n": -n} for part in ("a", "ab", "b") for n in range(3))
    here = "_partition/a/_find"
    assert ids(find(db, {"n": {"$lt": 0}}, here)) == ["a:1", "a:2"]
    assert ids(find(db, {"_id": {"$in": ["a:0", "b:0"]}}, here)) == ["a:0"]
    assert "partitioned index" in refused(db.post(here, json={"selector": {}, "sort": ["n"]}), 400)
    make_index(db, "n", name="local")
    assert ids(find(db, {"n": {"$lt": 0}}, here)) == ["a:2", "a:1"]
    assert "global index" in refused(db.post("_find", json={"selector": {}, "sort": ["n"]}), 400)
    make_index(db, "n", name="global", partitioned=False)
    assert ids(find(db, {"n": -1}, sort=["n"])) == ["a:1", "ab:1", "b:1"]
    explained = find(db, {"n": 1}, "_partition/a/_explain")
    assert (explained["index"]["name"], explained["mrargs"]["partition"]) == ("local", "a")
    refused(db.post(here, json={"selector": {}, "partition": "b"}), 400)
    refused(db.post("_partition/_a/_find", json={"selector": {}}), 400, "illegal_partition")


def test_a_partition_of_a_database_that_has_none(db):
    refused(db.post("_partition/a/_find", json={"selector": {}}), 400, "bad_request")
    refused(db.post("_find", json={"selector": {}, "partition": "a"}), 400, "query_parse_error")


def test_a_member_cannot_query_a_database_whose_documents_hide_fields(server):
    db = server.create_db("mango/_replicator")
    ok(db.put("_security", json={}))
    assert find(db, {})["docs"] == []
    refused(db.as_user(None).post("_find", json={"selector": {}}), 403)
    db.drop()


def test_a_descending_scan_ends_on_its_bound_though_that_is_alone_in_its_shard(server):
    db = server.create_db(q=8)
    db.save_all({"_id": name} for name in "abc")
    assert ids(find(db, {"_id": {"$gte": "a"}}, sort=[{"_id": "desc"}])) == ["c", "b", "a"]


@pytest.mark.parametrize("method", ["CONNECT", "TRACE", "OPTIONS", "COPY"])
def test_unusual_methods_reach_the_index_routes(db, method):
    refused(db.request(method, "_index/x"), 404)
    refused(db.request(method, "_index/x/json/a"), 405)
    assert ok(db.get("_index"))["total_rows"] == 1
