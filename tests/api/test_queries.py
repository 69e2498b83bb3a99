"""Queries end with their clients, and an admin can see and stop them."""

import json
import socket
from base64 import b64encode
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.harness import eventually, ok, refused
from tests.harness.endpoint import ADMIN

DOCUMENTS = 6000
SLOW = {"selector": {"text": {"$regex": "^(a|aa)+$"}, "owner": {"$ne": "hush"}}}
"""Some milliseconds for each document."""


@pytest.fixture(scope="module")
def slow_db(cluster):
    db = cluster.create_db(q=6)
    db.save_all({"text": "a" * 21 + "b", "owner": "ann"} for _ in range(DOCUMENTS))
    yield db
    db.drop()


def running(node, db):
    return [each for each in ok(node.http.get("/_cluster/queries"))["queries"] if each["db"] == db.name]


def ask(db, path, body):
    connection = socket.create_connection(("127.0.0.1", db.endpoint.port), timeout=60)
    text = json.dumps(body).encode()
    connection.sendall(
        b"POST %b/%b HTTP/1.1\r\nAuthorization: Basic %b\r\nContent-Type: application/json\r\n"
        b"Content-Length: %d\r\n\r\n%b"
        % (db.path.encode(), path, b64encode(":".join(ADMIN).encode()), len(text), text)
    )
    return connection


@pytest.mark.parametrize("padding", [0, 100_000], ids=["small body", "large body"])
def test_a_find_ends_when_its_client_goes(cluster, slow_db, padding):
    node = slow_db.endpoint
    query = {"selector": SLOW["selector"] | {"other": {"$ne": "x" * padding}}}
    ok(node.http.put("/_node/_local/_config/log/slow_query_ms", json="1"))
    with ask(slow_db, b"_find", query):
        eventually(lambda: any(each["rows_examined"] for each in running(cluster[1], slow_db)))
    eventually(lambda: not running(cluster[1], slow_db))
    ok(node.http.delete("/_node/_local/_config/log/slow_query_ms"))
    line = [line for line in node.log().splitlines() if "slow query" in line and slow_db.name in line][-1]
    assert 'route="/{db}/_find" index="_all_docs"' in line
    assert line.endswith("status=499")
    assert 0 < int(line.partition("rows_examined=")[2].split()[0]) < DOCUMENTS
    assert "hush" not in line
    latest = ok(cluster[1].http.get("/_cluster/slow_queries"))["queries"][0]
    assert (latest["db"], latest["node"], latest["status"]) == (slow_db.name, node.name, 499)


def test_an_admin_lists_and_stops_a_query_through_any_node(cluster, slow_db):
    other = next(node for node in cluster if node is not slow_db.endpoint)
    with ThreadPoolExecutor(1) as thread:
        answer = thread.submit(slow_db.post, "_find", json=SLOW)
        (query,) = eventually(lambda: running(other, slow_db))
        assert (query["node"], query["user"]) == (slow_db.endpoint.name, ADMIN[0])
        assert "hush" not in str(query)
        refused(other.client().delete(f"/_cluster/queries/{query['id']}"), 401)
        ok(other.http.delete(f"/_cluster/queries/{query['id']}"))
        refused(answer.result(), 409, "cancelled")
    refused(other.http.delete(f"/_cluster/queries/{query['id']}"), 404)
    assert ok(other.http.get("/_cluster/queries"))["missing_nodes"] == []


def test_a_feed_that_is_stopped_is_cut_short(db):
    with ask(db, b"_changes?feed=continuous&heartbeat=true", {}) as feed, feed.makefile("rb") as answer:
        assert answer.readline().startswith(b"HTTP/1.1 200")
        (query,) = running(db.endpoint, db)
        assert query["waiting_feed"]
        ok(db.endpoint.http.delete(f"/_cluster/queries/{query['id']}"))
        assert not answer.read().endswith(b"\r\n0\r\n\r\n")


def test_a_write_goes_on_when_its_client_goes(cluster_db):
    with ask(cluster_db, b"_bulk_docs", {"docs": [{}] * 3000}):
        eventually(lambda: ok(cluster_db.get(""))["doc_count"])
    eventually(lambda: ok(cluster_db.get(""))["doc_count"] == 3000)


def test_the_access_log_has_the_whole_time_and_no_health_checks(lab):
    node = lab.server({"log": {"format": "json", "access_log": True}})
    db = node.create_db()
    ok(node.http.get("/_up"))
    db.get("_changes?feed=continuous&timeout=200")
    line = eventually(lambda: [line for line in node.log().splitlines() if "/_changes" in line])[0]
    assert json.loads(line)["ms"] >= 190
    assert "/_up" not in node.log()
