"""A node that is asked for too much says so, and goes on."""

import select
import socket
from contextlib import ExitStack, suppress

import pytest

from tests.harness import eventually, ok, refused

START = b"PUT /open/doc HTTP/1.1\r\nHost: x\r\nContent-Length: 900000\r\n\r\n"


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


def test_too_many_connections(lab, connect):
    node = node_with(lab, max_connections=8)
    held = [connect(node) for _ in range(8)]
    assert "connections" in turned_away(lambda: node.client().get("/"))
    for each in held:
        each.close()
    eventually(lambda: node.client().get("/").status_code == 200, "room for a connection")


def test_too_many_requests_under_way(lab, connect):
    node = node_with(lab, max_active_requests=3)
    held = [connect(node) for _ in range(3)]
    for each in held:
        each.sendall(START)
    assert "requests" in turned_away(lambda: node.http.get("/"))
    held[0].close()
    eventually(lambda: node.http.get("/").status_code == 200, "room for a request")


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
