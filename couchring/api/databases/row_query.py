"""The parameters that `_all_docs`, `_all_dbs` and views share, from a query string, a JSON body or both."""

from collections.abc import AsyncIterator, Callable
from typing import Any

from msgspec import UNSET

from couchring.api.documents.reading import Style
from couchring.api.request import Request
from couchring.config.core import MAX_QUERIES
from couchring.documents import json
from couchring.documents.drafts import check_partition
from couchring.documents.render import PLAIN, Extras
from couchring.errors import BadRequest, QueryParseError, TooLarge
from couchring.http.request import truth, whole_number
from couchring.runtime.slices import in_slices
from couchring.views.query import Query

_BYTES_PER_QUERY = 2000
"""What one of `queries` takes once it has been checked."""

_FLAGS = {"descending", "inclusive_end", "include_docs", "conflicts", "attachments", "att_encoding_info"} | {
    "update_seq",
    "sorted",
    "stable",
    "reduce",
    "group",
}
_COUNTS = {"limit", "skip", "group_level"}
_KEYS = {"key", "keys", "start_key", "end_key"}
_ALIASES = {
    "startkey": "start_key",
    "endkey": "end_key",
    "startkey_docid": "start_key_doc_id",
    "endkey_docid": "end_key_doc_id",
}
_NAMES = {*_FLAGS, *_COUNTS, *_KEYS, *_ALIASES, *_ALIASES.values(), "partition", "stale", "update"}


class RowQuery(Query):
    stable: bool = False

    @property
    def style(self) -> Style:
        extras = Extras(conflicts=bool(self.conflicts), att_encoding_info=self.att_encoding_info)
        return Style(PLAIN if extras == PLAIN else extras, self.attachments)

    def take(self, name: str, value: Any) -> None:
        """Set one parameter. A later one overrides an earlier one, and unknown names are ignored."""
        if name in _FLAGS:
            setattr(self, name, truth(name, value))
        elif name in _COUNTS:
            setattr(self, name, whole_number(name, value))
        elif name == "key":
            self.start_key = self.end_key = value
        elif name == "keys" and not isinstance(value, list):
            raise BadRequest("`keys` member must be an array.")
        elif name in _KEYS:
            setattr(self, name, value)
        elif name in ("start_key_doc_id", "end_key_doc_id", "partition"):
            if not isinstance(value, str):
                raise QueryParseError(f"`{name}` must be a string.")
            setattr(self, name, check_partition(value) if name == "partition" else value)
        elif name == "stale":
            if value not in ("ok", "update_after"):
                raise QueryParseError("Invalid value for `stale`.")
            self.stable, self.update = True, "false" if value == "ok" else "lazy"
        elif name == "update":
            self.update = "lazy" if value == "lazy" else "true" if truth(name, value) else "false"


def parse_row_query(request: Request, body: dict[str, Any] | None = None) -> RowQuery:
    """As in CouchDB, the query string overrides a body's parameters, but not those of one of `queries`."""
    return _row_query(request, _in_body(body) + _in_url(request) if body else _in_url(request))


def _in_body(body: dict[str, Any]) -> list[tuple[str, Any]]:
    return [(_ALIASES.get(name, name), value) for name, value in body.items() if name in _NAMES]


def _in_url(request: Request) -> list[tuple[str, Any]]:
    return [(name, json.parse(text) if name in _KEYS else text) for name, text in _in_body(request.query)]


def _row_query(request: Request, parameters: list[tuple[str, Any]]) -> RowQuery:
    query = RowQuery()
    for name, value in parameters:
        query.take(name, value)
    if "partition" in request.params:
        if query.partition not in (None, request.params["partition"]):
            raise BadRequest("Conflicting value for `partition` in query string")
        query.partition = check_partition(request.params["partition"])
    bounds = query.start_key, query.end_key
    if query.keys and bounds != (UNSET, UNSET) and [*query.keys, *query.keys] != list(bounds):
        raise QueryParseError("`keys` is incompatible with `key`, `start_key` and `end_key`")
    return query


def _one_of_queries(request: Request, parameters: list[tuple[str, Any]]) -> RowQuery:
    query = _row_query(request, parameters)
    if query.keys is not None and len(query.keys) == 1:
        # In one of `queries`, CouchDB takes a single key for a range, which has an offset.
        query.take("key", query.keys[0])
        query.keys = None
    return query


async def row_query_of(request: Request) -> RowQuery:
    if request.method != "POST":
        return parse_row_query(request)
    request.require_json()
    body = await request.json_object()
    if not isinstance(body.get("keys", []), list):
        # CouchDB words this one way for listings, and another for views.
        raise BadRequest("`keys` body member must be an array.")
    return parse_row_query(request, body)


async def row_queries_of(request: Request) -> list[RowQuery]:
    queries = (await request.json_object()).get("queries")
    if queries is None:
        raise BadRequest("POST body must include `queries` parameter.")
    if not isinstance(queries, list) or not all(isinstance(each, dict) for each in queries):
        raise BadRequest("`queries` member must be an array of objects.")
    if len(queries) > MAX_QUERIES:
        raise TooLarge(f"A request may have at most {MAX_QUERIES} queries.")
    request.work.hold(_BYTES_PER_QUERY * len(queries))
    in_url = _in_url(request)
    return [_one_of_queries(request, in_url + _in_body(each)) async for each in in_slices(queries)]


async def results_of(
    queries: list[RowQuery], run: Callable[[RowQuery], AsyncIterator[bytes]]
) -> AsyncIterator[bytes]:
    """The answer to `/queries`, from the answers to each."""
    yield b'{"results":[\r\n'
    for at, query in enumerate(queries):
        yield b",\r\n" if at else b""
        async for piece in run(query):
            yield piece
    yield b"]}\n"
