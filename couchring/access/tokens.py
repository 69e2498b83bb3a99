"""A member's sequence token: a position, and the principals for which it holds. No I/O.

It is signed, since a token that claimed a role would be told which documents went with that role.
"""

from base64 import urlsafe_b64decode, urlsafe_b64encode
from hashlib import blake2b
from hmac import compare_digest

from msgspec import Struct, msgpack

from couchring.documents.audience import Viewer
from couchring.partition.shardmap import Database

_SEPARATOR = "."
_SIGNATURE_BYTES = 12


class Standing(Struct, frozen=True, array_like=True, omit_defaults=True):
    time: int
    """In Unix milliseconds. The reader has been sent nothing since."""
    kept: tuple[str, ...]
    """The principals whose changes the reader has had."""
    gained: tuple[str, ...] = ()
    lost: dict[str, int] = {}
    """Each with the `time` of the last token that had it."""
    backlog_at: str = ""
    """How far the feed has come in its backlog, which is the past of those principals."""
    new: tuple[str, ...] = ()
    new_at: str = ""
    """The end of the feed when the reader first came with those roles. Both go once it has been reached."""
    doubted: dict[str, int] = {}
    """Lost roles whose past was read while a node was away, which may have sent the reader more."""
    doubted_at: str = ""
    """Where the feed stood when the first of them was lost."""
    rechecking: bool = False
    """The backlog is a second look at those."""

    @property
    def has_backlog(self) -> bool:
        return bool(self.gained or self.lost or self.rechecking)


def sign(db: Database, viewer: Viewer, position: str, standing: Standing) -> str:
    packed = msgpack.encode(standing)
    signed = urlsafe_b64encode(_signature(db, viewer, position, packed) + packed)
    return position + _SEPARATOR + signed.decode().rstrip("=")


def verify(db: Database, viewer: Viewer, token: str) -> tuple[str, Standing] | None:
    """None unless this database gave the token to this user."""
    position, _, text = token.strip('"').partition(_SEPARATOR)
    try:
        signed = urlsafe_b64decode(text + "==")
    except ValueError:
        return None
    signature, packed = signed[:_SIGNATURE_BYTES], signed[_SIGNATURE_BYTES:]
    if not compare_digest(signature, _signature(db, viewer, position, packed)):
        return None
    return position, msgpack.decode(packed, type=Standing)


def token_at(db: Database, viewer: Viewer | None, position: str, now: float) -> str:
    """For a reader who wants only what comes after the position."""
    if viewer is None:
        return position
    return sign(db, viewer, position, Standing(int(now * 1000), viewer.principals))


def _signature(db: Database, viewer: Viewer, position: str, packed: bytes) -> bytes:
    message = msgpack.encode((viewer.name, position, packed))
    return blake2b(message, key=db.access_key.encode(), digest_size=_SIGNATURE_BYTES).digest()
