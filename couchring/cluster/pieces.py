"""MessagePack in pieces, so that the large parts that are encoded already are sent without being copied.

Each copy of a large message takes fresh memory, and the loop waits while the kernel provides it.
"""

from msgspec import Raw, Struct, msgpack
from msgspec.structs import astuple

LARGE_BYTES = 256 << 10

_ARRAY = b"\xdd"
_encode = msgpack.Encoder().encode


def encode_in_pieces(value: Struct) -> list[bytes | memoryview]:
    """`value`, and every struct within it, must be `array_like`."""
    pieces: list[bytes | memoryview] = []
    small = bytearray()
    _add(value, pieces, small)
    return [*pieces, bytes(small)]


def _add(part: object, pieces: list[bytes | memoryview], small: bytearray) -> None:
    if isinstance(part, Raw) and len(part) > LARGE_BYTES:
        pieces += bytes(small), memoryview(part)
        small.clear()
    elif isinstance(part, Struct | list):
        members = astuple(part) if isinstance(part, Struct) else part
        small += _ARRAY + len(members).to_bytes(4)
        for member in members:
            _add(member, pieces, small)
    else:
        small += _encode(part)
