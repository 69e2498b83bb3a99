"""JSON text in and out. Integers of any allowed length stay exact, and 1.0 stays a float."""

import codecs
from typing import Any

import msgspec

from couchring.errors import BadRequest

encode = msgspec.json.Encoder().encode

decode = msgspec.json.Decoder().decode
"""For text that this server wrote. Text from outside goes through `parse`."""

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
            f"invalid {encoding.upper()} at byte {error.start}: save the text as UTF-8, or declare its charset"
        ) from None
    except ValueError:
        raise BadRequest(f"cannot read text as {encoding!r}") from None


def parse(data: bytes | str, charset: str | None = None) -> Any:
    """Read JSON from a client. Anything else is a 400 that names the cause and the position."""
    try:
        if isinstance(data, bytes) and charset is not None:
            return decode(to_text(data, charset))
        try:
            return decode(data)
        except (msgspec.DecodeError, UnicodeError):
            if isinstance(data, str):
                raise
            return decode(to_text(data))
    except (msgspec.DecodeError, UnicodeError) as error:
        raise BadRequest(f"invalid UTF-8 JSON: {str(error).removeprefix('JSON is malformed: ')}") from None
    except RecursionError:
        raise BadRequest("invalid UTF-8 JSON: nested too deeply") from None
