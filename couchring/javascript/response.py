"""From the response object that a design function returns to a status, headers and a body."""

import base64
import re
from typing import Any

import msgspec

from couchring.documents.json import encode
from couchring.errors import BadRequest, CouchError

Headers = list[tuple[bytes, bytes]]

_FIELDS = ("code", "headers", "json", "body", "base64", "stop")
_STATUS_LINE = re.compile(r" *([0-9]{3})(?: .*)?")
_TOKEN = re.compile(r"[-!#$%&'*+.^_`|~0-9A-Za-z]+")
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")

# These describe the connection and how the body is cut up. A wrong one would let a function forge the next
# response on the connection.
_FRAMING = (
    b"connection",
    b"content-length",
    b"keep-alive",
    b"te",
    b"trailer",
    b"transfer-encoding",
    b"upgrade",
)


class BadResponse(CouchError):
    error = "external_response_error"


class Rendered(msgspec.Struct, frozen=True):
    status: int
    headers: Headers
    """Names are in lower case."""
    body: bytes

    @property
    def may_have_body(self) -> bool:
        return self.status not in (204, 304)


def render(
    response: dict[str, Any],
    *,
    policy: str | None,
    status: int = 200,
    content_type: bytes = b"application/json",
    overrides: dict[str, str] | None = None,
) -> Rendered:
    """`overrides` replace the function's headers. Its own CSP goes after `policy`, so can only tighten it."""
    for field in response:
        if field not in _FIELDS:
            raise BadResponse(f"A response object has no field {field!r}. Use {', '.join(_FIELDS[:5])}.")
    status = _status(response.get("code", status))
    body, body_type = _body(response)
    ours = header_lines(overrides or {})
    taken = {name for name, _ in ours}
    headers = [line for line in header_lines(response.get("headers") or {}) if line[0] not in taken] + ours
    if all(name != b"content-type" for name, _ in headers):
        headers.append((b"content-type", body_type or content_type))
    if policy is not None:
        headers = header_lines({"Content-Security-Policy": policy}) + headers
    rendered = Rendered(status, headers, body)
    return rendered if rendered.may_have_body else Rendered(status, headers, b"")


def _status(code: Any) -> int:
    """CouchDB takes text too, such as `"404"` or `"404 Not Found"`."""
    if isinstance(code, str) and (match := _STATUS_LINE.fullmatch(code)):
        code = int(match[1])
    if type(code) is not int or not 200 <= code <= 999:
        raise BadResponse(f"`code` must be a status from 200 to 999, not {encode(code).decode()}.")
    return code


def header_lines(headers: Any) -> Headers:
    """An array gives a line for each of its values. Text that would break out of its line is refused."""
    if not isinstance(headers, dict):
        raise BadResponse("`headers` must be an object.")
    lines = []
    for name, values in headers.items():
        if not _TOKEN.fullmatch(name):
            raise BadRequest(f"A design function set a header with the illegal name {name!r}.")
        for value in values if isinstance(values, list) else [values]:
            text = value if isinstance(value, str) else encode(value).decode()
            if _CONTROL_CHARACTER.search(text):
                raise BadRequest(f"A design function put a control character in the header {name!r}.")
            lines.append((name.lower().encode(), text.strip(" \t").encode()))
    return [line for line in lines if line[0] not in _FRAMING]


def _body(response: dict[str, Any]) -> tuple[bytes, bytes | None]:
    if "json" in response:
        return encode(response["json"]) + b"\n", b"application/json"
    if "base64" in response:
        try:
            return base64.b64decode(
                "".join(_text(response, "base64").split()), validate=True
            ), b"application/binary"
        except ValueError as error:
            raise BadResponse(f"`base64` does not decode: {error}.") from None
    if "body" in response:
        return _text(response, "body").encode(), b"text/html; charset=utf-8"
    return b"", None


def _text(response: dict[str, Any], field: str) -> str:
    text = response[field]
    if not isinstance(text, str):
        raise BadResponse(f"`{field}` must be a string.")
    return text
