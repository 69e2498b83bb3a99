"""JSON text in and out. Integers of any allowed length stay exact, and 1.0 stays a float."""

import codecs
from collections.abc import Callable
from typing import Any

import msgspec

from couchring.errors import BadRequest, TooLarge

encode = msgspec.json.Encoder().encode

decode = msgspec.json.Decoder().decode
"""For text that this server wrote. Text from outside goes through `parse`."""

_members = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode
_SLACK = 4
"""Escapes and indentation can make a document's text this much longer than it is when stored."""
_SMALL_BYTES = 1 << 20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def to_text(data: bytes, charset: str | None = None) -> str:
    """Decode by the byte-order mark, else the declared charset, else as UTF-8. Never guess a code page."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), charset or "utf-8")
    if charset is None and encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding)
    except LookupError:
        raise BadRequest(f"unknown charset {encoding!r}") from None
    except UnicodeDecodeError as error:
        raise BadRequest(
            f"invalid {encoding.upper()} at byte {error.start}: save it as UTF-8, or declare its charset"
        ) from None
    except ValueError:
        raise BadRequest(f"cannot read text as {encoding!r}") from None


def parse(
    data: bytes | str, charset: str | None = None, reader: Callable[[bytes | str], Any] = decode
) -> Any:
    """Read JSON from a client. Anything else is a 400 that names the cause and the position.

    A typed `reader` raises msgspec's ValidationError for JSON of another shape.
    """
    try:
        if isinstance(data, bytes) and charset is not None:
            return reader(to_text(data, charset))
        try:
            return reader(data)
        except (msgspec.DecodeError, UnicodeError):
            if isinstance(data, str):
                raise
            return reader(to_text(data))
    except (msgspec.DecodeError, UnicodeError) as error:
        if isinstance(error, msgspec.ValidationError) and reader is not decode:
            raise
        raise BadRequest(f"invalid UTF-8 JSON: {str(error).removeprefix('JSON is malformed: ')}") from None
    except RecursionError:
        raise BadRequest("invalid UTF-8 JSON: nested too deeply") from None


def parse_document(data: bytes, max_bytes: int, charset: str | None = None) -> Any:
    """Like `parse`, but a body that is far too large is refused before it takes many times its size."""
    if len(data) > _SLACK * max_bytes + _SMALL_BYTES:
        try:
            members = parse(data, charset, _members)
        except msgspec.ValidationError:
            raise BadRequest("Document must be a JSON object") from None
        if (
            sum(len(value) for name, value in members.items() if name != "_attachments")
            > _SLACK * max_bytes + _SMALL_BYTES
        ):
            raise TooLarge("The document is too large.", error="document_too_large")
    return parse(data, charset)
