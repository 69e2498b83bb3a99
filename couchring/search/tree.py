"""A query as plain data. Text in it is not analyzed yet, so that making one needs no index."""

from collections.abc import Iterator

from msgspec import Struct


class _Node(Struct, frozen=True, array_like=True, tag=True):
    pass


class AllQuery(_Node, frozen=True):
    pass


class TextQuery(_Node, frozen=True):
    """Matches any of its words in analyzed text, an equal exact string, or `number`."""

    field: str
    text: str
    number: float | None = None
    slop: int | None = None
    """Set for a phrase, which needs all the words: how many moves may put them in order."""


class ValueQuery(_Node, frozen=True):
    """An exact value, or the whole text of a facet."""

    field: str
    value: str | float


class ValueSetQuery(_Node, frozen=True):
    """Any of these exact strings."""

    field: str
    values: tuple[str, ...]


class SortValueQuery(_Node, frozen=True):
    """The documents that a sort on the field ties at this part of a sort key; see `order.py`."""

    field: str
    part: str


class ExistsQuery(_Node, frozen=True):
    field: str


class NumberRange(_Node, frozen=True):
    field: str
    low: float = float("-inf")
    high: float = float("inf")
    include_low: bool = True
    include_high: bool = True


class TextRange(_Node, frozen=True):
    """Of exact strings and of words, by code point. None leaves an end open."""

    field: str
    low: str | None = None
    high: str | None = None
    include_low: bool = True
    include_high: bool = True


class RegexQuery(_Node, frozen=True):
    """Matches a whole exact string or a whole word."""

    field: str
    pattern: str
    """In the syntax that Python and Rust share, with its parentheses balanced."""


class FuzzyQuery(_Node, frozen=True):
    field: str
    text: str
    edits: int


class BoostQuery(_Node, frozen=True):
    query: "QueryTree"
    factor: float


class BooleanQuery(_Node, frozen=True):
    """With no `must`, one of `should` has to match. With neither, nothing does, as in Lucene."""

    must: tuple["QueryTree", ...] = ()
    should: tuple["QueryTree", ...] = ()
    must_not: tuple["QueryTree", ...] = ()


QueryTree = (
    AllQuery
    | TextQuery
    | ValueQuery
    | ValueSetQuery
    | SortValueQuery
    | ExistsQuery
    | NumberRange
    | TextRange
    | RegexQuery
    | FuzzyQuery
    | BoostQuery
    | BooleanQuery
)


def wanted_leaves(query: QueryTree) -> Iterator[QueryTree]:
    """Those that a hit may match, in a fixed order."""
    if isinstance(query, BoostQuery):
        yield from wanted_leaves(query.query)
    elif isinstance(query, BooleanQuery):
        for each in (*query.must, *query.should):
            yield from wanted_leaves(each)
    else:
        yield query


def weighed_leaves(query: QueryTree) -> list[TextQuery]:
    """Those whose rarity counts towards a score. A lone one has nothing to be weighed against."""
    leaves = list(dict.fromkeys(leaf for leaf in wanted_leaves(query) if isinstance(leaf, TextQuery)))
    return leaves if len(leaves) > 1 else []
