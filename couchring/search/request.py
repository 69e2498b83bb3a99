"""A search and its hits, as they cross between nodes and workers."""

import math
from collections.abc import Sequence

from msgspec import Struct, msgpack

from couchring.search.analyzers import Analyzers
from couchring.search.order import RELEVANCE, SortBy
from couchring.search.tree import NumberRange, QueryTree

PLAIN_WEIGHT = 8
"""Of a clause whose rarity is not counted."""


class Highlighting(Struct, frozen=True, array_like=True):
    fields: tuple[str, ...]
    before: str = "<em>"
    after: str = "</em>"
    fragments: int = 1
    size: int = 0
    """Characters in a fragment. Zero makes the whole value one."""


class SearchQuery(Struct, frozen=True, array_like=True):
    tree: QueryTree
    filters: tuple[QueryTree, ...] = ()
    """A hit must match these too. They add nothing to its score, and what they exclude is never counted."""
    sorts: tuple[SortBy, ...] = RELEVANCE
    counts: tuple[str, ...] = ()
    ranges: tuple[NumberRange, ...] = ()
    shown: tuple[str, ...] | None = None
    """The stored fields that hits have. None stands for all."""
    highlighting: Highlighting | None = None
    marks: tuple[QueryTree, ...] = ()
    """Each hit says which of these it matches too."""


class SearchPlace(Struct, frozen=True, array_like=True):
    """Where a search goes on. With the same weights, a document has the same score on any copy."""

    weights: bytes = b""
    """For each of the query's `weighed_leaves`."""
    after: bytes | None = None
    """The sort key of the last hit."""


class Hit(Struct, array_like=True, gc=False):
    id: str
    fields: bytes
    """JSON, as are the rest."""
    highlights: bytes | None = None
    doc: bytes | None = None
    marks: list[int] | None = None
    """Positions in the query's `marks`, if it has any."""


class IndexFiles(Struct, frozen=True, array_like=True):
    folder: str
    version: bytes
    """Changes with every commit."""


class RunOrder(Struct, array_like=True):
    """What a lead asks of a worker: the next hits of some copies."""

    indexes: list[IndexFiles]
    analyzers: Analyzers
    query: SearchQuery
    place: SearchPlace = SearchPlace()
    limit: int = 0
    totals: bool = False


class HitRun(Struct, array_like=True):
    rows: list[tuple[bytes, bytes]] = []
    """Sort keys and packed hits."""
    more: bool = False
    total: int = 0
    counts: dict[str, int] = {}
    """Under `count_key` or `range_key`."""


pack = msgpack.Encoder().encode
unpack_hit = msgpack.Decoder(Hit).decode


def count_key(number: int, part: str) -> str:
    return f"{number}:{part}"


def range_key(number: int) -> str:
    return f"range:{number}"


def weights_of(documents: int, matches: Sequence[int]) -> bytes:
    """BM25's inverse document frequency, as small whole numbers."""
    return bytes(1 + round(4 * math.log((documents + 1) / (each + 0.5))) for each in matches)
