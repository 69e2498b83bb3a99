"""uvicorn's HTTP/1.1 connection, with the bounds that it lacks and a shorter way out for whole responses."""

import asyncio
from typing import Any

import httptools
from starlette.types import Scope
from uvicorn.protocols.http.flow_control import FlowControl
from uvicorn.protocols.http.httptools_impl import STATUS_LINE, HttpToolsProtocol, RequestResponseCycle

from couchring.documents.json import encode
from couchring.http.crowd import SPARE_CONNECTIONS, Crowd
from couchring.http.departure import note_departure
from couchring.http.outbox import Outbox
from couchring.http.parsing import ParsingSlice, end_of_piece
from couchring.http.responses import HEAD_SIZE, OVER_THE_LIMIT, SEND_WHOLE, Response
from couchring.runtime.fairness import NOBODY
from couchring.runtime.slices import stopwatch
from couchring.runtime.work import Capacity

_TURNED_AWAY = (
    b"HTTP/1.1 503 Service Unavailable\r\ncontent-type: application/json\r\nretry-after: 1\r\n"
    b"connection: close\r\ncontent-length: %d\r\n\r\n%b"
)
_LINGER_SECONDS = 1
"""Closing at once on a request that is unread would reset the connection, and lose the answer."""

MAX_HEAD_BYTES = 1 << 20
"""A request line and its headers, which uvicorn would collect without end."""
MAX_HEADERS = 1000
"""As in CouchDB."""
_TOO_MANY_HEADERS = f"The request has over {MAX_HEADERS} headers."
_LONG_HEAD_BYTES = 16 << 10
"""The rest of such a head is parsed in turn with other long work."""
_FEW_HEADERS = 100
_BYTES_PER_HEADER, _BYTES_PER_REQUEST = 200, 2500
_HEAD_COPIES = 3
"""A URL is kept as it came, in its parts, and decoded."""

# A design function may choose any status of three digits, and uvicorn's table ends at 599.
STATUS_LINE.update({status: b"HTTP/1.1 %d \r\n" % status for status in range(600, 1000)})

_SHORT_ANSWER_BYTES = 16 << 10
"""A longer one does not wait in the outbox, where no budget counts it."""

_CONTROL_BYTES = bytes([*range(9), *range(10, 32), 127])
_join_header = b": ".join


class _Flow(FlowControl):
    """Nothing is read while some of what has been read is still to be parsed."""

    unparsed = b""

    def resume_reading(self) -> None:
        if self.read_paused and not self.unparsed:
            super().resume_reading()


class Connection(HttpToolsProtocol):
    flow: _Flow
    _advanced = False
    """The piece that is being parsed has ended a head or a request, or has had some of a body."""
    _head_bytes = 0
    """Since the last such piece. They are of a request's line and headers, or of its trailers."""
    _counted = 0
    """The memory of what the application has yet to be given. It counts as an anonymous request's."""
    _unsent = 0
    """At the last `close_if_not_reading`, unless the client has read it since."""
    _heard = True
    _turned_away = False
    _declining = False
    _answered_at = 0.0
    _answering: RequestResponseCycle | None = None

    def __init__(
        self, crowd: Crowd, outbox: Outbox, parsing: ParsingSlice, capacity: Capacity, **options: Any
    ) -> None:
        super().__init__(app_state={SEND_WHOLE: self._send_whole}, **options)
        self._crowd, self._silent, self._outbox = crowd, crowd.silent, outbox
        self._budget, self._slices, self._parsing = capacity.budget, capacity.slices, parsing

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self.flow = _Flow(transport)
        limit, now = self._crowd.limit(), self.loop.time()
        if len(self.connections) > limit:
            self._crowd.make_room(now)
        if len(self.connections) > limit + SPARE_CONNECTIONS:
            self._turn_away("This node has too many open connections.")
            return
        self._silent[self] = now
        if len(self.connections) > limit:
            self.app_state[OVER_THE_LIMIT] = True

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self._silent.pop(self, None)
        self._count(0)
        self.flow.unparsed = b""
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
            if len(self.headers) > MAX_HEADERS:
                raise httptools.HttpParserError
            if self._head_bytes or len(self.headers) > _FEW_HEADERS:
                self.scope["state"][HEAD_SIZE] = self._head_size()
            self._advanced = True
            super().on_headers_complete()
            if not self.pipeline:
                self._answering = self.cycle
            else:
                self._parsing.note_pipelined_request()
            if OVER_THE_LIMIT in self.app_state:
                self.cycle.keep_alive = False

    def on_body(self, body: bytes) -> None:
        self._advanced = True
        super().on_body(body)

    def on_message_complete(self) -> None:
        self._advanced = True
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
            if self.flow.unparsed and not self.pipeline:
                self.loop.call_soon(self._parse_more)
        elif not self.transport.is_closing():
            if self.flow.read_paused:
                self.flow.resume_reading()
            self._silent[self] = self._answered_at

    def eof_received(self) -> None:
        self._outbox.send(self.transport)

    def shutdown(self) -> None:
        self._outbox.send(self.transport)
        super().shutdown()

    def resume_writing(self) -> None:
        super().resume_writing()
        self._unsent = 0

    def evict(self) -> bool:
        if self.flow.read_paused:
            return False
        self.connections.discard(self)
        self._outbox.send(self.transport)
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
            self._outbox.send(self.transport)
            self.transport.abort()
        self._heard = False

    def close_if_not_reading(self) -> None:
        """Close if the client has read nothing since the last call, and others may need the memory."""
        before, self._unsent = self._unsent, self.transport.get_write_buffer_size()
        if before == self._unsent and self.flow.write_paused and self._budget.is_tight:
            self.transport.abort()

    def data_received(self, data: bytes) -> None:
        self._heard = True
        if self.transport in self._outbox.waiting:
            self._outbox.send(self.transport)
        if self.flow.unparsed:
            self.flow.unparsed += data
        elif len(data) > self._parsing.untimed_bytes or self.pipeline:
            self.flow.unparsed = data
            self._parse_more(is_news=True)
        elif not self._turned_away:
            self._take(data)

    def _parse_more(self, turn: object = None, is_news: bool = False) -> None:
        """As far as a request that has to wait for an earlier one, or for a slice of time.

        The first piece of what has just come does not wait for the slice, since it is all of most requests.
        """
        flow, parsing, at = self.flow, self._parsing, 0
        data, flow.unparsed = flow.unparsed, b""
        while at < len(data):
            if self._turned_away or self.transport.is_closing():
                return
            is_long = self._head_bytes > _LONG_HEAD_BYTES
            is_due = parsing.is_spent and (at or not (is_news or turn))
            if self.pipeline or is_due or (is_long and not turn):
                flow.unparsed = data[at:]
                flow.pause_reading()
                if self.pipeline:
                    self._hold(len(flow.unparsed) + _BYTES_PER_REQUEST * len(self.pipeline))
                elif is_long:
                    self._hold(len(flow.unparsed) + self._head_size())
                    self._slices.turn(NOBODY, stopwatch.get()).add_done_callback(self._parse_more)
                else:
                    # Others may have spent the slice, which is no reason to refuse this client.
                    self._count(len(flow.unparsed) + self._head_size())
                    parsing.wait(self._parse_more)
                return
            began, end = parsing.now(), end_of_piece(data, at)
            self._take(data[at:end])
            parsing.spend(parsing.now() - began)
            at = end
        cycle = self.cycle
        # A request that has some of its body to take resumes when it asks for more.
        waits = cycle and cycle.more_body and cycle.body and not cycle.response_complete
        if not (waits or self.pipeline or self.transport.is_closing()):
            flow.resume_reading()

    def _take(self, data: bytes) -> None:
        self._advanced = False
        try:
            self._parse(data)
        except httptools.HttpParserError:
            crowded = len(self.headers or ()) > MAX_HEADERS
            self.send_400_response(_TOO_MANY_HEADERS if crowded else "The request is not valid HTTP.")
            return
        cycle = self.cycle
        self._silent.pop(self, None)
        if cycle is None or cycle.response_complete or (cycle.more_body and not self.pipeline):
            self._silent[self] = self.loop.time()
        if not self._advanced:
            self._head_bytes += len(data)
            self._check_head()
        elif self._counted:
            self._head_bytes = 0
            self._count(0)

    def _check_head(self) -> None:
        if self._head_bytes > MAX_HEAD_BYTES:
            self.send_400_response(f"The request's line and headers are over {MAX_HEAD_BYTES} bytes.")
        elif len(self.headers or ()) > MAX_HEADERS:
            self.send_400_response(_TOO_MANY_HEADERS)
        else:
            self._hold(self._head_size())

    def _hold(self, size: int) -> None:
        if reason := self._budget.refusal("", self._counted, size - self._counted):
            self._turn_away(reason)
        else:
            self._count(size)

    def _head_size(self) -> int:
        return _HEAD_COPIES * self._head_bytes + _BYTES_PER_HEADER * len(self.headers or ())

    def _count(self, size: int) -> None:
        if size != self._counted:
            self._budget.add("", size - self._counted)
            self._counted = size

    def _turn_away(self, reason: str) -> None:
        self._turned_away = True
        self.connections.discard(self)
        if self.cycle and not self.cycle.response_complete:
            # A refusal would land in the middle of the answer to an earlier request.
            self.transport.abort()
            return
        body = encode({"error": "service_unavailable", "reason": reason}) + b"\n"
        self.transport.write(_TURNED_AWAY % (len(body), body))
        self.loop.call_later(_LINGER_SECONDS, self.transport.close)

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
        answer = b"".join((STATUS_LINE[response.status_code], head, b"\r\n\r\n", response.body))
        if self.flow.unparsed or len(answer) > _SHORT_ANSWER_BYTES:
            self.transport.write(answer)
        else:
            self._outbox.put(self.transport, answer)
        cycle.response_started = cycle.response_complete = True
        cycle.waiting_for_100_continue = False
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
