"""uvicorn's HTTP/1.1 connection, with the bounds that it lacks, and deaf to offers of other protocols."""

import asyncio
from typing import Any

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from couchring.config.core import MAX_CONNECTIONS
from couchring.config.values import Config

_BUSY = b'{"error":"service_unavailable","reason":"This node has too many open connections."}\n'
_TURNED_AWAY = (
    b"HTTP/1.1 503 Service Unavailable\r\ncontent-type: application/json\r\nretry-after: 1\r\n"
    b"connection: close\r\ncontent-length: %d\r\n\r\n%b" % (len(_BUSY), _BUSY)
)
_LINGER_SECONDS = 1
"""Closing at once on a request that is unread would reset the connection, and lose the answer."""

MAX_HEAD_BYTES = 1 << 20
"""A request line and its headers, which uvicorn would collect without end."""


class Connection(HttpToolsProtocol):
    _head_bytes = 0
    _heard = True
    _turned_away = False

    def __init__(self, settings: Config, **options: Any) -> None:
        super().__init__(**options)
        self._settings = settings

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        if len(self.connections) > self._settings[MAX_CONNECTIONS]:
            self._turned_away = True
            self.connections.discard(self)
            transport.write(_TURNED_AWAY)
            self.loop.call_later(_LINGER_SECONDS, transport.close)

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
        self._unset_keepalive_if_required()
        try:
            self._parse(data)
        except httptools.HttpParserError:
            self.send_400_response("The request is not valid HTTP.")
            return
        in_head = self.cycle is None or self.cycle.scope is not self.scope
        self._head_bytes = self._head_bytes + len(data) if in_head else 0
        if self._head_bytes > MAX_HEAD_BYTES:
            self.send_400_response(f"The request's line and headers are over {MAX_HEAD_BYTES} bytes.")

    def _parse(self, data: bytes) -> None:
        while True:
            try:
                return self.parser.feed_data(data)
            except httptools.HttpParserUpgrade as upgrade:
                # Java's client offers HTTP/2 with every request, and the parser stops short of the body
                # of such a one. Decline by reading it again without the offer.
                again = self._head_without_offer() if self._should_upgrade() else b""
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

    def _should_upgrade(self) -> bool:
        """Makes uvicorn leave a request with an offer alone, until it is read again.

        The parser takes CONNECT for an offer too. To CouchDB it is one more method that no route has.
        """
        return self.parser.get_method() != b"CONNECT"
