"""The order of hits, and keys that compare in that order on every copy.

A key has a part for each sort, and ends with the document's id. A part is a letter for the type and the value
in hex, or is empty where the document has no value. Only such plain text can go in a range of tantivy's.
"""

import struct
from collections.abc import Iterable, Sequence
from hashlib import blake2b

from msgspec import Struct

from couchring.config.search import SORT_BYTES
from couchring.search.fields import ID

SCORE, DISTANCE = "<score>", "<distance>"
NUMBER, STRING, MISSING = "n", "s", ""

_INVERT = bytes(range(255, -1, -1))
_DOUBLE = struct.Struct(">d")
_SIGN, _ALL_BITS = 1 << 63, (1 << 64) - 1
_DIGEST = "x"


class GeoOrigin(Struct, frozen=True, array_like=True):
    """What a distance is measured from."""

    longitude_field: str
    latitude_field: str
    longitude: float
    latitude: float
    earth_radius: float
    """In the unit of the result."""


class SortBy(Struct, frozen=True, array_like=True):
    field: str
    """Or `SCORE`, or `DISTANCE` with an `origin`."""
    descending: bool = False
    origin: GeoOrigin | None = None


RELEVANCE = (SortBy(SCORE, descending=True),)


def total_order(sorts: Iterable[SortBy]) -> list[SortBy]:
    return [*sorts, SortBy(ID)]


def part_of(value: str | float, size: int = SORT_BYTES) -> str:
    """A string longer than `size` bytes is cut, and a digest keeps it apart from others."""
    if isinstance(value, bool):
        value = "true" if value else "false"
    if isinstance(value, str):
        data = value.encode()
        if len(data) <= size:
            return STRING + data.hex()
        return STRING + data[:size].hex() + _DIGEST + blake2b(data, digest_size=12).hexdigest()
    # Adding zero makes -0.0 equal to 0.0.
    bits = int.from_bytes(_DOUBLE.pack(value + 0.0))
    return f"{NUMBER}{bits ^ (_ALL_BITS if bits & _SIGN else _SIGN):016x}"


def value_of(part: str) -> str | float | None:
    if part.startswith(NUMBER):
        bits = int(part[1:], 16)
        return float(_DOUBLE.unpack((bits ^ (_SIGN if bits & _SIGN else _ALL_BITS)).to_bytes(8))[0])
    return bytes.fromhex(part[1:].partition(_DIGEST)[0]).decode(errors="ignore") if part else None


def key_piece(part: str, sort: SortBy) -> bytes:
    piece = part.encode() + b"\0"
    return piece.translate(_INVERT) if sort.descending else piece


def split_key(key: bytes, sorts: Sequence[SortBy]) -> list[str]:
    """Raises ValueError if it is no key of this order."""
    parts = []
    for sort in sorts:
        end = key.index(255 if sort.descending else 0)
        parts.append((key[:end].translate(_INVERT) if sort.descending else key[:end]).decode())
        key = key[end + 1 :]
    return parts
