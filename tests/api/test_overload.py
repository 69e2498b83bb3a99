"""A node that is asked for too much says so, and goes on."""

import re
import select
import socket
from contextlib import ExitStack, suppress

import pytest

from tests.harness import eventually, ok, refused
from tests.harness.endpoint import ADMIN

START = b"PUT /open/doc HTTP/1.1\r\nHost: x\r\nContent-Length: 900000\r\n\r\n"
ANN = {"name": "ann", "password": "pear", "roles": [], "type": "user"}


@pytest.fixture
def connect():
    with ExitStack() as sockets:
        yield lambda node: sockets.enter_context(
            socket.create_connection(("127.0.0.1", node.port), timeout=60)
        )


def node_with(lab, **limits):
    node = lab.server({"chttpd": limits})
    ok(node.create_db("open").put("_security", json={}))
    return node


def turned_away(request):
    response = eventually(lambda: (got := request()).status_code == 503 and got, "a 503")
    assert response.headers["retry-after"] == "1"
    return refused(response, 503, "service_unavailable")


def waiting_feed(node, connect):
    feed = connect(node)
    feed.sendall(b"GET /open/_changes?feed=continuous&heartbeat=true HTTP/1.1\r\nHost: x\r\n\r\n")
    assert feed.recv(65536).startswith(b"HTTP/1.1 200")
    return feed


def buffered(node):
    metrics = node.http.get("/_node/_local/_prometheus").text
    return float(re.search(r"^\w*buffered_bytes\S* (\S+)", metrics, re.MULTILINE)[1])


def test_too_many_connections(lab, connect):
    node = node_with(lab, max_connections=8)
    node.close_clients()
    held = [waiting_feed(node, connect) for _ in range(8)]
    assert "connections" in turned_away(lambda: node.client().get("/"))
    ok(node.client().get("/_up"))
    ok(node.client(ADMIN).get("/_all_dbs"))
    for each in held:
        each.close()
    eventually(lambda: node.client().get("/").status_code == 200, "room for a connection")


def test_silent_clients_hold_no_place_and_no_connection(lab, connect):
    node = node_with(lab, max_connections=20, max_active_requests=3)
    feed = waiting_feed(node, connect)
    for sent in (b"", START[:20], START, b"GET / HTTP/1.1\r\n\r\n"):
        silent = [connect(node) for _ in range(100)]
        for each in silent:
            with suppress(ConnectionError):
                each.sendall(sent)
        eventually(lambda: node.client().get("/open").status_code == 200, "room for a request")
        with suppress(ConnectionError):
            while silent[0].recv(65536):
                pass
    node.db("open").save({"_id": "news"})
    with feed.makefile("rb") as lines:
        assert any(b"news" in line for line in lines)


def test_too_many_requests_under_way(lab, connect):
    node = node_with(lab, max_active_requests=3)
    ok(node.http.put("/_node/_local/_config/couchdb/os_process_timeout", json="600000"))
    ok(node.http.put("/_users/org.couchdb.user:ann", json=ANN), 201)
    node.db("open").save({"_id": "_design/d", "shows": {"endless": "function () { for (;;); }"}})
    held = [connect(node) for _ in range(3)]
    for each in held:
        each.sendall(b"GET /open/_design/d/_show/endless HTTP/1.1\r\nHost: x\r\n\r\n")
    eventually(lambda: len(ok(node.http.get("/_cluster/queries"))["queries"]) == 3)
    assert "requests" in turned_away(lambda: node.client().get("/"))
    ok(node.client().get("/_up"))
    ok(node.client(("ann", "pear")).get("/open"))
    held[0].close()
    eventually(lambda: node.client().get("/").status_code == 200, "room for a request")


def test_slow_readers_and_parsed_bodies_count_toward_the_budget(lab, connect):
    node = node_with(lab, max_buffered_bytes=32_000_000)
    db = node.db("open")
    db.save_all({"_id": name, "text": "x" * 7_500_000} for name in "abc")
    readers = [connect(node), connect(node)]
    for reader, path in zip(readers, (b"a", b"_all_docs?include_docs=true"), strict=True):
        reader.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        reader.sendall(b"GET /open/%b HTTP/1.1\r\nHost: x\r\n\r\n" % path)
        assert reader.recv(12) == b"HTTP/1.1 200"
        assert buffered(node) >= 7_500_000
        if path == b"a":
            # The text is 0.6 MB, and its objects take thirty times that.
            assert "large requests" in turned_away(
                lambda: db.post("_all_docs", json={"keys": [{}] * 200_000})
            )
    assert buffered(node) < 40_000_000
    assert "large requests" in turned_away(lambda: db.as_user(None).get("b"))
    db.as_user(None).save({"small": True})
    for reader in readers:
        reader.close()
    eventually(lambda: buffered(node) == 0, "every byte to be given back")


def test_too_many_large_bodies_at_once(lab, connect):
    node = node_with(lab, max_buffered_bytes=1_000_000)
    large, held = {"text": "x" * 700_000}, None

    def post_beside_a_held_body():
        nonlocal held
        # While both bodies are still arriving, either may be the one that is turned away.
        if held is None or select.select([held], [], [], 0)[0]:
            held = connect(node)
            with suppress(ConnectionError):
                held.sendall(START + b" " * 800_000)
        return node.http.post("/open", json=large)

    assert "large requests" in turned_away(post_beside_a_held_body)
    held.close()
    eventually(lambda: node.http.post("/open", json=large).status_code == 201, "room for a body")


@pytest.mark.parametrize(
    "sent", [b"", START[:20], START + b"{"], ids=["nothing", "part of a head", "part of a body"]
)
def test_a_client_that_stalls_is_disconnected(lab, connect, sent):
    stalled = connect(node_with(lab, stall_seconds=0.1))
    stalled.sendall(sent)
    assert stalled.recv(1) == b""


def test_a_far_too_large_document_is_refused_unparsed(lab):
    db = lab.server({"couchdb": {"max_document_size": 1000}}).create_db()
    huge = b'{"v":[' + b"[]," * 2_000_000 + b"1e999]}"
    headers = {"content-type": "application/json"}
    refused(db.put("a", content=huge), 413, "document_too_large")
    refused(
        db.post("_bulk_docs", content=b'{"docs":[%b]}' % huge, headers=headers), 413, "document_too_large"
    )


def test_heads_count_toward_the_budget_whether_or_not_they_are_complete(lab, connect):
    node = node_with(lab, max_buffered_bytes=4_000_000)
    long = b"GET /open/_changes?feed=continuous&heartbeat=true HTTP/1.1\r\nLong: " + b"x" * 500_000
    first, second = connect(node), connect(node)
    first.sendall(long)
    eventually(lambda: buffered(node) > 1_400_000, "the head to be counted")
    first.sendall(b"\r\n\r\n")
    assert first.recv(12) == b"HTTP/1.1 200"
    assert 1_400_000 < buffered(node) < 2_000_000
    second.sendall(long + b"x" * 500_000)
    assert second.recv(12) == b"HTTP/1.1 503"
    for each in (first, second):
        each.close()
    eventually(lambda: buffered(node) == 0, "every byte to be given back")


def test_feeds_that_nobody_reads_wait_for_memory(lab, connect):
    node = node_with(lab, max_buffered_bytes=32_000_000)
    stalled = [connect(node) for _ in range(12)]
    for feed in stalled:
        feed.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        feed.sendall(b"GET /open/_changes?feed=continuous&heartbeat=true&include_docs=true HTTP/1.1\r\n\r\n")
        assert feed.recv(65536).startswith(b"HTTP/1.1 200")
    node.db("open").save({"text": "x" * 7_000_000})
    eventually(lambda: buffered(node) > 24_000_000, "the budget to fill")
    assert max(buffered(node) for _ in range(20)) < 4 * 14_100_000
    for feed in stalled:
        feed.close()
    eventually(lambda: buffered(node) == 0, "every byte to be given back")


def test_a_reader_that_has_stalled_is_disconnected_only_when_memory_is_short(lab, connect):
    node = node_with(lab, max_buffered_bytes=24_000_000, stall_seconds=0.2)
    node.db("open").save({"_id": "a", "text": "x" * 7_000_000})

    def stalled_reader():
        reader = connect(node)
        reader.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        reader.sendall(b"GET /open/a HTTP/1.1\r\n\r\n")
        assert reader.recv(12) == b"HTTP/1.1 200"

    stalled_reader()
    for _ in range(2):
        # This shows that the node has looked at its connections twice.
        assert connect(node).recv(1) == b""
    assert buffered(node) > 7_000_000
    stalled_reader()
    eventually(lambda: buffered(node) < 12_000_000, "a reader to be disconnected")
