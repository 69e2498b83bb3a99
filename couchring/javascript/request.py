"""The request object that shows, lists, update handlers, filters and rewrites are given."""

from collections.abc import Iterable
from email.message import Message
from typing import Any
from urllib.parse import parse_qsl

import msgspec

from couchring.config.javascript import MAX_FORM_FIELDS
from couchring.documents import json
from couchring.errors import BadRequest

_JSON_PARAMETERS = ("key", "startkey", "endkey", "descending")
_CREDENTIALS = ("Authorization", "Cookie", "X-Auth-Couchdb-Token")


class Incoming(msgspec.Struct, frozen=True, kw_only=True):
    """An HTTP request, as far as design functions care."""

    method: str
    path: list[str]
    """Decoded segments."""
    requested_path: list[str]
    """The same before any rewrite."""
    raw_path: str
    """As it was sent, with the query string."""
    query: list[tuple[str, str]]
    headers: list[tuple[bytes, bytes]]
    body: bytes
    lossy: bool = False
    """The body may be binary data that is only passing through, so bytes that are not text are no error."""
    peer: str


def request_object(incoming: Incoming, user: Any, security: Any, *, scrub: bool) -> dict[str, Any]:
    """The fields that all kinds of function get. All but rewrites also get `info`, `uuid` and `id`."""
    headers = _headers(incoming.headers)
    if scrub:
        headers = {name: value for name, value in headers.items() if name not in _CREDENTIALS}
    content_type = Message()
    content_type["Content-Type"] = headers.get("Content-Type", "")
    body = _text(incoming, content_type.get_content_charset())
    is_form = (
        incoming.method in ("POST", "PUT")
        and content_type.get_content_type() == "application/x-www-form-urlencoded"
    )
    return {
        "method": incoming.method,
        "requested_path": incoming.requested_path,
        "path": incoming.path,
        "raw_path": incoming.raw_path,
        "query": {key: json.parse(text) if key in _JSON_PARAMETERS else text for key, text in incoming.query},
        "headers": headers,
        # CouchDB documents this word, and functions test for it.
        "body": body if body or "Content-Length" in headers else "undefined",
        "peer": incoming.peer,
        "form": _form(body) if is_form else {},
        "cookie": _cookies(headers.get("Cookie", "")),
        "userCtx": user,
        "secObj": security,
    }


def _headers(pairs: Iterable[tuple[bytes, bytes]]) -> dict[str, str]:
    """The server sees names in lower case only. The runtime finds these under any spelling."""
    headers: dict[str, str] = {}
    for raw_name, raw_value in pairs:
        name = "-".join(word.capitalize() for word in raw_name.decode("latin-1").split("-"))
        value = raw_value.decode(errors="replace")
        separator = "; " if name == "Cookie" else ", "
        headers[name] = headers[name] + separator + value if name in headers else value
    return headers


def _text(incoming: Incoming, charset: str | None) -> str:
    try:
        return json.to_text(incoming.body, charset) if incoming.body else ""
    except BadRequest:
        if not incoming.lossy:
            raise
        return incoming.body.decode(errors="replace")


def _form(body: str) -> dict[str, str]:
    try:
        return dict(parse_qsl(body, keep_blank_values=True, max_num_fields=MAX_FORM_FIELDS))
    except ValueError:
        raise BadRequest(f"A form may have at most {MAX_FORM_FIELDS} fields.") from None


def _cookies(header: str) -> dict[str, str]:
    pairs = (part.partition("=") for part in header.split(";"))
    return {name.strip(): value.strip().strip('"') for name, equals, value in pairs if equals}
