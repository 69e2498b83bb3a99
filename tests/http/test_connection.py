import asyncio
import re
import resource
import socket
from base64 import b64encode
from collections import Counter
from contextlib import ExitStack

import httpx
import pytest
import uvloop

from couchring.config.values import Config
from couchring.http import listener
from couchring.http.acceptor import Acceptor
from couchring.http.connection import Connection
from couchring.http.responses import Response, Stream
from couchring.runtime.slices import stopwatch
from couchring.runtime.work import Capacity
from tests.harness import eventually, ok
from tests.harness.endpoint import ADMIN

TINY_CHUNKS = b"1\r\nx\r\n" * 5000


def connect(node):
    return socket.create_connection(("127.0.0.1", node.port), timeout=60)


def test_an_offer_of_http2_is_declined_and_the_body_kept(db):
    offer = {"Connection": "Upgrade, HTTP2-Settings", "Upgrade": "h2c", "HTTP2-Settings": ""}
    for doc_id, body in [("sized", b'{"n":1}'), ("chunked", iter([b'{"n"', b":1}"]))]:
        ok(db.put(doc_id, headers=offer, content=body), 201)
        assert ok(db.get(doc_id, headers=offer))["n"] == 1


def test_endless_headers_are_cut_off(server):
    with connect(server) as connection:
        connection.sendall(b"GET / HTTP/1.1\r\nHost: x\r\n\r\n")
        assert connection.recv(65536).startswith(b"HTTP/1.1 200")
        with pytest.raises(ConnectionError):
            connection.sendall(b"GET / HTTP/1.1\r\nLong: " + b"x" * (64 << 20))


def test_pipelined_requests_are_answered_in_order(server):
    requests = [b"GET /_uuids?count=%d HTTP/1.1\r\nHost: x\r\n" % count for count in (3, 1, 2)]
    with connect(server) as connection, connection.makefile("rb") as answers:
        connection.sendall(b"\r\n".join(requests) + b"Connection: close\r\n\r\n")
        bodies = re.findall(rb'"uuids":(.*)', answers.read())
    assert [body.count(b",") + 1 for body in bodies] == [3, 1, 2]


def test_an_answer_goes_out_although_the_client_has_closed_its_side(server):
    for attempt in range(100):
        with connect(server) as connection, connection.makefile("rb") as answers:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connection.sendall(b"GET /_uuids HTTP/1.1\r\nHost: x\r\n\r\n")
            connection.shutdown(socket.SHUT_WR)
            assert answers.read().startswith(b"HTTP/1.1 200"), attempt


def test_too_many_headers_or_endless_trailers_are_refused(server):
    for count, status in ((999, b"200"), (1000, b"400"), (5000, b"400")):
        with connect(server) as connection:
            connection.sendall(b"GET / HTTP/1.1\r\nHost: x\r\n%b\r\n" % (b"a:b\r\n" * count))
            assert connection.recv(12)[9:] == status
    with connect(server) as connection, pytest.raises(ConnectionError):
        start = b"POST /_session HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n"
        connection.sendall(start + b"Long: " + b"x" * (64 << 20))


@pytest.mark.anyio
async def test_a_long_pipeline_is_parsed_as_its_turn_comes_and_answered_whole():
    capacity, waiting, held = Capacity(lambda: 1 << 30, lambda: 10), [], []

    async def app(scope, receive, send):
        [connection] = http._server.server_state.connections
        waiting.append(len(connection.pipeline))
        held.append(capacity.budget.used)
        size, more = 0, True
        while more:
            message = await receive()
            size, more = size + len(message["body"]), message["more_body"]
        await Response(b"<%d>" % size)(scope, receive, send)

    sizes = [300_000 if number % 500 == 499 else number % 7 for number in range(2000)]
    requests = [b"PUT / HTTP/1.1\r\nContent-Length: %d\r\n\r\n%b" % (size, b"x" * size) for size in sizes]
    port = listener.reserve("127.0.0.1", 0)
    http = listener.HttpListener(app, "127.0.0.1", port, Config({}), capacity, None)
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    writer.write(b"".join(requests) + b"GET / HTTP/1.1\r\nConnection: close\r\n\r\n")
    async with asyncio.timeout(60):
        answers = await reader.read()
    writer.close()
    await http.stop()
    assert list(map(int, re.findall(rb"<(\d+)>", answers))) == [*sizes, 0]
    assert max(waiting) < 120
    assert 100_000 < max(held) < 1_000_000
    assert capacity.budget.used == 0


@pytest.mark.parametrize(
    ("callback", "request_text", "most"),
    [
        ("on_message_begin", b"GET / HTTP/1.1\r\n\r\n" * 200, 1500),
        ("on_message_begin", b"GET / HTTP/1.1\r\n\r\n" * 400, 1500),
        ("on_body", b"PUT / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n%b0\r\n\r\n" % TINY_CHUNKS, 25_000),
    ],
    ids=["short pipelines", "long pipelines", "tiny chunks"],
)
def test_connections_share_the_parsing_of_one_turn(monkeypatch, callback, request_text, most):
    by_turn, original, turn = Counter(), getattr(Connection, callback), 0

    def counted(*arguments):
        by_turn[turn] += 1
        original(*arguments)

    async def app(scope, receive, send):
        while (await receive())["more_body"]:
            pass
        await Response(b"done")(scope, receive, send)

    async def story():
        nonlocal turn
        stopwatch.set(lambda: by_turn.total() * 1e-6)
        port, capacity = listener.reserve("127.0.0.1", 0), Capacity(lambda: 1 << 30, lambda: 10)
        http = listener.HttpListener(app, "127.0.0.1", port, Config({}), capacity, None)
        clients = [await asyncio.open_connection("127.0.0.1", port) for _ in range(30)]
        for _, writer in clients:
            writer.write(request_text + b"GET / HTTP/1.1\r\nConnection: close\r\n\r\n")
        answers = asyncio.gather(*(reader.read() for reader, _ in clients))
        async with asyncio.timeout(60):
            while not answers.done():
                turn += 1
                await asyncio.sleep(0)
        for _, writer in clients:
            writer.close()
        await http.stop()
        assert {each.count(b"done") for each in answers.result()} == {request_text.count(b"HTTP") + 1}
        assert capacity.budget.used == 0

    monkeypatch.setattr(Connection, callback, counted)
    uvloop.run(story())
    assert max(by_turn.values()) < most


@pytest.mark.anyio
async def test_a_slow_reader_leaves_no_second_copy_of_a_large_piece_in_the_transport():
    piece = bytes(range(256)) * (1 << 17)

    async def app(scope, receive, send):
        async def pieces():
            yield piece

        await Stream(pieces())(scope, receive, send)

    port, capacity = listener.reserve("127.0.0.1", 0), Capacity(lambda: 1 << 30, lambda: 10)
    http = listener.HttpListener(app, "127.0.0.1", port, Config({}), capacity, None)
    client = httpx.AsyncClient(trust_env=False, timeout=60)
    async with client, client.stream("GET", f"http://127.0.0.1:{port}/") as answer:
        [connection] = http._server.server_state.connections
        unsent, parts = [], []
        async for part in answer.aiter_raw():
            unsent.append(connection.transport.get_write_buffer_size())
            parts.append(part)
    await http.stop()
    assert b"".join(parts) == piece
    assert max(unsent) < 1 << 20


def test_a_node_out_of_file_handles_accepts_again_when_it_has_some(lab):
    node = lab.server()
    resource.prlimit(node.process.pid, resource.RLIMIT_NOFILE, (100, 100))
    with ExitStack() as crowd:
        for _ in range(120):
            crowd.enter_context(connect(node))
        eventually(lambda: "cannot accept connections for now" in node.log())
    with connect(node) as connection:
        connection.sendall(b"GET / HTTP/1.1\r\nHost: x\r\n\r\n")
        assert connection.recv(65536).startswith(b"HTTP/1.1 200")


@pytest.mark.anyio
async def test_an_idle_connection_is_closed_and_one_that_awaits_its_answer_is_not(monkeypatch):
    release = asyncio.Event()

    async def app(scope, receive, send):
        if scope["path"] == "/slow":
            await release.wait()
        await Response(b"done")(scope, receive, send)

    async def ask(path):
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        stack.callback(writer.close)
        writer.write(b"GET %b HTTP/1.1\r\nHost: x\r\n\r\n" % path)
        return reader

    monkeypatch.setattr(listener, "IDLE_SECONDS", 0)
    port = listener.reserve("127.0.0.1", 0)
    config, capacity = Config({"chttpd": {"stall_seconds": "0.3"}}), Capacity(lambda: 1 << 20, lambda: 10)
    http = listener.HttpListener(app, "127.0.0.1", port, config, capacity, None)
    with ExitStack() as stack:
        async with asyncio.timeout(60):
            slow, quick = await ask(b"/slow"), await ask(b"/quick")
            assert (await quick.read()).endswith(b"done")
            release.set()
            assert (await slow.read()).endswith(b"done")
    await http.stop()


def test_a_pipelining_client_that_hangs_up_ends_its_feed_quietly(lab):
    node = lab.server()
    db = node.create_db()
    login = b"Authorization: Basic " + b64encode(":".join(ADMIN).encode())
    feed = b"GET %b/_changes?feed=continuous&heartbeat=10 HTTP/1.1\r\n%b\r\n\r\n" % (db.path.encode(), login)
    with connect(node) as connection:
        connection.sendall(feed + b"GET / HTTP/1.1\r\n\r\n")
        assert connection.recv(65536).startswith(b"HTTP/1.1 200")
    # This one takes many heartbeats, any of which would fail on the closed connection.
    assert ok(db.get("_changes?feed=longpoll&timeout=300"))["results"] == []
    assert "Traceback" not in node.log()


def test_a_connection_that_is_accepted_just_before_the_stop_is_set_up_in_full():
    """uvloop does not tell a protocol whose set-up is cancelled, and its request would write into nothing."""
    events = []

    class Noting(asyncio.Protocol):
        def connection_made(self, transport):
            events.append(transport)

    async def story(turns):
        listening = socket.create_server(("127.0.0.1", 0))
        acceptor = Acceptor(listening, Noting, None)
        with socket.create_connection(listening.getsockname()):
            for _ in range(turns):
                await asyncio.sleep(0)
            await acceptor.stop()
            while events:
                transport = events.pop()
                assert not transport.is_closing()
                transport.close()
                made.append(turns)

    made = []
    for turns in range(8):
        uvloop.run(story(turns))
    assert made
