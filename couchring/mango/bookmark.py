"""Bookmarks. One names a position in a scan's order, not a row, so the row may change or go meanwhile."""

import base64
import zlib
from typing import Any

from msgspec import Struct

from couchring.errors import BadRequest
from couchring.mango.refusal import refuse

NO_BOOKMARK = "nil"
"""What CouchDB answers when there is no position to resume from."""

_FORMAT = b"\x01"


class Bookmark(Struct, frozen=True):
    order: int
    """Which order the position is in: a plan's `order`."""
    after: bytes
    """The sort key of the last row that the previous page used."""

    def __str__(self) -> str:
        body = _FORMAT + self.order.to_bytes(4) + self.after
        return base64.urlsafe_b64encode(body + zlib.crc32(body).to_bytes(4)).rstrip(b"=").decode()


def read_bookmark(source: Any) -> Bookmark | None:
    if source in (None, "", NO_BOOKMARK):
        return None
    try:
        packed = base64.urlsafe_b64decode(source + "==")
    except (TypeError, ValueError):
        raise invalid_bookmark(source) from None
    body, checksum = packed[:-4], packed[-4:]
    if len(body) < 6 or body[:1] != _FORMAT or zlib.crc32(body).to_bytes(4) != checksum:
        raise invalid_bookmark(source)
    return Bookmark(int.from_bytes(body[1:5]), body[5:])


def invalid_bookmark(source: Any) -> BadRequest:
    return refuse("invalid_bookmark", "Invalid bookmark value:", source)
