"""What CouchDB accepts, though its manual does not say so."""

import email

import pytest

from tests.harness import ok, refused


def replicate(db, *docs):
    return db.post("_bulk_docs", json={"new_edits": False, "docs": docs})


def scan(**members):
    return {"_id": "scan", "_rev": "1-aa", "_attachments": {"page": {"data": "cGl4", **members}}}


@pytest.mark.parametrize("label", ["ISO-8859-1", "us-ascii", "utf-16", "no-such-charset"])
def test_utf8_is_utf8_whatever_the_label(db, label):
    headers = {"content-type": f"application/json; charset={label}"}
    ok(db.put("one", content='{"name":"Tromsø"}', headers=headers), 201)
    ok(db.post("_bulk_docs", content='{"docs":[{"_id":"two","name":"Tromsø"}]}', headers=headers), 201)
    assert ok(db.get("one"))["name"] == ok(db.get("two"))["name"] == "Tromsø"


def test_an_odd_type_is_kept_and_reaches_no_header_unescaped(db):
    odd, escaped = 'image/png; a="b"\r\nX-Planted: yes\n', 'image/png; a="b"%0D%0AX-Planted: yes'
    assert ok(replicate(db, scan(content_type=odd)), 201) == []
    assert ok(db.get("scan"))["_attachments"]["page"]["content_type"] == odd
    assert db.get("scan/page").headers["content-type"] == escaped
    for path, headers in (
        ("scan/page", {"range": "bytes=0-0,2-2"}),
        ("scan?attachments=true", {"accept": "multipart/related"}),
        ("scan?open_revs=all", {"accept": "multipart/mixed"}),
    ):
        answer = db.get(path, headers=headers)
        message = email.message_from_string(
            f"Content-Type: {answer.headers['content-type']}\n\n{answer.text}"
        )
        last = list(message.walk())[-1]
        assert (last["content-type"], last["x-planted"]) == (escaped, None)


@pytest.mark.parametrize("revpos", [None, "1", -1])
def test_a_revpos_that_is_no_generation_says_nothing(db, revpos):
    assert ok(replicate(db, scan(revpos=revpos)), 201) == []
    stub = {"page": {"stub": True, "revpos": revpos}}
    later = {"_id": "scan", "_revisions": {"start": 2, "ids": ["bb", "aa"]}, "_attachments": stub}
    for _ in range(2):
        assert ok(replicate(db, later, {"_id": "other", "_rev": "1-cc"}), 201) == []
    assert db.get("scan/page?rev=2-bb").content == b"pix"


def test_a_replicated_batch_with_a_missing_stub_fails_as_a_whole(db):
    lacking = {"_id": "a", "_rev": "3-aa", "_attachments": {"x": {"stub": True, "revpos": 2}}}
    refused(replicate(db, lacking), 412, "missing_stub")
    refused(replicate(db, {"_id": "b", "_rev": "1-bb"}, lacking), 412, "missing_stub")
    assert db.revisions() == {}


def test_loose_parameters_are_served(db):
    db.save_all([{"_id": "a"}, {"_id": "b"}])
    plain = ok(db.get("_changes"))["results"]
    for query in ("include_docs=0", "limit=-1", "timeout=-1", "descending=1", "atts_since=x", "revs=x"):
        assert len(rows := ok(db.get(f"_changes?{query}"))["results"]) == 2, query
        assert rows == plain, query
    assert len(ok(db.get("_changes?descending=true&since=stale"))["results"]) == 2
    assert len(ok(db.get("_changes?LIMIT=1"))["results"]) == 1
    for query in ("revs=1", "conflicts=", "attachments=no", "deleted=x", "open_revs=[]", "r=-1"):
        assert ok(db.get(f"a?{query}")) == ok(db.get("a")), query
    ok(db.put("c?new_edits=maybe&w=-1", json={}), 201)


@pytest.mark.parametrize("header", ["x-couchdb-vhost-path", "x-couchdb-requested-path"])
def test_requested_path_is_what_a_proxy_says(db, header):
    show = "function (doc, req) { return {json: req.requested_path} }"
    db.save({"_id": "_design/d", "shows": {"s": show}, "rewrites": [{"from": "r", "to": "_show/s"}]})
    for path in ("_show/s", "_rewrite/r"):
        assert ok(db.get(f"_design/d/{path}", headers={header: "/shop/a%20b?x=1"})) == ["shop", "a b"]


def test_a_purge_may_name_more_than_a_hundred_documents(db):
    revs = db.save_all({"_id": str(number)} for number in range(150))
    ok(db.post("_purge", json={doc_id: [rev] for doc_id, rev in revs.items()}), 201)
    assert db.revisions() == {}
