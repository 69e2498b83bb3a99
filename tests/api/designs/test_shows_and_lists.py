"""Shows, update handlers, lists and rewrites over HTTP."""

import asyncio
import gzip
import json

from couchring.api.designs import lists
from couchring.javascript.engine import ListOutput
from couchring.javascript.response import Rendered
from tests.harness import ok, refused

ECHO = "function (doc, req) { return {json: {doc: doc, req: req, mine: req.headers['x-MINE']}} }"
ROWS = """function (head, req) {
    var row, rows = [];
    while (row = getRow()) rows.push(row);
    return toJSON(Object.assign(head, {rows: rows}));
}"""
VIEW = {"map": "function (doc) { emit(doc.n, doc.link ? {_id: doc.link} : 1) }", "reduce": "_count"}


def design(db, **fields):
    db.save({"_id": "_design/d", **fields})


def test_a_show_gets_the_document_and_the_request_without_credentials(any_db):
    design(any_db, shows={"echo": ECHO})
    any_db.save({"_id": "a/b", "n": 1})
    response = any_db.post(
        "_design/d/_show/echo/a/b?q=1", data={"f": "é"}, headers={"x-mine": "yes", "Cookie": "a=b"}
    )
    seen = ok(response)
    request = seen["req"]
    assert (seen["doc"]["n"], seen["mine"], request["id"]) == (1, "yes", "a/b")
    assert (request["method"], request["query"], request["form"]) == ("POST", {"q": "1"}, {"f": "é"})
    assert (request["info"]["doc_count"], request["userCtx"]["name"]) == (2, "admin")
    assert not request["cookie"] and not {"Authorization", "Cookie"} & set(request["headers"])
    assert response.headers["content-security-policy"] == "sandbox"


def test_a_show_is_revalidated_by_its_etag(db):
    design(db, shows={"s": "(doc) => '' + doc.n"})
    rev = db.save({"_id": "a", "n": 1})
    held = {"If-None-Match": db.get("_design/d/_show/s/a").headers["etag"]}
    assert db.get("_design/d/_show/s/a", headers=held).status_code == 304
    assert db.get("_design/d/_show/s/a", headers=held | {"Accept": "text/plain"}).text == "1"
    db.save({"_id": "a", "_rev": rev, "n": 2})
    assert db.get("_design/d/_show/s/a", headers=held).text == "2"


def test_a_clients_text_cannot_add_a_header_or_save_by_halves(db):
    redirect = "{code: 302, headers: {Location: req.query.to, 'Content-Length': 99}, body: 'moved'}"
    design(db, updates={"u": f"(doc, req) => [{{_id: req.id}}, {redirect}]"})
    refused(db.post("_design/d/_update/u/a", params={"to": "/\r\nSet-Cookie: a=b"}), 400)
    refused(db.get("a"), 404)
    response = db.post("_design/d/_update/u/a%0D%0Ab", params={"to": "/é"})
    assert (response.status_code, response.text, response.headers["location"]) == (302, "moved", "/é")
    assert response.headers["x-couch-id"] == "a%0D%0Ab"


def test_a_status_may_be_text_or_one_that_http_does_not_name(db):
    shows = {"s": "(doc, req) => ({code: JSON.parse(req.query.code), body: ['a', 'b']})"}
    lists = {"l": "(head, req) => { start({code: JSON.parse(req.query.code)}); return 'ab'.repeat(5e4) }"}
    design(db, shows=shows, lists=lists)
    for code, status in (("404", 404), ("201 Made", 201), (999, 999)):
        for path in ("_show/s", "_list/l/_all_docs"):
            response = db.get(f"_design/d/{path}", params={"code": json.dumps(code)})
            assert (response.status_code, response.text[:2]) == (status, "ab")


def test_an_update_handler(any_db):
    db, count = any_db, "(doc, req) => [{_id: req.id, ...doc, n: (doc ? doc.n : 0) + +req.body}, 'done']"
    design(db, updates={"count": count, "look": "(doc) => [null, {json: doc.n}]", "bad": "() => [{}, '']"})
    for _ in range(2):
        response = db.put("_design/d/_update/count/a", content=b"2")
        assert (response.status_code, response.text) == (201, "done")
    assert response.headers["x-couch-update-newrev"] == ok(db.get("a"))["_rev"]
    assert ok(db.post("_design/d/_update/look/a"), 200) == 4
    refused(db.get("_design/d/_update/count/a"), 405)
    refused(db.post("_design/d/_update/bad"), 400, "illegal_docid")
    refused(db.post("_design/d/_update/absent"), 404)


def test_a_list_gets_the_rows_that_a_query_gives(any_db):
    db = any_db
    design(db, lists={"rows": ROWS}, views={"v": VIEW})
    db.save({"_id": "_design/other", "views": {"w": VIEW}})
    db.save_all({"_id": f"d{n},\r\n", "n": n % 7} for n in range(1500))
    db.save({"_id": "linked", "n": 3, "link": "d1,\r\n", "_attachments": {"f": {"data": "YWJj"}}})
    for listed, direct, params in (
        ("v", "_design/d/_view/v", {"group": True}),
        ("v", "_design/d/_view/v", {"reduce": False, "include_docs": True}),
        ("other/w", "_design/other/_view/w", {"reduce": False, "skip": 5, "limit": 3}),
        ("_all_docs", "_all_docs", {}),
        ("_all_docs", "_all_docs", {"limit": 0}),
        ("_all_docs", "_all_docs", {"keys": '["linked","no"]', "include_docs": True, "attachments": True}),
    ):
        assert ok(db.get(f"_design/d/_list/rows/{listed}", params=params)) == ok(
            db.get(direct, params=params)
        )
    assert len(ok(db.post("_design/d/_list/rows/v?group=true", json={"keys": [1, 2]}))["rows"]) == 2
    refused(db.get("_design/d/_list/rows/absent"), 404)


def test_a_long_list_streams_and_abandoned_ones_cost_no_workers(db):
    long = (
        "function () { getRow(); start({code: 203}); while (getRow()) send('x'.repeat(1e5)); return 'end' }"
    )
    design(db, lists={"long": long, "bug": "function () { send('top'); getRow(); no.such }"})
    db.save_all({} for _ in range(200))
    for _ in range(10):
        with db.stream("GET", "_design/d/_list/long/_all_docs") as response:
            assert next(response.iter_bytes()).startswith(b"x")
        assert db.head("_design/d/_list/long/_all_docs").status_code == 203
    response = db.get("_design/d/_list/long/_all_docs", params={"limit": 11})
    assert (response.status_code, response.text) == (203, "x" * 10**6 + "end")
    assert response.headers["transfer-encoding"] == "chunked"
    assert response.headers["content-security-policy"] == "sandbox"
    assert "ReferenceError" in refused(db.get("_design/d/_list/bug/_all_docs"), 500, "render_error")


def test_a_list_is_ended_when_its_client_stops_reading(monkeypatch):
    monkeypatch.setattr(lists, "STALL_SECONDS", 0.01)
    sent, closed = [], []

    async def outputs():
        try:
            while True:
                yield ListOutput({}, "more", True)
        finally:
            closed.append(len(sent))

    async def send(message):
        sent.append(message)
        if len(sent) == 3:
            await asyncio.Future()

    stream = lists.ListStream(Rendered(200, [], b"first"), outputs())
    asyncio.run(stream({"method": "GET"}, asyncio.Future, send))
    assert (closed, [message.get("body") for message in sent]) == ([3], [None, b"first", b"more"])


def test_rewrite_rules(db):
    rules = [
        {"from": "echo/:id", "to": "_show/echo/:id", "query": {"fixed": "1"}},
        {"from": "db/*", "to": "../../*"},
        {"from": "loop", "to": "_rewrite/loop"},
        {"from": "out", "to": "../../../_all_dbs"},
    ]
    design(db, shows={"echo": ECHO}, rewrites=rules)
    request = ok(db.get("_design/d/_rewrite/echo/a%2Bb%20c?q=%26"))["req"]
    assert request["query"] == {"q": "&", "id": "a+b c", "fixed": "1"}
    assert request["path"][3:] == ["_show", "echo", "a+b c"]
    assert request["requested_path"][3:] == ["_rewrite", "echo", "a+b c"]
    ok(db.put("_design/d/_rewrite/db/doc/file", content=b"\xff\0"), 201)
    assert db.get("doc/file").content == b"\xff\0"
    refused(db.get("_design/d/_rewrite/db/%2E%2E/_all_dbs"), 404)
    refused(db.get("_design/d/_rewrite/absent"), 404)
    assert "recursion" in refused(db.get("_design/d/_rewrite/loop"), 400)
    refused(db.get("_design/d/_rewrite/out"), 500, "insecure_rewrite_rule")


def test_a_rewrite_function(db):
    design(db, rewrites="(req) => JSON.parse(req.query.result)")

    def rewritten(result, method="GET", **options):
        return db.request(method, "_design/d/_rewrite", params={"result": json.dumps(result)}, **options)

    ok(
        rewritten(
            "../../doc/file", "PUT", content=gzip.compress(b"a\xff"), headers={"Content-Encoding": "gzip"}
        )
    )
    assert db.get("doc/file").content == b"a\xff"
    post = {"path": "../..", "method": "POST", "headers": {"Content-Type": "application/json"}}
    assert ok(rewritten(post | {"body": '{"_id": "made"}'}), 201)["id"] == "made"
    early = rewritten({"code": 451, "body": "no", "headers": {"X-Why": "law"}})
    assert (early.status_code, early.text, early.headers["x-why"]) == (451, "no", "law")
    assert early.headers["content-security-policy"] == "sandbox"
    refused(rewritten(None), 404, "rewrite_error")
    refused(rewritten(5), 500, "rewrite_error")
