"""`_all_docs`, `_design_docs`, `_local_docs` and `_conflicts`."""

from collections.abc import AsyncIterator
from dataclasses import dataclass
from functools import partial

from msgspec import UNSET

from couchring.api.reading import as_json, needs_rereading, read_many, with_documents
from couchring.api.request import Request
from couchring.api.responses import AnyResponse, streamed
from couchring.api.router import Route
from couchring.api.row_query import RowQuery, results_of, row_queries_of, row_query_of
from couchring.api.strict import is_strict
from couchring.auth.access import Access
from couchring.documents.json import encode
from couchring.documents.model import DESIGN, LOCAL
from couchring.errors import BadRequest, QueryParseError
from couchring.partition.shardmap import Database
from couchring.quorum.listing import Listing, row_of
from couchring.quorum.reader import Want
from couchring.quorum.tokens import token_of_marks
from couchring.quorum.views import limit_of
from couchring.storage.reader import LAST_ID

ROW_END = b",\r\n"
"""One row a line, as in CouchDB: some clients read a large listing by lines."""


@dataclass(frozen=True)
class _Space:
    prefix: str = ""
    local: bool = False
    conflicts: bool = False


_SPACES = {"_all_docs": _Space(), "_design_docs": _Space(DESIGN), "_local_docs": _Space(LOCAL, local=True)}
_CONFLICTS = _Space(conflicts=True)


def id_range(query: RowQuery) -> tuple[bytes, bytes]:
    """The query's bounds as UTF-8 with `start <= id < stop`."""
    first = _bound(query.start_key, query.start_key_doc_id)
    last = _bound(query.end_key, query.end_key_doc_id)
    if query.descending:
        start = b"" if last is None else last if query.inclusive_end else last + b"\0"
        return start, LAST_ID if first is None else first + b"\0"
    return first or b"", LAST_ID if last is None else last + b"\0" if query.inclusive_end else last


def _bound(key: object, doc_id: str | None) -> bytes | None:
    """As in CouchDB, a key that is not a string comes before every id."""
    if isinstance(key, str):
        return key.encode()
    if key is UNSET:
        return None if doc_id is None else doc_id.encode()
    return b""


def _check(request: Request, db: Database, query: RowQuery) -> RowQuery:
    query.limit = limit_of(query, request.services.site.config)
    if query.partition is not None and not db.partitioned:
        raise BadRequest("database is not partitioned")
    if query.reduce:
        raise QueryParseError("Reduce is invalid for map-only views.")
    if query.group or query.group_level:
        raise QueryParseError("Invalid use of grouping on a map view.")
    return query


async def _answer(request: Request, db: Database, space: _Space, query: RowQuery) -> AsyncIterator[bytes]:
    lister, style, by_key = request.services.coordinator.lister, query.style, query.keys is not None
    reread = query.include_docs and needs_rereading(request, db, style)
    within = space.prefix if query.partition is None else query.partition + ":"
    listing = Listing(
        *id_range(query),
        within,
        space.local,
        query.include_docs and not reread,
        style.extras,
        conflicts=space.conflicts,
        strict=is_strict(request) and not by_key,
    )
    skip, limit = (0, 0) if by_key else (query.skip, query.limit)
    first, separator = True, b""
    async for page in lister.pages(db, listing, query.descending, skip, limit):
        if first:
            counts = {
                "total_rows": page.total,
                "offset": None if by_key else min(page.offset + skip, page.total),
            }
            head: dict[str, object] = {**(dict.fromkeys(counts) if space.local else counts)}
            if query.update_seq:
                head["update_seq"] = token_of_marks(page.marks)
            first = False
            yield encode(head)[:-1] + b',"rows":[\r\n'
        if reread:
            rows = [(row, Want(key.decode())) for key, row in page.rows]
            async for pieces in with_documents(request, db, rows, style):
                yield separator
                separator = ROW_END
                async for piece in pieces:
                    yield piece
        elif page.rows:
            yield separator + ROW_END.join([row for _, row in page.rows])
            separator = ROW_END
    async for piece in _rows_by_key(request, db, within, query):
        yield piece
    yield b"\r\n]}\n"


async def _rows_by_key(request: Request, db: Database, within: str, query: RowQuery) -> AsyncIterator[bytes]:
    keys = (query.keys or [])[:: -1 if query.descending else 1][query.skip :][: query.limit]
    if within in (DESIGN, LOCAL):
        keys = [key for key in keys if isinstance(key, str) and key.startswith(within)]

    def listed(key: object) -> bool:
        return (
            isinstance(key, str) and key.startswith(within) and (within == LOCAL or not key.startswith(LOCAL))
        )

    docs = read_many(request, db, [Want(key, bare=not query.include_docs) for key in keys if listed(key)])
    for at, key in enumerate(keys):
        doc = await anext(docs) if listed(key) else None
        yield ROW_END if at else b""
        if doc is None or not doc.tree.leaves or (doc.is_local and not doc.live):
            yield encode({"key": key, "error": "not_found"})
        elif not (query.include_docs and doc.live):
            yield row_of(doc, b"null" if query.include_docs else None)
        else:
            yield row_of(doc, b"")[:-1]
            async for piece in as_json(request, db, doc, doc.winner, query.style):
                yield piece
            yield b"}"


def all_documents(request: Request, db: Database, query: RowQuery) -> AsyncIterator[bytes]:
    return _answer(request, db, _Space(), _check(request, db, query))


async def list_documents(space: _Space, request: Request) -> AnyResponse:
    db = request.db
    return await streamed(_answer(request, db, space, _check(request, db, await row_query_of(request))))


async def list_conflicts(request: Request) -> AnyResponse:
    db = request.db
    query = _check(request, db, await row_query_of(request))
    if query.keys is not None:
        raise QueryParseError("`keys` is not supported here: read those documents with `conflicts=true`.")
    return await streamed(_answer(request, db, _CONFLICTS, query))


async def run_queries(space: _Space, request: Request) -> AnyResponse:
    db = request.db
    queries = [_check(request, db, query) for query in await row_queries_of(request)]
    return await streamed(results_of(queries, partial(_answer, request, db, space)))


ROUTES = [
    Route("GET", "/{db}/_conflicts", list_conflicts, Access.MEMBER),
    Route(
        "GET POST", "/{db}/_partition/{partition}/_all_docs", partial(list_documents, _Space()), Access.MEMBER
    ),
    *(
        Route("GET POST", "/{db}/" + name, partial(list_documents, each), Access.MEMBER)
        for name, each in _SPACES.items()
    ),
    *(
        Route("POST", f"/{{db}}/{name}/queries", partial(run_queries, each), Access.MEMBER)
        for name, each in _SPACES.items()
    ),
]
