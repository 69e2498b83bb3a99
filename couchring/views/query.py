"""What a client asks of a view, checked against the view and turned into ranges of row keys. No I/O."""

from collections.abc import AsyncIterator
from typing import Any, Literal

from msgspec import UNSET, Struct

from couchring.config.core import MAX_KEY_BYTES, PAGE_BYTES
from couchring.config.views import SEEKS_PER_SCAN
from couchring.documents.json import encode
from couchring.errors import QueryParseError, TooLarge
from couchring.indexing.collation import HIGHEST, text_key
from couchring.indexing.definition import Definition, View
from couchring.indexing.rows import collation_of
from couchring.runtime.slices import in_slices
from couchring.views.pages import EXACT, Selection

_KEYS_AT_ONCE = 500


class Query(Struct, kw_only=True):
    """Start and end are in the order of the answer, as the client gives them."""

    start_key: Any = UNSET
    end_key: Any = UNSET
    start_key_doc_id: str | None = None
    end_key_doc_id: str | None = None
    inclusive_end: bool = True
    keys: list[Any] | None = None
    descending: bool = False
    skip: int = 0
    limit: int | None = None
    partition: str | None = None

    reduce: bool | None = None
    group: bool | None = None
    group_level: int | None = None

    include_docs: bool = False
    conflicts: bool | None = None
    attachments: bool = False
    att_encoding_info: bool = False

    update: Literal["true", "false", "lazy"] = "true"
    update_seq: bool = False
    sorted: bool = True

    def reduces(self, view: View) -> bool:
        return bool(view.reduce) and self.reduce is not False

    @property
    def level(self) -> int:
        if self.group_level is None:
            return EXACT if self.group else 0
        return self.group_level


def check_query(query: Query, definition: Definition, view: View) -> None:
    bounds = query.start_key, query.end_key, query.start_key_doc_id, query.end_key_doc_id
    _check_sizes([each for each in bounds if each is not UNSET] + (query.keys or []))
    if reason := _fault(query, definition, view):
        raise QueryParseError(reason)


def _check_sizes(keys: list[Any]) -> None:
    for at in range(0, len(keys), _KEYS_AT_ONCE):
        some = keys[at : at + _KEYS_AT_ONCE]
        if len(encode(some)) > MAX_KEY_BYTES and max(map(len, map(encode, some))) > MAX_KEY_BYTES:
            raise TooLarge(f"A key in a query may have at most {MAX_KEY_BYTES} bytes of JSON.")


def _fault(query: Query, definition: Definition, view: View) -> str | None:
    if query.group is False and query.group_level:
        return "Can't specify group=false and group_level>0 at the same time"
    if query.reduce and not view.reduce:
        return "Reduce is invalid for map-only views."
    if definition.partitioned and query.partition is None:
        return "`partition` parameter is mandatory for queries to this view."
    if not definition.partitioned and query.partition is not None:
        return "`partition` parameter is not supported in this design doc"
    if not query.reduces(view):
        if query.level:
            return "Invalid use of grouping on a map view."
    elif query.keys is not None and query.level != EXACT:
        return "Multi-key fetches for reduce views must use `group=true`"
    elif query.include_docs:
        return "`include_docs` is invalid for reduce"
    elif query.conflicts is not None:
        return "`conflicts` is invalid for reduce views."
    if query.start_key is not UNSET and query.end_key is not UNSET:
        start, end = map(collation_of(view).key, (query.start_key, query.end_key))
        if start < end if query.descending else start > end:
            return (
                "No rows can match your key range, reverse your start_key and end_key "
                f"or set descending={'false' if query.descending else 'true'}"
            )
    return None


async def selections(query: Query, view: View, shards: int) -> AsyncIterator[Selection]:
    """One for each scan that the answer takes, and at least one."""
    head = b"" if query.partition is None else text_key(query.partition)
    key = collation_of(view).key

    def span(start_key: Any, end_key: Any) -> tuple[bytes, bytes]:
        first = (head, False) if start_key is UNSET else (head + key(start_key), True)
        last = (
            first
            if end_key is start_key
            else (head, False)
            if end_key is UNSET
            else (head + key(end_key), True)
        )
        start = _edge(*first, query.start_key_doc_id, after=query.descending)
        end = _edge(
            *last, query.end_key_doc_id, after=(query.inclusive_end or end_key is UNSET) != query.descending
        )
        return (end, start) if query.descending else (start, end)

    if query.keys is None:
        yield Selection([span(query.start_key, query.end_key)], query.descending, head, query.level)
        return
    # As in CouchDB, `descending` reverses the order of the keys for rows, but not for groups.
    keys = query.keys[::-1] if query.descending and not query.reduces(view) else query.keys
    step = max(1, SEEKS_PER_SCAN // shards)
    ranges: list[tuple[bytes, bytes]] = []
    size = 0
    async for each in in_slices(keys):
        if len(ranges) == step or size > PAGE_BYTES:
            yield Selection(ranges, query.descending, head, query.level)
            ranges, size = [], 0
        ranges.append(span(each, each))
        size += len(ranges[-1][0])
    yield Selection(ranges, query.descending, head, query.level)


def _edge(prefix: bytes, keyed: bool, doc_id: str | None, after: bool) -> bytes:
    """Just before, or just after, the rows that have this key and, if there is one, this id."""
    if keyed and doc_id is not None:
        prefix += text_key(doc_id)
    return prefix + HIGHEST if after else prefix
