"""A HyperLogLog sketch, which estimates how many distinct values it has seen to within about 2%.

A sketch is one integer with a bit for each rank that each register has met, so that a union is an `|`.
"""

import math
import zlib
from base64 import b64decode, b64encode
from collections.abc import Iterable
from hashlib import blake2b

_REGISTER_BITS = 11
_REGISTERS = 1 << _REGISTER_BITS
_RANK_BITS = 64 - _REGISTER_BITS


def sketch(values: Iterable[bytes]) -> int:
    bits = 0
    for value in values:
        rest, register = divmod(int.from_bytes(blake2b(value, digest_size=8).digest()), _REGISTERS)
        bits |= 1 << (_RANK_BITS - rest.bit_length()) * _REGISTERS + register
    return bits


def estimate(bits: int) -> int:
    seen, harmonic = 0, 0.0
    for rank in range(bits.bit_length() // _REGISTERS + 1, 0, -1):
        registers = bits >> (rank - 1) * _REGISTERS & (1 << _REGISTERS) - 1
        harmonic += (registers & ~seen).bit_count() / 2**rank
        seen |= registers
    unused = _REGISTERS - seen.bit_count()
    count = 0.7213 / (1 + 1.079 / _REGISTERS) * _REGISTERS**2 / (harmonic + unused)
    if unused and count <= 2.5 * _REGISTERS:
        count = _REGISTERS * math.log(_REGISTERS / unused)
    return round(count)


def to_text(bits: int) -> str:
    return b64encode(zlib.compress(bits.to_bytes((bits.bit_length() + 7) // 8), 1)).decode()


def from_text(text: str) -> int:
    return int.from_bytes(zlib.decompress(b64decode(text)))
