"""Reads a MIME multipart body as it arrives, holding one slice of it at a time."""

import re
from collections import deque
from collections.abc import AsyncIterator
from dataclasses import dataclass

from python_multipart import MultipartParser
from python_multipart.exceptions import FormParserError
from python_multipart.multipart import parse_options_header

from couchring.errors import BadRequest

_SLICE_BYTES = 64 << 10
"""What the parser gets at once. It bounds the queue of events, however large the caller's chunks are."""

_MAX_HEADERS = 16
_MAX_HEADER_BYTES = 16 << 10
"""A part's `Content-Disposition` holds the name of an attachment, which may be long."""

_STRAY_BREAK = re.compile(rb"\r(?!\n)|(?<!\r)\n")


@dataclass(frozen=True, slots=True)
class Part:
    headers: dict[str, str]
    """By lower-case name. A part may have none."""
    body: AsyncIterator[bytes]
    """Good until the next part is asked for; what is unread by then is skipped."""


async def read_parts(chunks: AsyncIterator[bytes], content_type: str) -> AsyncIterator[Part]:
    """The parts in order. To read a nested multipart, call this again with a part's body and type.

    A body that is cut short raises, and never just ends, so a part that was read to its end is whole.
    """
    reader = _Reader(chunks, _boundary(content_type))
    while isinstance(headers := await reader.next_event(), dict):
        body = _Body(reader)
        yield Part(headers, body)
        async for _ in body:
            pass
    # The epilogue means nothing, but a connection can be used again only once its body has been read.
    async for _ in chunks:
        pass


def _boundary(content_type: str) -> bytes:
    try:
        boundary = parse_options_header(content_type)[1].get(b"boundary")
    except UnicodeError:
        raise BadRequest("the Content-Type of a multipart body must be ASCII") from None
    if not boundary:
        raise BadRequest("the Content-Type of a multipart body must name a boundary")
    return boundary


_Event = dict[str, str] | bytes | None
"""The headers that begin a part, some of its body, or the end: of the part, and after that of the whole."""


class _StrayBreaks:
    """CouchDB puts an attachment's name and type in its part's headers as they are, line breaks and all.

    The parser refuses those, so they become spaces. The document's JSON has the true name and type.
    """

    def __init__(self, boundary: bytes) -> None:
        self._opening = b"\r\n--%b\r\n" % boundary
        self._passed = b"\r\n"
        """The last bytes given out, in which an opening may have begun."""
        self._headers = bytearray()
        """Held back until they are whole, after the line end of their opening. Empty outside headers."""

    def blanked(self, data: bytes) -> bytes:
        pieces = []
        while data:
            piece, data = self._in_headers(data) if self._headers else self._in_body(data)
            pieces.append(piece)
        return b"".join(pieces)

    def _in_body(self, data: bytes) -> tuple[bytes, bytes]:
        joined = self._passed + data
        if (at := joined.find(self._opening)) < 0:
            self._passed = joined[-len(self._opening) :]
            return data, b""
        end = at + len(self._opening) - len(self._passed)
        self._passed, self._headers = b"", bytearray(b"\r\n")
        return data[:end], data[end:]

    def _in_headers(self, data: bytes) -> tuple[bytes, bytes]:
        searched = max(0, len(self._headers) - 3)
        self._headers += data
        at = self._headers.find(b"\r\n\r\n", searched)
        if at < 0 and len(self._headers) <= _MAX_HEADER_BYTES:
            return b"", b""
        held, self._headers = bytes(self._headers), bytearray()
        if at < 0:
            return held[2:], b""
        return _STRAY_BREAK.sub(b" ", held[2 : at + 4]), held[at + 4 :]


class _Reader:
    """Turns the library's callbacks into events that are pulled one at a time."""

    def __init__(self, chunks: AsyncIterator[bytes], boundary: bytes) -> None:
        self._chunks = chunks
        self._breaks = _StrayBreaks(boundary)
        self._chunk = b""
        self._offset = 0
        self._events: deque[_Event] = deque()
        self._headers: dict[str, str] = {}
        self._name = bytearray()
        self._value = bytearray()
        try:
            self._parser = MultipartParser(
                boundary,
                {
                    "on_header_field": lambda data, start, end: self._name.extend(data[start:end]),
                    "on_header_value": lambda data, start, end: self._value.extend(data[start:end]),
                    "on_header_end": self._end_header,
                    "on_headers_finished": self._end_headers,
                    "on_part_data": lambda data, start, end: self._events.append(data[start:end]),
                    "on_part_end": lambda: self._events.append(None),
                    "on_end": lambda: self._events.append(None),
                },
                max_header_count=_MAX_HEADERS,
                max_header_size=_MAX_HEADER_BYTES,
            )
        except FormParserError as error:
            raise BadRequest(f"invalid multipart boundary: {error}") from None

    async def next_event(self) -> _Event:
        while not self._events:
            try:
                self._parser.write(self._breaks.blanked(await self._next_slice()))
            except FormParserError as error:
                raise BadRequest(f"malformed multipart body: {error}") from None
        return self._events.popleft()

    async def _next_slice(self) -> bytes:
        if self._offset >= len(self._chunk):
            chunk = await anext(self._chunks, None)
            if chunk is None:
                raise BadRequest("the multipart body ends before its closing boundary")
            self._chunk, self._offset = chunk, 0
        self._offset += _SLICE_BYTES
        return self._chunk[self._offset - _SLICE_BYTES : self._offset]

    def _end_header(self) -> None:
        self._headers[self._name.decode("latin-1").lower()] = self._value.decode(errors="replace").strip()
        self._name.clear()
        self._value.clear()

    def _end_headers(self) -> None:
        self._events.append(self._headers)
        self._headers = {}


class _Body:
    """Not a generator: a caller who drops or closes it half read must not put the reader out of step."""

    def __init__(self, reader: _Reader) -> None:
        self._reader: _Reader | None = reader

    def __aiter__(self) -> "_Body":
        return self

    async def __anext__(self) -> bytes:
        while self._reader is not None:
            event = await self._reader.next_event()
            if not isinstance(event, bytes):
                self._reader = None
            elif event:
                return event
        raise StopAsyncIteration
