"""Whatever a client sends, it gets an answer that names the cause, and a refusal changes nothing."""

import gzip
import json
import random

import pytest

from couchring.config.core import MAX_NESTING
from tests.harness import ok, refused

JSON = {"content-type": "application/json"}


def nested(depth):
    return b'{"a":' * depth + b"1" + b"}" * depth


@pytest.mark.parametrize(
    ("request_line", "body", "status", "error"),
    [
        ("PUT a", b'{"v":', 400, "bad_request"),
        ("PUT a", b"", 400, "bad_request"),
        ("PUT a", b"[1]", 400, "bad_request"),
        ("PUT a", b'{"v":NaN}', 400, "bad_request"),
        ("PUT a", b'{"v":1e999}', 400, "bad_request"),
        ("PUT a", rb'{"v":"\ud800"}', 400, "bad_request"),
        pytest.param("PUT a", b'{"v":' + b"9" * 2_000_000 + b"}", 400, "bad_request", id="huge number"),
        pytest.param("PUT a", b'{"v":' + b"9" * 700 + b"}", 400, "bad_request", id="long number"),
        pytest.param("PUT a", nested(MAX_NESTING + 1), 400, "bad_request", id="deep"),
        pytest.param("PUT a", nested(100_000), 400, "bad_request", id="very deep"),
        pytest.param("PUT _local/a", nested(MAX_NESTING + 1), 400, "bad_request", id="deep local"),
        pytest.param("PUT a", b'{"v":"' + b"x" * 8_000_000 + b'"}', 413, "document_too_large", id="large"),
        ("PUT a", b'{"_x":1}', 400, "doc_validation"),
        ("PUT a", b'{"_deleted":"yes"}', 400, "doc_validation"),
        ("PUT a", b'{"_rev":5}', 400, "bad_request"),
        ("PUT a", b'{"_revisions":{"start":1,"ids":["a","b","c"]}}', 400, "doc_validation"),
        ("PUT a", b'{"_attachments":{"x":{"data":"not base64!"}}}', 400, "bad_request"),
        ("PUT a", b'{"_attachments":{"x":{"follows":true}}}', 400, "bad_request"),
        ("PUT a", rb'{"_attachments":{"x":{"data":"","content_type":5}}}', 400, "bad_request"),
        ("PUT a", b'{"_attachments":{"x":{"data":"AAEC="}}}', 400, "bad_request"),
        ("PUT _local%2F", b"{}", 400, "bad_request"),
        ("GET _partition", b"", 400, "bad_request"),
        ("PUT a?w=many", b"{}", 400, "bad_request"),
        ("PUT a?new_edits=false", b"{}", 400, "bad_request"),
        ("PUT a?rev=1-a", b'{"_rev":"1-b"}', 400, "bad_request"),
        ("PUT _a", b"{}", 400, "illegal_docid"),
        ("PUT %FF", b"{}", 400, "bad_request"),
        pytest.param("PUT " + "a" * 8000, b"{}", 400, "illegal_docid", id="long id"),
        ("PUT _local/a", b'{"_rev":"0-x"}', 400, "bad_request"),
        ("POST _bulk_docs", b'{"docs":[{"_id":"good"},{"_id":5}]}', 400, "illegal_docid"),
        ("POST _bulk_docs", b'{"docs":{}}', 400, "bad_request"),
        ("POST _revs_diff", b'{"a":"1-a"}', 400, "bad_request"),
        ("PUT _revs_limit", b"0", 400, "bad_request"),
        ("GET a?open_revs=[1]", b"", 400, "bad_request"),
        ("GET _all_docs?limit=-1", b"", 400, "query_parse_error"),
        ("GET _all_docs?startkey=bare", b"", 400, "bad_request"),
        ("GET _changes?since=garbage", b"", 400, "bad_request"),
        ("GET _changes?heartbeat=-1", b"", 400, "bad_request"),
        ("GET _changes?feed=sideways", b"", 400, "bad_request"),
        ("GET _bulk_docs", b"", 405, "method_not_allowed"),
    ],
)
def test_a_bad_request_is_refused_and_changes_nothing(db, request_line, body, status, error):
    method, path = request_line.split()
    assert refused(db.request(method, path, content=body, headers=JSON), status, error)
    assert ok(db.get(""))["update_seq"].startswith("0-")


def test_the_deepest_document_allowed_is_stored(any_db):
    ok(any_db.put("a", content=nested(MAX_NESTING)), 201)
    assert any_db.get("a").content.endswith(nested(MAX_NESTING)[1:] + b"\n")


@pytest.mark.parametrize("query", ["q=0", "q=257", "q=x", "n=0", "partitioned=maybe"])
def test_a_database_with_bad_parameters_is_not_made(server, query):
    refused(server.http.put(f"/never?{query}"), 400, "bad_request")
    assert server.http.head("/never").status_code == 404


def test_a_body_that_expands_past_the_limit_is_refused(lab):
    db = lab.server({"chttpd": {"max_http_request_size": 100_000}}).create_db()
    bomb = gzip.compress(b'{"v":"' + b"x" * 50_000_000 + b'"}')
    refused(db.put("a", content=bomb, headers={"content-encoding": "gzip"}), 413, "too_large")
    refused(db.put("a", content=bomb[:40], headers={"content-encoding": "gzip"}), 400, "bad_request")
    refused(db.put("a/file", content=iter([b"x" * 60_000] * 2)), 413, "too_large")


words = str.split
VALUES = [
    None,
    True,
    0,
    -1,
    2**70,
    1.5,
    "",
    "a",
    "1-a",
    "0-1",
    "_design/a",
    "_local/a",
    "\0",
    "é",
    "all",
    "true",
]
MEMBERS = words("""
    _id _rev _revisions _deleted _attachments start ids data stub revpos content_type docs id rev keys a
    new_edits atts_since queries doc_ids limit skip startkey endkey key descending w
""")
PARAMETERS = words("""
    rev revs open_revs latest atts_since attachments meta r w limit skip key keys startkey since
    endkey descending include_docs style filter doc_ids new_edits partition seq_interval batch
""")
PATHS = words("""
    a a/file _local/a _design/a _all_docs _all_docs/queries _local_docs _design_docs _changes _bulk_docs
    _bulk_get _revs_diff _missing_revs _purge _shards/a _partition/a _partition/a/_all_docs %00 a/%22
""")


def any_json(rng, depth=3):
    shape = rng.randrange(4) if depth else 0
    if shape == 1:
        return [any_json(rng, depth - 1) for _ in range(rng.randrange(3))]
    if shape > 1:
        return {rng.choice(MEMBERS): any_json(rng, depth - 1) for _ in range(rng.randrange(4))}
    return rng.choice(VALUES)


def test_no_mix_of_paths_parameters_and_bodies_gets_a_500(db):
    rng = random.Random(7)
    ok(db.put("a/file", content=b"x"), 201)
    for _ in range(2500):
        values = (rng.choice([json.dumps(any_json(rng, 1)), str(rng.choice(VALUES))]) for _ in range(3))
        query = {rng.choice(PARAMETERS): value for value in values if rng.random() < 0.4}
        headers = JSON | {
            rng.choice(["range", "if-match", "destination", "accept"]): rng.choice(
                ["b", "1-a", "bytes=-", "*/*"]
            )
        }
        method, path = rng.choice(["GET", "PUT", "POST", "POST", "DELETE", "COPY"]), rng.choice(PATHS)
        response = db.request(method, path, params=query, json=any_json(rng), headers=headers)
        assert response.status_code < 500, (
            method,
            path,
            query,
            response.request.content,
        )
