"""Sort keys: bytes that compare as CouchDB compares the JSON values they were made from.

Values that collate equal, such as 1 and 1.0, get equal keys. No key is a prefix of another, so keys can be
joined, and anything can follow one, without changing the order.
"""

import struct
import sys
from collections.abc import Callable, Iterable
from typing import Any

import icu

ICU_VERSION: str = icu.ICU_VERSION
"""Keys made by different versions cannot be compared."""

HIGHEST = b"\xff"
"""Sorts after the key of any value. `key + HIGHEST` also sorts after `key` followed by any document id."""

_END = b"\0"
_INVERT = bytes(range(255, -1, -1))
_LARGEST_FLOAT = int(sys.float_info.max)
_EXACT_INTEGERS = 2**53
_BELOW, _EXACT, _ABOVE = 1, 2, 3
_pack_number = struct.Struct(">BdB").pack
_pack_float = struct.Struct(">d").pack


def text_key(text: str) -> bytes:
    """A key in code point order, which is the order of document ids."""
    data = text.encode(errors="surrogatepass")
    if 0 in data or 1 in data:
        data = data.replace(b"\1", b"\1\2").replace(b"\0", b"\1\1")
    return data + _END


def _number_key(value: int | float, negative_tag: int, positive_tag: int) -> bytes:
    """The nearest float, then how far an integer too long for a float lies from it."""
    nearest = float(max(-_LARGEST_FLOAT, min(value, _LARGEST_FLOAT)))
    rest = value - int(nearest) if isinstance(value, int) else 0
    if nearest < 0:
        head = bytes([negative_tag]) + _pack_float(-nearest).translate(_INVERT)
    else:
        head = bytes([positive_tag]) + _pack_float(abs(nearest))
    if not rest:
        return head + bytes([_EXACT])
    size = (rest.bit_length() + 7) // 8
    distance = size.to_bytes(4) + abs(rest).to_bytes(size)
    return head + (bytes([_ABOVE]) + distance if rest > 0 else bytes([_BELOW]) + distance.translate(_INVERT))


class Collation:
    """One order of JSON values: the order of the types, and a way to compare strings."""

    def __init__(self, types: str, string_key: Callable[[str], bytes]) -> None:
        tags = {name: rank for rank, name in enumerate(types.split(), 1)}
        null, false, true, string, array, object_ = (
            bytes([tags[name]]) for name in ("null", "false", "true", "string", "array", "object")
        )
        negative, positive = tags["negative"], tags["positive"]

        # A closure, because this runs for every row of a build and locals are the fastest lookup.
        def key(value: Any) -> bytes:
            kind = type(value)
            if kind is str:
                return string + string_key(value)
            if kind is int or kind is float:
                if 0 < value <= _EXACT_INTEGERS:
                    return _pack_number(positive, value, _EXACT)
                return _number_key(value, negative, positive)
            if kind is list or kind is tuple:
                return array + b"".join(map(key, value)) + _END
            if kind is dict:
                return object_ + b"".join(map(key, [part for pair in value.items() for part in pair])) + _END
            if value is None:
                return null
            if kind is bool:
                return true if value else false
            raise TypeError(f"{kind.__name__} is not a JSON type")

        self.key: Callable[[Any], bytes] = key
        self._array = array

    def array_prefix(self, items: Iterable[Any]) -> bytes:
        """How the key of every array that begins with these items starts, and no other key."""
        return self._array + b"".join(map(self.key, items))


UNICODE = Collation(
    "null false true negative positive string array object",
    # ICU ends a sort key with its only zero byte.
    icu.Collator.createInstance(icu.Locale.getRoot()).getSortKey,
)
RAW = Collation("negative positive false null true object array string", text_key)
"""The view option `"collation": "raw"`: Erlang's order of terms, with strings by code point."""

sort_key = UNICODE.key
array_prefix = UNICODE.array_prefix
