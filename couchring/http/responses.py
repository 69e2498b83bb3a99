"""What handlers return. Any Starlette response will do as well."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from typing import Any

import starlette.responses
from starlette.types import Receive, Scope, Send

from couchring.documents.json import encode
from couchring.errors import CouchError
from couchring.runtime.slices import Slices
from couchring.runtime.tasks import report
from couchring.runtime.work import Holding

Headers = Iterable[tuple[bytes, bytes]]
"""With lower-case names."""

AnyResponse = starlette.responses.Response

JSON = b"application/json"
REVALIDATE = (b"cache-control", b"must-revalidate")

SEND_WHOLE = "send_whole"
"""Under this name in the scope's state, a server may offer to take a whole response in one call."""

OVER_THE_LIMIT = "over_the_limit"
"""In the scope's state if the request came on a spare connection, beyond `max_connections`."""

HEAD_SIZE = "head_size"
"""In the scope's state if the request's line and headers are large: the memory that they take."""

_SEND_BYTES = 64 << 10
_CHUNK_BYTES = 256 << 10
"""uvicorn copies what it sends as a chunk, and no budget counts the copy that a slow reader leaves there."""
_FEW_PIECES = 8
"""An answer of no more than these never rests, although waiting for its peers may have used up its slice."""


class Response(starlette.responses.Response):
    """Takes bytes as they are, which spares Starlette's conversions on every request."""

    def __init__(
        self, body: bytes, status: int = 200, headers: Headers = (), content_type: bytes = JSON
    ) -> None:
        self.body, self.status_code, self.background = body, status, None
        self.raw_headers = [(b"content-type", content_type), (b"content-length", b"%d" % len(body)), *headers]
        if content_type is JSON:
            self.raw_headers.append(REVALIDATE)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        send_whole = scope["state"].get(SEND_WHOLE) if "state" in scope else None
        short = 0 < len(self.body) <= _SEND_BYTES and scope["method"] != "HEAD"
        if short and send_whole and send_whole(scope, self):
            return
        if len(self.body) > _SEND_BYTES:
            await send(
                {"type": "http.response.start", "status": self.status_code, "headers": self.raw_headers}
            )
            await _send_piece(send, bytes(self.body))
            await send({"type": "http.response.body"})
        else:
            await super().__call__(scope, receive, send)


class Stream(starlette.responses.Response):
    """A body that is made as the client reads it, and no further once the client has gone."""

    def __init__(
        self,
        pieces: AsyncIterator[bytes],
        status: int = 200,
        headers: Headers = (),
        content_type: bytes = JSON,
    ) -> None:
        self.pieces, self.status_code, self.background = pieces, status, None
        self.raw_headers = [(b"content-type", content_type), *headers]
        if content_type is JSON:
            self.raw_headers.append(REVALIDATE)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await send({"type": "http.response.start", "status": self.status_code, "headers": self.raw_headers})
        if scope["method"] == "HEAD":
            await send({"type": "http.response.body"})
            return
        try:
            async with asyncio.timeout(None) as departure:
                watcher = asyncio.create_task(_watch_for_departure(receive, departure))
                try:
                    async for piece in self.pieces:
                        if piece:
                            with Holding() as held:
                                held.resize(len(piece))
                                for start in range(0, len(piece), _CHUNK_BYTES):
                                    await _send_piece(send, piece[start : start + _CHUNK_BYTES])
                finally:
                    watcher.cancel()
        except Exception as error:
            # The status has gone out. A body that is never completed tells the client that it is not whole.
            if not departure.expired():
                report(error)
            return
        await send({"type": "http.response.body"})


async def _send_piece(send: Send, piece: bytes) -> None:
    """Return once the client has read most of it, so that the request counts it for as long as it is held."""
    await send({"type": "http.response.body", "body": piece, "more_body": True})
    if len(piece) > _SEND_BYTES:
        await send({"type": "http.response.body", "body": b"", "more_body": True})


async def _watch_for_departure(receive: Receive, departure: asyncio.Timeout) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass
    departure.reschedule(0)


def json_response(value: Any, status: int = 200, headers: Headers = ()) -> Response:
    return Response(encode(value) + b"\n", status, headers)


def ok(status: int = 200) -> Response:
    return Response(b'{"ok":true}\n', status)


def error_response(error: CouchError, headers: Headers = ()) -> Response:
    """The one place where an exception becomes HTTP."""
    if error.status == 503:
        headers = [*headers, (b"retry-after", b"1")]
    return json_response({"error": error.error, "reason": error.reason}, error.status, headers)


def not_modified(etag: bytes) -> Response:
    response = Response(b"", 304)
    response.raw_headers = [(b"etag", etag), (b"content-length", b"0")]
    return response


async def streamed(
    pieces: AsyncIterator[bytes], status: int = 200, headers: Headers = (), content_type: bytes = JSON
) -> AnyResponse:
    """A body of any size, from pieces of any size.

    Its start is made before anything is sent. So an early failure still gets its own status, and a short body
    goes out in one piece, with its length.
    """
    slices = Slices()
    part = await _gather(pieces, slices)
    if len(part) < _SEND_BYTES:
        return Response(part, status, headers, content_type)
    held = Holding()
    held.resize(len(part))

    async def whole() -> AsyncIterator[bytes]:
        nonlocal part
        # From here on the stream counts it.
        held.resize(0)
        while part:
            yield part
            # Nothing else makes it wait if the client keeps up and the pieces come from memory.
            if slices.due():
                await slices.rest()
            part = await _gather(pieces, slices)

    return Stream(whole(), status, headers, content_type)


async def resumed(first: bytes, rest: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    """A body whose first piece was made early, so that a failure there could have its own status."""
    yield first
    del first
    async for piece in rest:
        yield piece


async def _gather(pieces: AsyncIterator[bytes], slices: Slices) -> bytes:
    gathered: list[bytes] = []
    size = 0
    async for piece in pieces:
        if len(gathered) >= _FEW_PIECES and slices.due():
            await slices.rest()
        gathered.append(piece)
        size += len(piece)
        if size >= _SEND_BYTES:
            break
    return b"".join(gathered)


def wrapped(response: AnyResponse, before: bytes, after: bytes, content_type: bytes) -> AnyResponse:
    """The same response with something around its body."""
    headers = [each for each in response.raw_headers if each[0] not in (b"content-type", b"content-length")]
    if not isinstance(response, Stream):
        body = before + bytes(response.body).rstrip(b"\n") + after
        return Response(body, response.status_code, headers, content_type)

    async def pieces() -> AsyncIterator[bytes]:
        yield before
        async for piece in response.pieces:
            yield piece
        yield after

    return Stream(pieces(), response.status_code, headers, content_type)
