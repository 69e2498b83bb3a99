"""JSON text in and out. Integers of any allowed length stay exact, and 1.0 stays a float."""

from collections.abc import Callable
from typing import Any

import msgspec

from couchring.errors import BadRequest
from couchring.runtime.encodings import encoding_of, name_of

encode = msgspec.json.Encoder().encode

decode = msgspec.json.Decoder().decode
"""For text that this server wrote. Text from outside goes through `parse`."""


def to_text(data: bytes, charset: str | None = None) -> str:
    """The declared charset counts only for bytes that are not Unicode: many clients label UTF-8 wrongly."""
    try:
        return _decoded(data, encoding_of(data))
    except BadRequest:
        if charset is None:
            raise
        return _decoded(data, charset)


def to_utf8(data: bytes, charset: str | None = None) -> bytes:
    """The bytes themselves, unchecked, unless something says that they are in another encoding."""
    return data if charset is None and b"\0" not in data[:4] else to_text(data, charset).encode()


def _decoded(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except LookupError:
        raise BadRequest(f"unknown charset {encoding!r}") from None
    except UnicodeDecodeError as error:
        raise BadRequest(
            f"invalid {name_of(encoding)} at byte {error.start}: save it as UTF-8, or declare its charset"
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
