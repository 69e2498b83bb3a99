"""The balancer's connections: requests relayed one by one, each to a node of its own, streamed both ways.

These are bare protocols because a server and a client library in a row would be slower than the nodes.
"""

import asyncio
from collections import deque
from collections.abc import Callable
from http import HTTPStatus
from typing import cast

import httptools
import msgspec

MAX_HEAD_BYTES = 1 << 20
"""A request line and its headers."""

MAX_UNSENT_BYTES = 256 << 10
"""How much of a request is read ahead while it has no node yet."""


class Exchange:
    """One request and its response."""

    def __init__(self, client: "ClientConnection", method: bytes, head: bytes, keep_alive: bool) -> None:
        self.client = client
        self.method = method
        self.head = head
        self.keep_alive = keep_alive
        self.unsent = bytearray(head)
        self.node: NodeConnection | None = None
        self.attempts = 0
        self.has_body = False
        self.request_complete = False
        self.answered = False
        self.over = False

    @property
    def repeatable(self) -> bool:
        """A node that went away may have carried out a write, so only reads are sent a second time."""
        return self.method in (b"GET", b"HEAD") and not self.has_body and not self.answered

    def send(self, data: bytes) -> None:
        self.has_body = True
        if self.node is not None:
            self.node.write(data)
        elif not self.over:
            self.unsent += data

    def attach(self, node: "NodeConnection") -> None:
        self.node = node
        node.exchange = self
        node.write(bytes(self.unsent))
        self.unsent.clear()
        self.client.balance_flow()

    def node_lost(self) -> None:
        self.node = None
        if self.repeatable:
            self.unsent += self.head
            self.client.route(self)
        elif self.answered:
            # Cutting the response short is the one way left to tell the client.
            self.client.transport.close()
        else:
            reason = "The node went away before it answered. The request may or may not have taken effect."
            self.fail(HTTPStatus.BAD_GATEWAY, reason)

    def fail(self, status: HTTPStatus, reason: str) -> None:
        if not self.client.transport.is_closing():
            self.client.transport.write(_error(status, reason, with_body=self.method != b"HEAD"))
            self.client.finish(self)


class ClientConnection(asyncio.Protocol):
    transport: asyncio.Transport

    def __init__(self, route: Callable[[Exchange], None]) -> None:
        self.route = route
        self._parser = httptools.HttpRequestParser(self)
        # In order of arrival. Only the first has a node: a client may pipeline, but answers keep their order.
        self._exchanges: deque[Exchange] = deque()
        self._receiving: Exchange | None = None
        self._target = b""
        self._headers: list[bytes] = []
        self._head_bytes = 0
        self._head_to_reparse = b""
        self._chunked = False
        self._reading = True
        self._congested = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def connection_lost(self, exc: Exception | None) -> None:
        for exchange in self._exchanges:
            exchange.over = True
            if exchange.node is not None:
                exchange.node.release(reusable=False)
        self._exchanges.clear()

    def data_received(self, data: bytes) -> None:
        if self._receiving is None:
            self._head_bytes += len(data)
        try:
            self._parse(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade):
            self._reject(HTTPStatus.BAD_REQUEST, "The request is not valid HTTP.")
            return
        if self._head_bytes > MAX_HEAD_BYTES:
            self._reject(HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE, "The request's headers are too large.")
            return
        self._advance()

    def _parse(self, data: bytes) -> None:
        while True:
            try:
                return self._parser.feed_data(data)
            except httptools.HttpParserUpgrade as upgrade:
                if self._parser.get_method() == b"CONNECT":
                    raise
                # Java's client offers HTTP/2 with every request, and the parser stops short of the body
                # of such a one. Decline by reading it again without the offer.
                data = self._head_to_reparse + data[upgrade.args[0] :]
                self._parser = httptools.HttpRequestParser(self)

    def on_url(self, part: bytes) -> None:
        self._target += part

    def on_header(self, name: bytes, value: bytes) -> None:
        lowered = name.lower()
        if self._receiving is None and lowered != b"upgrade":
            self._headers.append(b"%b: %b\r\n" % (name, value))
            self._chunked |= lowered == b"transfer-encoding"

    def on_headers_complete(self) -> None:
        parser = self._parser
        method, version = parser.get_method(), parser.get_http_version().encode()
        head = b"%b %b HTTP/%b\r\n%b\r\n" % (method, self._target, version, b"".join(self._headers))
        self._target, self._headers, self._head_bytes = b"", [], 0
        if parser.should_upgrade():
            self._head_to_reparse = head
        else:
            self._receiving = Exchange(self, method, head, parser.should_keep_alive())
            self._exchanges.append(self._receiving)

    def on_body(self, body: bytes) -> None:
        assert self._receiving is not None
        self._receiving.send(b"%x\r\n%b\r\n" % (len(body), body) if self._chunked else body)

    def on_message_complete(self) -> None:
        if self._receiving is not None:
            if self._chunked:
                self._receiving.send(b"0\r\n\r\n")
            self._receiving.request_complete = True
        self._receiving, self._chunked = None, False

    def finish(self, exchange: Exchange) -> None:
        exchange.over = True
        self._exchanges.popleft()
        if not exchange.keep_alive:
            self.transport.close()
        elif self._exchanges:
            # Not at once, or a long pipeline of refused requests would overflow the stack.
            asyncio.get_running_loop().call_soon(self._advance)
        else:
            self.balance_flow()

    def _advance(self) -> None:
        if self._exchanges and not self._exchanges[0].attempts and not self.transport.is_closing():
            self.route(self._exchanges[0])
        self.balance_flow()

    def _reject(self, status: HTTPStatus, reason: str) -> None:
        if not (self._exchanges and self._exchanges[0].answered):
            self.transport.write(_error(status, reason, with_body=True))
        self.transport.close()

    def pause_writing(self) -> None:
        self._congested = True
        self.balance_flow()

    def resume_writing(self) -> None:
        self._congested = False
        self.balance_flow()

    def balance_flow(self) -> None:
        """Read from each side only while the other can take more."""
        wanted = not self._congested
        if self._exchanges:
            first = self._exchanges[0]
            if first.node is not None:
                first.node.read(not self._congested)
            has_room = (
                len(first.unsent) < MAX_UNSENT_BYTES if first.node is None else not first.node.congested
            )
            wanted = has_room and len(self._exchanges) == 1
        if wanted != self._reading and not self.transport.is_closing():
            self._reading = wanted
            (self.transport.resume_reading if wanted else self.transport.pause_reading)()


class NodeConnection(asyncio.Protocol):
    """Passes a response on byte for byte, and parses it only to see where it ends."""

    transport: asyncio.Transport

    def __init__(self, on_idle: Callable[["NodeConnection"], None], all_open: set["NodeConnection"]) -> None:
        self.exchange: Exchange | None = None
        self.congested = False
        self._on_idle = on_idle
        self._all_open = all_open
        self._parser = httptools.HttpResponseParser(self)
        self._reading = True
        self._keep_alive = False
        self._complete = False
        self._answer_to_head = b""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self._all_open.add(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self._all_open.discard(self)
        if (exchange := self.exchange) is not None:
            self.exchange = None
            exchange.node_lost()

    def data_received(self, data: bytes) -> None:
        exchange = self.exchange
        if exchange is None or exchange.client.transport.is_closing():
            self.release(reusable=False)
            return
        if exchange.method == b"HEAD":
            self._answer_to_head += data
        try:
            self._parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade):
            self.transport.abort()
            return
        exchange.answered = True
        exchange.client.transport.write(data)
        if self._complete:
            self._complete = False
            if exchange.method == b"HEAD":
                # The parser cannot be told that no body follows. It would wait for one, and takes a
                # response that states no length to end with the connection.
                self._parser = httptools.HttpResponseParser(self)
                self._keep_alive = b"\r\nconnection: close" not in self._answer_to_head.lower()
                self._answer_to_head = b""
            exchange.keep_alive &= self._keep_alive
            self.release(reusable=exchange.keep_alive and exchange.request_complete)
            exchange.client.finish(exchange)

    def on_headers_complete(self) -> None:
        self._keep_alive = self._parser.should_keep_alive()
        if self.exchange is not None and self.exchange.method == b"HEAD":
            self.on_message_complete()

    def on_message_complete(self) -> None:
        self._complete = self._parser.get_status_code() >= HTTPStatus.OK

    def release(self, reusable: bool) -> None:
        if self.exchange is not None:
            self.exchange.node = None
            self.exchange = None
        if reusable:
            self.read(True)
            self._on_idle(self)
        else:
            self.transport.abort()

    def write(self, data: bytes) -> None:
        # A transport is closed a moment before its protocol hears of it.
        if not self.transport.is_closing():
            self.transport.write(data)

    def read(self, wanted: bool) -> None:
        if wanted != self._reading and not self.transport.is_closing():
            self._reading = wanted
            (self.transport.resume_reading if wanted else self.transport.pause_reading)()

    def pause_writing(self) -> None:
        self._set_congested(True)

    def resume_writing(self) -> None:
        self._set_congested(False)

    def _set_congested(self, congested: bool) -> None:
        self.congested = congested
        if self.exchange is not None:
            self.exchange.client.balance_flow()


def _error(status: HTTPStatus, reason: str, with_body: bool) -> bytes:
    body = msgspec.json.encode({"error": status.name.lower(), "reason": reason}) + b"\n"
    head = f"HTTP/1.1 {status.value} {status.phrase}\r\nContent-Type: application/json\r\n"
    return f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + (body if with_body else b"")
