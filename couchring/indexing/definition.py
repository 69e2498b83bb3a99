"""What an index of sorted rows holds."""

from functools import cached_property
from hashlib import blake2b

from msgspec import Struct, msgpack


class View(Struct, frozen=True, order=True, array_like=True):
    map: int
    """Its place in `Definition.maps`."""
    reduce: str
    """Empty if there is none."""
    raw: bool


class Definition(Struct, frozen=True, array_like=True, dict=True):
    """All that decides what an index holds, and so no names: equal definitions share an index."""

    language: str
    maps: tuple[str, ...]
    """The source text of each, in that language."""
    views: tuple[View, ...]
    lib: bytes = b"{}"
    partitioned: bool = False
    include_design: bool = False
    local_seq: bool = False

    @cached_property
    def packed(self) -> bytes:
        return msgpack.encode(self)

    @cached_property
    def signature(self) -> bytes:
        return blake2b(self.packed, digest_size=16).digest()


unpack_definition = msgpack.Decoder(Definition).decode
