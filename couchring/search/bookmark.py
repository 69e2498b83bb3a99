"""A bookmark says where a search stopped. It names no node or shard, so any copy can go on from it."""

import re
from base64 import urlsafe_b64decode, urlsafe_b64encode

from msgspec import DecodeError, msgpack

from couchring.errors import BadRequest
from couchring.search.order import MISSING, SCORE, split_key, total_order, value_of
from couchring.search.request import SearchPlace, SearchQuery, pack
from couchring.search.tree import weighed_leaves

_PART = re.compile(r"|n[0-9a-f]{16}|s(?:[0-9a-f]{2})*+(?:x[0-9a-f]+)?")


def bookmark_of(place: SearchPlace) -> str:
    return urlsafe_b64encode(pack(place)).decode().rstrip("=")


def place_of(bookmark: object, query: SearchQuery) -> SearchPlace | None:
    """None stands for the start."""
    if bookmark in (None, "", "nil"):
        return None
    try:
        place = msgpack.decode(urlsafe_b64decode(f"{bookmark}=="), type=SearchPlace)
        if place.after is None:
            return None
        if fits(place, query):
            return place
    except (ValueError, DecodeError):
        pass
    raise BadRequest("Invalid bookmark: it is not from this server, or from another query or sort.")


def fits(place: SearchPlace, query: SearchQuery) -> bool:
    """Whether a place that came from a client can be one in the query's order."""
    sorts, key = total_order(query.sorts), place.after or b""
    try:
        parts = split_key(key, sorts)
    except ValueError:
        return False
    if sum(map(len, parts)) + len(parts) != len(key) or not all(map(_PART.fullmatch, parts)):
        return False
    scores = [value_of(part) for part, sort in zip(parts, sorts, strict=True) if sort.field == SCORE]
    weighed = len(weighed_leaves(query.tree)) if scores else 0
    return (
        len(place.weights) == weighed and parts[-1] != MISSING and all(type(each) is float for each in scores)
    )
