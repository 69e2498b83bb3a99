import json
import os
from base64 import b64encode

import pytest

from tests.harness import bytes_in, eventually, ok, refused

BY_K = {"map": "function(d){emit(d.k, d.v)}"}
VIEW = "_design/d/_view/v"


def design(db, view=BY_K, name="d", **members):
    return db.save({"_id": f"_design/{name}", "views": {"v": view}} | members)


def fill(db, **values):
    return db.save_all({"_id": doc_id, "k": k, "v": 1} for doc_id, k in values.items())


def ids(db, query="", path=VIEW):
    return "".join(row["id"] for row in ok(db.get(f"{path}?{query}"))["rows"])


def info(db, name="d"):
    return ok(db.get(f"_design/{name}/_info"))["view_index"]


@pytest.fixture(scope="module")
def six(server):
    db = server.create_db(q=3)
    fill(db, a=1, b=1, c=2, d=2, e=3, f=3)
    db.save({"_id": "_design/d", "views": {"v": BY_K, "sum": BY_K | {"reduce": "_sum"}}})
    yield db
    db.drop()


@pytest.fixture(scope="module")
def strict(module_lab):
    return module_lab.server(
        {"couchdb": {"os_process_timeout": 500}, "query_server_config": {"query_limit": 2}}
    )


@pytest.mark.parametrize(
    ("query", "expected", "offset"),
    [
        ("key=2.0", "cd", 2),
        ("startkey=2&descending=true", "dcba", 2),
        ("startkey=1&startkey_docid=b&endkey=3&endkey_docid=e", "bcde", 1),
        ("endkey=2&endkey_docid=d&inclusive_end=false", "abc", 0),
        ("endkey=2&inclusive_end=false&descending=true", "fe", 0),
        ("inclusive_end=false&startkey_docid=d", "abcdef", 0),
        ("startkey=2&skip=1&limit=0", "", 3),
        ("skip=100", "", 6),
        ("keys=[3,1]", "efab", 4),
        ("keys=[3,1]&descending=true", "bafe", 4),
        ("keys=[1,2]&startkey_docid=b&endkey_docid=c", "bc", 1),
        ("keys=[]", "", 0),
    ],
)
def test_parameters_choose_the_rows(six, query, expected, offset):
    answer = ok(six.get(f"{VIEW}?{query}"))
    assert "".join(row["id"] for row in answer["rows"]) == expected
    assert (answer["total_rows"], answer["offset"]) == (6, offset)


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("", [(None, 6)]),
        ("keys=[1]", [(None, 2)]),
        ("key=9", []),
        ("limit=0", []),
        ("group=true&skip=1&limit=1", [(2, 2)]),
        ("group=true&keys=[3,9,1,3]&descending=true", [(3, 2), (1, 2), (3, 2)]),
    ],
)
def test_parameters_choose_the_groups(six, query, expected):
    answer = ok(six.get(f"_design/d/_view/sum?{query}"))
    assert answer == {"rows": [{"key": key, "value": value} for key, value in expected]}


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ("v?reduce=true", "map-only"),
        ("v?group=true", "grouping on a map view"),
        ("v?startkey=2&endkey=1", "descending=true"),
        ("v?startkey=1&endkey=2&descending=true", "descending=false"),
        ("v?partition=a", "not supported in this design doc"),
        ("sum?include_docs=true", "invalid for reduce"),
        ("sum?conflicts=true", "invalid for reduce"),
        ("sum?keys=[1,2]", "must use `group=true`"),
        ("sum?group=false&group_level=1", "at the same time"),
    ],
)
def test_a_query_that_makes_no_sense_is_refused(six, query, cause):
    assert cause in refused(six.get(f"_design/d/_view/{query}"), 400, "query_parse_error")


def test_several_queries_are_all_checked_before_any_is_answered(six):
    def post(*queries):
        return six.post("_design/d/_view/sum/queries", json={"queries": queries})

    results = ok(post({}, {"reduce": False, "key": 3, "limit": 1}))["results"]
    assert [[row["value"] for row in each["rows"]] for each in results] == [[6], [1]]
    refused(post({"reduce": False, "keys": [1] * 2000}, {"include_docs": True}), 400)


def test_more_keys_than_one_scan_takes_keep_their_order(six):
    rows = ok(six.post(VIEW, json={"keys": [3, 7, 1] * 150, "skip": 1, "limit": 598}))["rows"]
    assert "".join(row["id"] for row in rows) == ("efab" * 150)[1:-1]


def test_missing_things_are_named(db):
    assert refused(db.get(VIEW), 404) == "missing"
    rev = design(db)
    assert refused(db.get("_design/d/_view/other"), 404) == "missing_named_view"
    ok(db.delete("_design/d", params={"rev": rev}))
    assert refused(db.get(VIEW), 404) == "deleted"


@pytest.mark.parametrize(
    ("view", "error"),
    [
        ({"map": "function(d){"}, "compilation_error"),
        (BY_K | {"reduce": "3"}, "compilation_error"),
        (BY_K | {"reduce": "_mean"}, "invalid_design_doc"),
        ({}, "invalid_design_doc"),
    ],
)
def test_a_view_that_cannot_be_built_is_not_saved(db, view, error):
    refused(db.put("_design/d", json={"views": {"v": view}}), 400, error)
    refused(db.get("_design/d"), 404)


def test_rows_link_to_documents_and_revisions(db):
    old = db.save({"_id": "target", "n": 1})
    note = {"note": {"data": b64encode(b"hello").decode()}}
    db.save({"_id": "target", "_rev": old, "n": 2, "_attachments": note})
    links = [
        None,
        {"_id": "target"},
        {"_id": "target", "_rev": old},
        {"_id": "absent"},
        {"_id": 7},
        {"_rev": []},
    ]
    db.save_all({"k": k, "v": link, "n": 0} for k, link in enumerate(links))
    design(db, {"map": "function(d){if('k' in d) emit(d.k, d.v)}"})
    for attachments in (False, True):
        rows = ok(db.get(VIEW, params={"include_docs": True, "attachments": attachments}))["rows"]
        assert [row["doc"] and row["doc"]["n"] for row in rows] == [0, 2, 1, None, None, None]
        assert ("data" in rows[1]["doc"]["_attachments"]["note"]) == attachments


def test_maps_see_conflicts_and_forget_purged_documents(db):
    docs = [{"_id": "a", "_rev": f"1-{n}", "k": n} for n in (1, 2)]
    ok(db.post("_bulk_docs", json={"docs": docs, "new_edits": False}))
    design(db, {"map": "function(d){emit(d.k, d._conflicts)}"})
    assert ok(db.get(VIEW))["rows"] == [{"id": "a", "key": 2, "value": ["1-1"]}]
    ok(db.post("_purge", json={"a": ["1-2"]}))
    assert ok(db.get(VIEW))["rows"] == [{"id": "a", "key": 1, "value": None}]
    ok(db.post("_purge", json={"a": ["1-1"]}))
    assert ok(db.get(VIEW)) == {"total_rows": 0, "offset": 0, "rows": []}


def test_keys_that_collate_equal_are_one_group_unless_the_collation_is_raw(db):
    fill(db, a="e\u0301", b="é", c="Z")
    design(db, BY_K | {"reduce": "_count"})
    design(db, BY_K | {"reduce": "_count", "options": {"collation": "raw"}}, "raw")

    def groups(name):
        return [tuple(row.values()) for row in ok(db.get(f"_design/{name}/_view/v?group=true"))["rows"]]

    assert groups("d") == [("e\u0301", 2), ("Z", 1)]
    assert groups("raw") == [("Z", 1), ("e\u0301", 1), ("é", 1)]


def test_a_reduction_that_does_not_shrink_is_an_error_row(db):
    fill(db, a=1)
    design(db, BY_K | {"reduce": "function(){return 'x'.repeat(9000)}"})
    assert ok(db.get(VIEW))["rows"][0]["error"] == "reduce_overflow_error"


def test_update_decides_whether_a_query_waits(db):
    design(db, autoupdate=False)
    fill(db, a=1)
    assert (ids(db, "update=false"), ids(db, "stale=ok"), ids(db)) == ("", "", "a")
    fill(db, b=2)
    assert ids(db, "update=lazy") == "a"
    eventually(lambda: ids(db, "update=false") == "ab")
    assert ok(db.get(f"{VIEW}?update_seq=true"))["update_seq"] == ok(db.get(""))["update_seq"]


def test_an_etag_holds_until_the_answer_could_differ(db):
    design(db)
    fill(db, a=1)
    held = {"If-None-Match": db.get(VIEW).headers["etag"]}
    assert db.get(VIEW, headers=held).status_code == 304
    assert db.get(f"{VIEW}?limit=0", headers=held).status_code == 200
    fill(db, b=1)
    assert db.get(VIEW, headers=held).status_code == 200


def test_a_partition_query_sees_and_counts_only_its_partition(server):
    db = server.create_db(q=1, partitioned=True)
    db.save_all({"_id": doc_id, "k": k} for k, doc_id in enumerate(["a:1", "ab:1", "a:2", "b:1"]))
    design(db)
    design(db, name="global", options={"partitioned": False})
    answer = ok(db.get(f"_partition/a/{VIEW}?descending=true&startkey=1"))
    assert (answer["total_rows"], answer["offset"], answer["rows"][0]["id"]) == (2, 1, "a:1")
    assert ids(db, path="_design/global/_view/v") == "a:1ab:1a:2b:1"
    assert "mandatory" in refused(db.get(VIEW), 400)
    refused(db.get(f"_partition//{VIEW}"), 400, "illegal_partition")
    refused(db.get("_partition/a/_design/global/_view/v"), 400)
    db.drop()


def test_a_long_answer_is_streamed_from_one_moment(db):
    revs = db.save_all({"_id": f"{k:04}", "k": k, "v": "x" * 4000} for k in range(3000))
    design(db)
    with db.stream("GET", VIEW) as response:
        pieces = response.iter_bytes()
        start = next(pieces)
        db.save({"_id": "0000", "_rev": revs["0000"], "k": 9999})
        assert ids(db, "key=9999") == "0000"
        rows = json.loads(start + b"".join(pieces))["rows"]
    assert "content-length" not in response.headers
    assert [row["key"] for row in rows] == list(range(3000))


def test_equal_definitions_share_an_index_until_the_last_one_goes(db):
    fill(db, a=1)
    revs = {name: design(db, name=name, autoupdate=False) for name in ("d", "same")}
    assert ids(db) == ids(db, "update=false", "_design/same/_view/v") == "a"
    db.save({"_id": "_design/same", "_rev": revs["same"], "_deleted": True})
    ok(db.post("_view_cleanup", json={}), 202)
    assert ids(db, "update=false") == "a"


def test_the_space_of_replaced_rows_and_of_unused_indexes_comes_back(strict):
    db = strict.create_db(q=1)

    def on_disk():
        return bytes_in(strict.data, "indexes/*")

    rev, revs = design(db), {}
    for _ in range(3):
        revs = db.save_all(
            {"_id": f"{k}", "k": k, "v": os.urandom(5000).hex()} | ({"_rev": revs[f"{k}"]} if revs else {})
            for k in range(200)
        )
        ids(db, "limit=1")
    before = info(db)["sizes"]
    assert on_disk() > 5_000_000
    ok(db.post("_compact/d", json={}), 202)
    eventually(lambda: not info(db)["compact_running"])
    assert before["file"] > info(db)["sizes"]["file"] > before["active"] > 2_000_000
    eventually(lambda: on_disk() < 2_500_000)
    db.save({"_id": "_design/d", "_rev": rev})
    eventually(lambda: on_disk() < 100_000)


def indexing(db):
    return [
        task for task in ok(db.endpoint.http.get("/_active_tasks")) if db.name in task.get("database", "")
    ]


def test_a_slow_build_shows_its_progress_holds_up_no_other_and_ends_with_its_design(server):
    db = server.create_db(q=1)
    db.save_all({"k": k} for k in range(2000))
    rev = design(db, {"map": "function(d){for(const end = Date.now() + 200; Date.now() < end;);}"}, "slow")
    (task,) = eventually(lambda: indexing(db))
    assert (task["type"], task["design_document"], task["total_changes"]) == ("indexer", "_design/slow", 2001)
    design(db, autoupdate=False)
    assert ok(db.get(f"{VIEW}?limit=0"))["total_rows"] == 2000
    assert info(db, "slow")["updater_running"]
    db.save({"_id": "_design/slow", "_rev": rev, "_deleted": True})
    eventually(lambda: not indexing(db))
    db.drop()


def test_a_runaway_map_function_is_a_clear_error(strict):
    db = strict.create_db(q=1)
    fill(db, a=1)
    design(db, {"map": "function(d){while(true);}"}, "runaway", autoupdate=False)
    design(db)
    refused(db.get("_design/runaway/_view/v"), 500, "os_process_error")
    assert ids(db) == "a"


def test_the_operator_can_cap_the_limit(strict):
    db = strict.create_db()
    fill(db, a=1, b=2, c=3)
    design(db)
    assert (ids(db), ids(db, "skip=1&limit=2")) == ("ab", "bc")
    assert "must not exceed 2" in refused(db.get(f"{VIEW}?limit=3"), 400)


def test_keys_that_are_no_array_get_couchdbs_reasons(six):
    assert refused(six.post(VIEW, json={"keys": 1}), 400) == "`keys` member must be an array."
    assert refused(six.post("_all_docs", json={"keys": 1}), 400) == "`keys` body member must be an array."
