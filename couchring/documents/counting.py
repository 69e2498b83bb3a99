"""Counting the values in JSON text, before a parse that cannot be paused and may take 30 times its size.

A value is known by the comma or the opening bracket before it, so an empty array or object counts twice.
"""

from collections.abc import AsyncIterator
from itertools import accumulate, compress
from operator import countOf
from typing import Any

import msgspec

from couchring.documents.json import parse, to_utf8
from couchring.documents.sliced_json import parse_in_slices
from couchring.errors import BadRequest, TooLarge
from couchring.runtime.slices import in_slices

_WINDOW_BYTES = 64 << 10
_NOT_MARKS = bytes(set(range(256)) - set(b",[]{}"))
_STEPS = bytes.maketrans(b",[{]}", b"\0\1\1\xff\xff")
_COMMAS = bytes.maketrans(b",[{]}", b"\1\0\0\0\0")
_OBJECT_BYTES = (b",", 50), (b"{", 180), (b"[", 80)
_SAMPLES, _SAMPLE_BYTES = 256, 1024

_members = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode
_SLACK = 4
"""Escapes and indentation can make a document's text this much longer than it is when stored."""
_SMALL_BYTES = 1 << 20
_MANY_VALUES = 200_000
"""Making so many takes tens of milliseconds."""


async def parse_document(data: bytes, max_bytes: int, charset: str | None = None) -> Any:
    """Like `json.parse`, but a body that is far too large is refused before it takes many times its size."""
    if len(data) <= _MANY_VALUES:
        return parse(data, charset)
    # No value takes less than a byte and a half, and the history and the attachments are not in the size.
    most = max_bytes * 2 // 3 + _SMALL_BYTES // 2
    if len(data) > most and await has_more_values(to_utf8(data, charset), most):
        raise _too_large()
    if len(data) > _SLACK * max_bytes + _SMALL_BYTES:
        try:
            members = parse(data, charset, _members)
        except msgspec.ValidationError:
            raise BadRequest("Document must be a JSON object") from None
        if (
            sum(len(value) for name, value in members.items() if name != "_attachments")
            > _SLACK * max_bytes + _SMALL_BYTES
        ):
            raise _too_large()
    if await has_more_values(to_utf8(data, charset), _MANY_VALUES):
        return await parse_in_slices(data, charset)
    return parse(data, charset)


def _too_large() -> TooLarge:
    return TooLarge("The document is too large.", error="document_too_large")


def parsed_size(text: bytes) -> int:
    """About how much memory JSON takes as Python's objects, which can be thirty times its length."""
    # Samples from all over the text, since counting through 256 MiB would hold up the loop.
    stride = max(len(text) // _SAMPLES, _SAMPLE_BYTES)
    sample = b"".join(text[at : at + _SAMPLE_BYTES] for at in range(0, len(text), stride))
    objects = sum(sample.count(mark) * size for mark, size in _OBJECT_BYTES)
    return len(text) + objects * len(text) // max(1, len(sample))


def values_at_most(text: bytes) -> int:
    """Quick, since it takes what is inside strings for punctuation too."""
    return text.count(b",") + text.count(b"[") + text.count(b"{")


async def has_more_values(text: bytes, most: int) -> bool:
    """At any depth of this UTF-8 text."""
    if not await _may_have_more(text, most):
        return False
    async for marks in _marks(text):
        most -= values_at_most(marks)
        if most < 0:
            return True
    return False


async def has_more_commas(text: bytes, most: int, depth: int) -> bool:
    """Counts only those that have exactly `depth` arrays and objects around them."""
    if not await _may_have_more(text, most):
        return False
    level = 0
    async for marks in _marks(text):
        levels = list(accumulate(memoryview(marks.translate(_STEPS)).cast("b"), initial=level))
        most -= countOf(compress(levels, marks.translate(_COMMAS)), depth)
        if most < 0:
            return True
        level = levels[-1]
    return False


async def _may_have_more(text: bytes, most: int) -> bool:
    async for start in in_slices(range(0, len(text), _WINDOW_BYTES)):
        most -= values_at_most(text[start : start + _WINDOW_BYTES])
        if most < 0:
            return True
    return False


async def _marks(text: bytes) -> AsyncIterator[bytes]:
    """The commas and brackets that are outside strings, a window at a time."""
    inside = escaped = 0
    async for start in in_slices(range(0, len(text), _WINDOW_BYTES)):
        window = text[start + escaped : start + _WINDOW_BYTES].replace(b"\\\\", b"")
        escaped = window.endswith(b"\\")
        parts = window.replace(b'\\"', b"").split(b'"')
        yield b"".join(parts[inside::2]).translate(None, _NOT_MARKS)
        inside = (inside + len(parts) - 1) % 2
