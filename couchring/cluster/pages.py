"""A scan that is answered a page at a time, by whichever nodes lead the shards."""

from collections.abc import Callable, Hashable, Iterable
from operator import itemgetter
from typing import Any, TypeVar, cast

from msgspec import Struct

from couchring.cluster.messages import DatabaseCall
from couchring.config.core import PAGE_BYTES

T = TypeVar("T")

Row = tuple[bytes, bytes]
"""A sort key and a payload. The key must be the same on every copy, so that a scan can go on anywhere."""

payload_of: Callable[[Row], bytes] = itemgetter(1)

ShardSeq = tuple[int, int, int, int]
"""A copy's range, line and sequence number: its part of an `update_seq`."""


class Cursor(Struct, array_like=True):
    copies: list[int]
    after: bytes | None
    """Only rows beyond this sort key, in the scan's direction. None for the first page."""
    limit: int
    reverse: bool
    scan: int
    """Names the scan, so that a node can keep a snapshot for it."""
    last: bool
    """A full page will be the last that is asked for."""
    force_lead: bool


class Page(Struct, array_like=True):
    rows: list[Row]
    """In the scan's order."""
    resume: bytes | None = None
    """Where to go on: the last key looked at, which need not have made a row. None at the end."""
    total: int = 0
    offset: int = 0
    seqs: list[ShardSeq] = []
    counts: dict[str, int] = {}
    """Anything else that adds up over nodes, such as documents examined."""


class PageCall(DatabaseCall[Page], array_like=True):
    """Subclass this with the fields of a query."""

    stoppable = True
    cursor: Cursor

    @property
    def queue(self) -> Hashable:
        """A user's calls about one index wait for each other if this is equal."""
        return self.wire_name


class Held:
    """What a node keeps between the pages of one scan. It may be gone at any page, and is then made anew."""

    __slots__ = ("_value", "used")

    def __init__(self) -> None:
        self._value: Any = None

    def get(self, make: Callable[[], T]) -> T:
        if self._value is None:
            self._value = make()
        return cast(T, self._value)


def fill_page(rows: Iterable[Row], limit: int) -> Page:
    """Take rows until there are `limit` of them, or a page's worth of bytes."""
    taken: list[Row] = []
    size = 0
    if limit:
        for row in rows:
            taken.append(row)
            size += len(row[1])
            if len(taken) == limit or size > PAGE_BYTES:
                return Page(taken, row[0])
    return Page(taken)


def fill_page_from_runs(runs: Iterable[list[Row]], limit: int) -> Page:
    """The same page as `fill_page` makes, and faster, of rows that come some at a time."""
    taken: list[Row] = []
    size = 0
    for run in runs if limit else ():
        run = run[: limit - len(taken)]
        taken += run
        size += sum(map(len, map(payload_of, run)))
        if size > PAGE_BYTES:
            return fill_page(taken, limit)
        if len(taken) == limit:
            return Page(taken, taken[-1][0])
    return Page(taken)
