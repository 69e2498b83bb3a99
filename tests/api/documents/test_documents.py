import gzip

import pytest

from tests.harness import eventually, ok, refused

JSON = {"content-type": "application/json"}
ACCEPT_JSON = {"accept": "application/json"}


def replicate(db, doc_id, *histories):
    docs = [
        {"_id": doc_id, "_revisions": {"start": len(ids), "ids": list(ids)}, "tip": ids[0]}
        for ids in histories
    ]
    assert ok(db.post("_bulk_docs", json={"new_edits": False, "docs": docs}), 201) == []


def test_a_document_is_made_changed_deleted_and_made_again(any_db):
    db = any_db
    made = db.put("a", json={})
    first = ok(made, 201)["rev"]
    assert first == "1-967a00dff5e02add41819138abb3284d"
    assert (made.headers["etag"], made.headers["location"]) == (f'"{first}"', f"{db.url}/a")
    refused(db.put("a", json={"v": 1}), 409, "conflict")
    second = ok(db.put("a", json={"v": 1}, headers={"if-match": f'"{first}"'}), 201)["rev"]
    assert ok(db.get("a")) == {"_id": "a", "_rev": second, "v": 1}
    assert ok(db.get("a", params={"rev": first})) == {"_id": "a", "_rev": first}
    assert db.get("a", headers={"if-none-match": f'"{second}"'}).status_code == 304
    assert db.head("a").headers["etag"] == f'"{second}"'
    ok(db.delete("a", params={"rev": second}))
    assert db.get("a").json() == {"error": "not_found", "reason": "deleted"}
    assert db.save({"_id": "a"}).startswith("4-")
    statuses = [each["status"] for each in ok(db.get("a?revs_info=true"))["_revs_info"]]
    assert statuses == ["available", "deleted", "available", "available"]


def test_conflicts_are_kept_and_the_winner_is_couchdbs(any_db):
    db = any_db
    replicate(db, "x", "ba", "ca", "eda")
    assert ok(db.get("x?conflicts=true")) == {
        "_id": "x",
        "_rev": "3-e",
        "tip": "e",
        "_conflicts": ["2-c", "2-b"],
    }
    leaves = ok(db.get("x?open_revs=all", headers=ACCEPT_JSON))
    assert sorted(each["ok"]["tip"] for each in leaves) == ["b", "c", "e"]
    latest = ok(db.get('x?open_revs=["2-d","7-z"]&latest=true', headers=ACCEPT_JSON))
    assert latest == [{"ok": {"_id": "x", "_rev": "3-e", "tip": "e"}}, {"missing": "7-z"}]
    tombstone = ok(db.delete("x?rev=3-e"))["rev"]
    assert ok(db.get("x?meta=true"))["_deleted_conflicts"] == [tombstone]
    assert ok(db.get("x"))["tip"] == "c"
    difference = ok(db.post("_revs_diff", json={"x": ["2-d", "3-f"], "y": ["1-a"]}))
    assert difference == {
        "x": {"missing": ["3-f"], "possible_ancestors": ["2-c", "2-b"]},
        "y": {"missing": ["1-a"]},
    }


def test_history_is_cut_to_the_revs_limit(any_db):
    ok(any_db.put("_revs_limit", json=3))
    doc = {"_id": "a"}
    for _ in range(6):
        doc["_rev"] = any_db.save(doc)
    history = ok(any_db.get("a?revs=true&conflicts=true"))
    assert (history["_revisions"]["start"], len(history["_revisions"]["ids"])) == (6, 3)
    assert "_conflicts" not in history


def test_a_bulk_write_answers_each_document_in_order(any_db):
    any_db.save({"_id": "taken"})
    docs = [{"_id": f"d{n}"} for n in range(1200)] + [{"_id": "taken"}, {"_id": "d0", "again": True}, {}]
    results = ok(any_db.post("_bulk_docs", json={"docs": docs}), 201)
    assert [each["id"] for each in results[:-1]] == [doc["_id"] for doc in docs[:-1]]
    assert [each.get("error") for each in results] == [None] * 1200 + ["conflict", "conflict", None]
    asked = [{"id": f"d{n}"} for n in range(600)] + [{"id": "none"}, {"id": "_bad"}]
    found = [each["docs"][0] for each in ok(any_db.post("_bulk_get", json={"docs": asked}))["results"]]
    assert [each["ok"]["_id"] for each in found[:600]] == [f"d{n}" for n in range(600)]
    assert [each["error"]["error"] for each in found[600:]] == ["not_found", "illegal_docid"]


def test_a_bulk_read_is_checked_to_its_end_before_it_is_answered(db):
    def ask(body):
        return db.post("_bulk_get", content=body, headers={"content-type": "application/json"})

    many = b'{"docs":[' + b'{"id":"a"},' * 2500
    for body in (b"[]", b"{}", b'{"docs":{}}', many + b'{"id":"\xff"}]}', many + b"1e999]}", many):
        refused(ask(body), 400)
    results = ok(ask((many.decode() + '{"id":"é"}]}').encode("utf-16")))["results"]
    assert [each["id"] for each in results] == ["a"] * 2500 + ["é"]


def test_large_documents_come_back_whole_from_a_bulk_read(any_db):
    any_db.save_all({"_id": str(n), "text": str(n) * 1_000_000} for n in range(10))
    results = ok(any_db.post("_bulk_get", json={"docs": [{"id": str(n)} for n in range(10)]}))["results"]
    assert [each["docs"][0]["ok"]["text"] for each in results] == [str(n) * 1_000_000 for n in range(10)]


def test_local_documents_have_no_conflicts_and_no_changes(any_db):
    db = any_db
    assert ok(db.put("_local/mark", json={"v": 1}), 201)["rev"] == "0-1"
    assert ok(db.put("_local/mark", json={"v": 2}), 201)["rev"] == "0-1"
    assert ok(db.put("_local%2Fmark", json={"_rev": "0-1", "v": 3}), 201)["rev"] == "0-2"
    assert ok(db.get("_local_docs?include_docs=true"))["rows"][0]["doc"]["v"] == 3
    assert (ok(db.get("_changes"))["results"], ok(db.get(""))["update_seq"][:2]) == ([], "0-")
    ok(db.delete("_local/mark"))
    assert db.get("_local/mark").json()["reason"] == "missing"
    assert ok(db.get("_local_docs"))["rows"] == []


@pytest.mark.parametrize(
    ("path", "doc_id"), [("a%2Fb", "a/b"), ("a+b", "a b"), ("%00%0A", "\0\n"), ("%C3%A9", "é")]
)
def test_an_id_may_be_any_text(db, path, doc_id):
    assert ok(db.put(path, json={}), 201)["id"] == doc_id
    assert list(db.revisions()) == [doc_id]


def test_a_revision_id_cannot_add_a_header(db):
    ok(db.put("a?new_edits=false", json={"_rev": '1-x"\r\nEvil: 1'}), 201)
    response = db.get("a")
    assert ok(response)["_rev"] == '1-x"\r\nEvil: 1'
    assert "evil" not in response.headers


def test_numbers_stay_as_they_were_sent(db):
    ok(db.put("n", content=b'{"big":123456789012345678901234567890,"float":1.0}'), 201)
    assert b'"big":123456789012345678901234567890,"float":1.0' in db.get("n").content


def test_a_gzipped_body_is_read(db):
    ok(db.put("a", content=gzip.compress(b'{"v":1}'), headers={"content-encoding": "gzip"}), 201)
    assert ok(db.get("a"))["v"] == 1


@pytest.mark.parametrize(
    ("encoding", "declared"),
    [
        ("utf-8-sig", ""),
        ("utf-16", ""),
        ("utf-16-le", ""),
        ("utf-16-be", ""),
        ("cp1252", "; charset=windows-1252"),
    ],
)
def test_json_as_people_save_it_reads_like_clean_utf8(db, encoding, declared):
    text = '{\r\n  "name": "café"\r\n}\r\n'
    clean = ok(db.put("clean", content=text.encode()), 201)["rev"]
    headers = {"content-type": "application/json" + declared}
    assert ok(db.put("saved", content=text.encode(encoding), headers=headers), 201)["rev"] == clean


def test_undeclared_bytes_are_refused_with_their_position(db):
    assert "byte 9" in refused(db.put("a", content='{"v":"café"}'.encode("cp1252")), 400, "bad_request")


def test_a_batched_write_is_accepted_and_then_made(db):
    assert ok(db.put("a?batch=ok", json={"v": 1}), 202) == {"ok": True, "id": "a"}
    eventually(lambda: db.get("a").status_code == 200, "the write")


def test_a_response_says_how_many_copies_answered(cluster_db):
    assert cluster_db.put("a?w=all", json={}).headers["x-couchring-copies"] == "3"
    assert [cluster_db.get(f"a?r={r}").headers["x-couchring-copies"] for r in ("one", "quorum", 3)] == [
        "1",
        "2",
        "3",
    ]


def test_more_copies_than_there_are_is_202_or_with_strict_nothing_written(db):
    ok(db.put("a?w=2", json={}), 202)
    refused(db.put("b?w=2&strict=true", json={}), 503, "quorum_not_met")
    assert list(db.revisions()) == ["a"]


def test_a_lowered_revs_limit_shows_before_the_next_write(db):
    replicate(db, "a", "edcba")
    ok(db.put("_revs_limit", json=2))
    assert ok(db.get("a?revs=true"))["_revisions"] == {"start": 5, "ids": ["e", "d"]}


def test_settings_for_paths_proxies_and_listings_take_effect(lab):
    http = {"decode_plus_to_space": False, "x_forwarded_host": "X-Host"}
    db = lab.server({"chttpd": http, "query_server_config": {"query_limit": 5}}).create_db("a")
    made = db.put("a+b", json={}, headers={"x-host": "outside.test"})
    assert (ok(made, 201)["id"], made.headers["location"]) == ("a+b", "http://outside.test/a/a%2Bb")
    refused(db.get("_all_docs?limit=6"), 400, "query_parse_error")
