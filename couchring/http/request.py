"""An HTTP request, read lazily, with every complaint about it a clear 4xx."""

import re
import time
from collections.abc import AsyncIterator, Callable
from typing import Any
from urllib.parse import quote, unquote_to_bytes

from starlette.types import Receive, Scope

from couchring.config.core import (
    FORWARDED_HOST_HEADER,
    MAX_DOCUMENT_SIZE,
    MAX_JSON_REQUEST_SIZE,
    MAX_QUERY_BYTES,
    MAX_QUERY_VALUES,
    MAX_REQUEST_SIZE,
)
from couchring.config.values import Config
from couchring.documents import json
from couchring.documents.counting import has_more_values, parse_document, parsed_size
from couchring.documents.gzip import inflate
from couchring.errors import BadRequest, QueryParseError, TooLarge, UnsupportedMediaType
from couchring.runtime.budget import SMALL_BYTES
from couchring.runtime.slices import take_turn
from couchring.runtime.work import Work

_CHARSET = re.compile(r'charset="?([\w.:-]+)', re.IGNORECASE)
_WHOLE_NUMBER = re.compile(r"[+-]?[0-9]{1,30}")
_UNESCAPED = re.compile(r"[A-Za-z0-9_.~:-]*")
_COUNTED_PARAMETER_BYTES = 1024
_LONG_PARSE_BYTES = 256 << 10
_NO_QUALITY = re.compile(r";\s*q=0(\.0*)?\s*$")


def unescape(text: bytes, plus_is_space: bool = True) -> str:
    """One segment of a path or one side of a parameter. As in CouchDB, `+` is a space in both."""
    text = text.replace(b"+", b" ") if plus_is_space else text
    try:
        return (unquote_to_bytes(text) if b"%" in text else text).decode()
    except UnicodeDecodeError:
        raise BadRequest("The URL is not UTF-8 once its %-escapes are undone.") from None


def split_path(raw: bytes, plus_is_space: bool = True) -> list[str]:
    if raw.isascii() and b"%" not in raw and b"+" not in raw:
        return list(filter(None, raw.decode().split("/")))
    return [unescape(segment, plus_is_space) for segment in raw.split(b"/") if segment]


def parse_query(raw: bytes) -> dict[str, str]:
    query = {}
    for pair in filter(None, raw.replace(b";", b"&").replace(b"+", b" ").split(b"&")):
        name, _, value = pair.partition(b"=")
        if pair.isascii() and b"%" not in pair:
            query[name.decode()] = value.decode()
        else:
            query[unescape(name)] = unescape(value)
    return query


def whole_number(name: str, value: object) -> int:
    """A count, from a query string or a JSON body."""
    if isinstance(value, str) and _WHOLE_NUMBER.fullmatch(value):
        value = int(value)
    if type(value) is not int:
        raise QueryParseError(f"Invalid value for integer: {_shown(value)} (`{name}`)")
    if value < 0:
        raise QueryParseError(f"Invalid value for positive integer: {_shown(str(value))} (`{name}`)")
    return min(value, 2**53)


def signed_number(name: str, text: str) -> int:
    """For the few parameters in which CouchDB accepts a negative number."""
    return -whole_number(name, text[1:]) if re.fullmatch(r"-[0-9]+", text) else whole_number(name, text)


def truth(name: str, value: object) -> bool:
    if isinstance(value, str) and value.lower() in ("true", "false"):
        return value.lower() == "true"
    if not isinstance(value, bool):
        raise QueryParseError(f"Invalid boolean parameter: {_shown(value)} (`{name}`)")
    return value


def _shown(value: object) -> str:
    return json.encode(value)[:100].decode(errors="ignore")


class HttpRequest:
    __slots__ = (
        "_body",
        "_receive",
        "body_seconds",
        "config",
        "headers",
        "method",
        "params",
        "path",
        "query",
        "scope",
        "work",
    )

    def __init__(self, scope: Scope, receive: Receive, config: Config, work: Work) -> None:
        self.scope, self.config, self._receive, self.work = scope, config, receive, work
        self.method: str = scope["method"]
        self.headers: dict[bytes, bytes] = dict(scope["headers"])
        self.path: list[str] = []
        self.query: dict[str, str] = {}
        self.params: dict[str, str] = {}
        """The parts of the path that the route names."""
        self.body_seconds = 0.0
        """Spent waiting for the body."""
        self._body: bytes | None = None

    # Headers

    def header(self, name: bytes) -> str | None:
        value = self.headers.get(name)
        try:
            return None if value is None else value.decode()
        except UnicodeDecodeError:
            raise BadRequest(f"The {name.decode()} header is not UTF-8.") from None

    @property
    def media_type(self) -> str:
        return (self.header(b"content-type") or "").partition(";")[0].strip().lower()

    def require_json(self) -> None:
        """A form on another site cannot send this type, so insisting on it stops forged POSTs."""
        if self.headers.get(b"content-type") != b"application/json" and self.media_type != "application/json":
            raise UnsupportedMediaType("Content-Type must be application/json")

    def accepts(self, media_type: str) -> bool:
        matching = (media_type, media_type.partition("/")[0] + "/*", "*/*")
        offers = (self.header(b"accept") or "*/*").lower().split(",")
        return any(
            each.partition(";")[0].strip() in matching and not _NO_QUALITY.search(each) for each in offers
        )

    def has_etag(self, etag: bytes) -> bool:
        held = self.headers.get(b"if-none-match")
        return held is not None and etag in (each.strip().removeprefix(b"W/") for each in held.split(b","))

    def url(self, *segments: str) -> bytes:
        """An absolute URL on this server, as the client knows it."""
        headers = self.headers
        host = (
            headers.get(self.config[FORWARDED_HOST_HEADER].lower().encode())
            or headers.get(b"host")
            or b"%b:%d"
            % (
                self.scope["server"][0].encode(),
                self.scope["server"][1],
            )
        )
        secure = b"https" in (headers.get(b"x-forwarded-proto"), self.scope["scheme"].encode())
        scheme = b"https" if secure or headers.get(b"x-forwarded-ssl") == b"on" else b"http"
        plain = _UNESCAPED.fullmatch("".join(segments))
        path = "/".join(segments if plain else [quote(each, ":") for each in segments])
        return b"%b://%b/%b" % (scheme, host, path.encode())

    # Parameters

    def flag(self, name: str, default: bool = False) -> bool:
        return truth(name, self.query[name]) if name in self.query else default

    def says(self, name: str, word: str = "true") -> bool:
        """CouchDB's loose flag, as on documents and feeds: any other value is as good as none."""
        return self.query.get(name, "").lower() == word

    def number(self, name: str) -> int | None:
        return whole_number(name, self.query[name]) if name in self.query else None

    def json_parameter(self, name: str) -> Any:
        """None if it is absent."""
        if name not in self.query:
            return None
        if len(text := self.query[name]) > _COUNTED_PARAMETER_BYTES:
            self.work.hold(parsed_size(text.encode()))
        return json.parse(text)

    # The body

    async def raw_body(self) -> AsyncIterator[bytes]:
        """As sent, whatever its Content-Encoding."""
        left = self._check_length(self.config[MAX_REQUEST_SIZE])
        more = True
        while more:
            piece, more = await self._next_piece()
            left -= len(piece)
            if left < 0:
                raise _too_large()
            yield piece

    def is_gzipped(self) -> bool:
        encoding = self.headers.get(b"content-encoding", b"identity").strip().lower()
        if encoding not in (b"identity", b"gzip"):
            raise UnsupportedMediaType("Only gzip and identity content-encodings are supported")
        return encoding == b"gzip"

    async def stream(self) -> AsyncIterator[bytes]:
        left = self.config[MAX_REQUEST_SIZE]
        async for piece in inflate(self.raw_body()) if self.is_gzipped() else self.raw_body():
            left -= len(piece)
            if left < 0:
                raise _too_large()
            yield piece

    async def body(self, limit: int | None = None) -> bytes:
        if self._body is None:
            config = self.config
            left = self._check_length(
                min(
                    limit or config[MAX_JSON_REQUEST_SIZE],
                    config[MAX_JSON_REQUEST_SIZE],
                    config[MAX_REQUEST_SIZE],
                )
            )
            pieces: list[bytes] = []
            zipped = b"content-encoding" in self.headers and self.is_gzipped()
            inflated, more = self.stream() if zipped else None, True
            while more:
                if inflated is None:
                    piece, more = await self._next_piece()
                else:
                    more = bool(piece := await anext(inflated, b""))
                left -= len(piece)
                if left < 0:
                    raise _too_large()
                if more or pieces or len(piece) > SMALL_BYTES:
                    self.work.hold(len(piece))
                pieces.append(piece)
            self._body = b"".join(pieces)
        return self._body

    @property
    def charset(self) -> str | None:
        """As declared, unless it is UTF-8."""
        if b"harset" not in self.headers.get(b"content-type", b""):
            return None
        declared = _CHARSET.search(self.header(b"content-type") or "")
        return declared[1] if declared and declared[1].lower() not in ("utf-8", "utf8") else None

    async def json(self, reader: Callable[[bytes | str], Any] = json.decode) -> Any:
        body, most = await self.body(MAX_QUERY_BYTES), MAX_QUERY_VALUES
        if len(body) > most and await has_more_values(json.to_utf8(body, self.charset), most):
            raise TooLarge(f"A request body may hold at most {most} JSON values. Send it in parts.")
        if len(body) > _LONG_PARSE_BYTES:
            await take_turn()
        return json.parse(self._to_parse(body), self.charset, reader)

    async def document(self) -> Any:
        """Like `json`, for a body that may be large because of its attachments."""
        body = self._to_parse(await self.body())
        if len(body) > _LONG_PARSE_BYTES:
            await take_turn()
        return await parse_document(body, self.config[MAX_DOCUMENT_SIZE], self.charset)

    def parse_stored(self, text: bytes) -> Any:
        """A stored document that the request is to change, which counts as if it were its body."""
        return json.decode(self._to_parse(text))

    async def json_object(self) -> dict[str, Any]:
        value = await self.json()
        if not isinstance(value, dict):
            raise BadRequest("Request body must be a JSON object")
        return value

    async def _next_piece(self) -> tuple[bytes, bool]:
        began, work = time.monotonic(), self.work
        # A request that waits for its client holds no place.
        if placed := work.placed:
            work.leave_place()
        message = await self._receive()
        if placed:
            work.take_place(may_refuse=not self.body_seconds)
        self.body_seconds += time.monotonic() - began
        if message["type"] == "http.disconnect":
            raise BadRequest("The connection closed before the end of the request body.")
        return message["body"], message["more_body"]

    def _to_parse(self, text: bytes) -> bytes:
        if len(text) > SMALL_BYTES:
            self.work.hold(parsed_size(text))
        return text

    def _check_length(self, limit: int) -> int:
        if int(self.headers.get(b"content-length", 0)) > limit:
            raise _too_large()
        return limit


def _too_large() -> TooLarge:
    return TooLarge("the request entity is too large")
