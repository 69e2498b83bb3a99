"""What nodes say to each other. A call is a struct with a fixed name and the type of its reply."""

from enum import IntEnum
from functools import cache
from typing import Any, ClassVar, Generic, TypeVar, get_args

from msgspec import Struct, msgpack

R = TypeVar("R")

PROTOCOL = 2
"""Goes up with each release that adds to what nodes say or store. See `releases.py`."""
FIRST_PROTOCOL, FIRST_RELEASE = 1, "0.1.0"
"""Of a node that does not say."""


class Call(Struct, Generic[R], array_like=True):
    """Subclass `Call[Reply]`, and give it a `wire_name`. docs/protocol.md lists every call.

    Nodes of two releases talk during an upgrade, so the name never changes, and fields are added at the end.
    """

    wire_name: ClassVar[str]
    stoppable: ClassVar[bool] = False
    """It only reads, so its handler is cancelled when the caller gives up or the link is lost."""


class DatabaseCall(Call[R], array_like=True):
    """A call about copies of one database. It is refused unless both nodes have the same shard map."""

    db: str
    map_id: int


class State(IntEnum):
    """What a node says of itself in every frame. Of a shard's copies, one in the lowest state leads."""

    SERVING = 0
    LEAVING = 1
    """Shutting down: it finishes its requests, and others take the lead."""
    CATCHING_UP = 2
    """It has been down or cut off. What it has is good, but it may lack recent writes."""
    REFILLING = 3
    """It lost its disk. It is written to, but not read, not counted in a quorum, and never leads."""
    DOWN = 4


@cache
def reply_decoder(kind: type[Call[Any]]) -> "msgpack.Decoder[Any]":
    bases = (base for cls in kind.__mro__ for base in vars(cls).get("__orig_bases__", ()))
    reply = next(args[0] for base in bases if (args := get_args(base)))
    return msgpack.Decoder(reply)
