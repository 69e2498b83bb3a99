"""uvicorn's HTTP/1.1 connection, with the bounds that it lacks and a shorter way out for whole responses."""

import asyncio
from typing import Any

import httptools
from starlette.types import Scope
from uvicorn.protocols.http.httptools_impl import STATUS_LINE, HttpToolsProtocol, RequestResponseCycle

from couchring.http.crowd import SPARE_CONNECTIONS, Crowd
from couchring.http.departure import note_departure
from couchring.http.responses import OVER_THE_LIMIT, SEND_WHOLE, Response

_BUSY = b'{"error":"service_unavailable","reason":"This node has too many open connections."}\n'
_TURNED_AWAY = (
    b"HTTP/1.1 503 Service Unavailable\r\ncontent-type: application/json\r\nretry-after: 1\r\n"
    b"connection: close\r\ncontent-length: %d\r\n\r\n%b" % (len(_BUSY), _BUSY)
)
_LINGER_SECONDS = 1
"""Closing at once on a request that is unread would reset the connection, and lose the answer."""

MAX_HEAD_BYTES = 1 << 20
"""A request line and its headers, which uvicorn would collect without end."""

# A design function may choose any status of three digits, and uvicorn's table ends at 599.
STATUS_LINE.update({status: b"HTTP/1.1 %d \r\n" % status for status in range(600, 1000)})

_CONTROL_BYTES = bytes([*range(9), *range(10, 32), 127])
_join_header = b": ".join


class Connection(HttpToolsProtocol):
    _head_bytes = 0
    _heard = True
    _turned_away = False
    _declining = False
    _answered_at = 0.0
    _answering: RequestResponseCycle | None = None

    def __init__(self, crowd: Crowd, **options: Any) -> None:
        super().__init__(app_state={SEND_WHOLE: self._send_whole}, **options)
        self._crowd, self._silent = crowd, crowd.silent

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        limit, now = self._crowd.limit(), self.loop.time()
        if len(self.connections) > limit:
            self._crowd.make_room(now)
        if len(self.connections) > limit + SPARE_CONNECTIONS:
            self._turned_away = True
            self.connections.discard(self)
            transport.write(_TURNED_AWAY)
            self.loop.call_later(_LINGER_SECONDS, transport.close)
            return
        self._silent[self] = now
        if len(self.connections) > limit:
            self.app_state[OVER_THE_LIMIT] = True

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self._silent.pop(self, None)
        # uvicorn tells only the last of pipelined requests, and not the one that is being answered.
        cycle, self._answering = self._answering, None
        if cycle is not None and not cycle.response_complete:
            cycle.disconnected = True
            cycle.message_event.set()
            note_departure(cycle.scope["state"])
        # These point back here, and would keep the request's buffers until the next garbage collection.
        self.app_state.clear()
        if self.scope is not None:
            self.scope["state"].pop(SEND_WHOLE, None)

    def on_headers_complete(self) -> None:
        # A request with an offer is left alone until it is read again. The parser takes CONNECT for an offer
        # too, but to CouchDB that is one more method that no route has.
        self._declining = self.parser.should_upgrade() and self.parser.get_method() != b"CONNECT"
        if not self._declining:
            super().on_headers_complete()
            if not self.pipeline:
                self._answering = self.cycle
            if OVER_THE_LIMIT in self.app_state:
                self.cycle.keep_alive = False

    def on_message_complete(self) -> None:
        if not self._declining:
            super().on_message_complete()
            # uvicorn stops reading after a large body, and so would not see the client go.
            if self.flow.read_paused and not self.pipeline:
                self.flow.resume_reading()

    def on_response_complete(self) -> None:
        self._answered_at = self.loop.time()
        if self.pipeline:
            self._answering = self.pipeline[-1][0]
            super().on_response_complete()
        elif not self.transport.is_closing():
            self.flow.resume_reading()
            self._silent[self] = self._answered_at

    def evict(self) -> bool:
        if self.flow.read_paused:
            return False
        self.connections.discard(self)
        self.transport.abort()
        return True

    def close_if_idle(self, since: float) -> None:
        cycle = self.cycle
        if cycle and cycle.scope is self.scope and cycle.response_complete and self._answered_at < since:
            self.transport.close()

    def close_if_stalled(self) -> None:
        """Close if the client owes part of a request, and has sent nothing since the last call."""
        cycle = self.cycle
        owes = cycle is None or cycle.scope is not self.scope or cycle.more_body
        if owes and not self._heard and not self.flow.read_paused:
            self.transport.abort()
        self._heard = False

    def data_received(self, data: bytes) -> None:
        if self._turned_away:
            return
        self._heard = True
        try:
            self._parse(data)
        except httptools.HttpParserError:
            self.send_400_response("The request is not valid HTTP.")
            return
        cycle = self.cycle
        in_head = cycle is None or cycle.scope is not self.scope
        self._silent.pop(self, None)
        if cycle is None or cycle.response_complete or (cycle.more_body and not self.pipeline):
            self._silent[self] = self.loop.time()
        self._head_bytes = self._head_bytes + len(data) if in_head else 0
        if self._head_bytes > MAX_HEAD_BYTES:
            self.send_400_response(f"The request's line and headers are over {MAX_HEAD_BYTES} bytes.")

    def _send_whole(self, scope: Scope, response: Response) -> bool:
        """Answer in one write, which saves a quarter of a read's cost. False leaves it to the ASGI way."""
        cycle, headers = self.cycle, self.server_state.default_headers + response.raw_headers
        head = b"\r\n".join(map(_join_header, headers))
        if (
            cycle.scope is not scope
            or not cycle.keep_alive
            or self.flow.write_paused
            or self.transport.is_closing()
            or b"\nconnection:" in head
            or len(head) - len(head.translate(None, _CONTROL_BYTES)) != 2 * (len(headers) - 1)
        ):
            return False
        self.transport.write(b"".join((STATUS_LINE[response.status_code], head, b"\r\n\r\n", response.body)))
        cycle.response_started = cycle.response_complete = True
        cycle.waiting_for_100_continue = False
        cycle.message_event.set()
        self.on_response_complete()
        return True

    def _parse(self, data: bytes) -> None:
        while True:
            try:
                return self.parser.feed_data(data)
            except httptools.HttpParserUpgrade as upgrade:
                # Java's client offers HTTP/2 with every request, and the parser stops short of the body
                # of such a one. Decline by reading it again without the offer.
                again = self._head_without_offer() if self._declining else b""
                data = again + data[upgrade.args[0] :]
                self.parser = httptools.HttpRequestParser(self)

    def _head_without_offer(self) -> bytes:
        line = b"%b %b HTTP/%b" % (
            self.parser.get_method(),
            self.url,
            self.parser.get_http_version().encode(),
        )
        headers = (b"%b: %b" % header for header in self.headers if header[0] != b"upgrade")
        return b"\r\n".join([line, *headers, b"\r\n"])
