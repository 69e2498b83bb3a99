"""`_all_docs`, `_design_docs`, `_local_docs` and `_conflicts`."""

from collections.abc import AsyncIterator
from contextlib import aclosing
from dataclasses import dataclass
from functools import partial
from typing import Any

from msgspec import UNSET

from couchring.access.tokens import token_at
from couchring.api.databases.row_query import RowQuery, results_of, row_queries_of, row_query_of
from couchring.api.databases.rows import Rows, RowsAnswer, begun_json
from couchring.api.documents.reading import DocumentReads
from couchring.api.request import Request
from couchring.api.route import Route
from couchring.api.strict import is_strict
from couchring.auth.access import Access, viewer_of
from couchring.cluster.pages import Page
from couchring.config.core import PAGE_ROWS
from couchring.documents.json import encode
from couchring.documents.model import DESIGN, LOCAL, Document
from couchring.errors import BadRequest, QueryParseError
from couchring.feeds.tokens import token_of_seqs
from couchring.http.responses import AnyResponse, streamed
from couchring.partition.shardmap import Database
from couchring.query.listing import Lister, Listing, row_of
from couchring.query.views import limit_of
from couchring.quorum.reader import Want
from couchring.runtime.environment import Environment
from couchring.runtime.slices import in_slices
from couchring.storage.reader import LAST_ID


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
    query.limit = limit_of(query, request.config)
    if query.partition is not None and not db.partitioned:
        raise BadRequest("database is not partitioned")
    if query.reduce:
        raise QueryParseError("Reduce is invalid for map-only views.")
    if query.group or query.group_level:
        raise QueryParseError("Invalid use of grouping on a map view.")
    return query


class ListingAnswer(RowsAnswer):
    def __init__(
        self,
        lister: Lister,
        reads: DocumentReads,
        request: Request,
        db: Database,
        space: _Space,
        query: RowQuery,
        now: float,
    ) -> None:
        self._reads, self._request, self._db, self._space, self._query = reads, request, db, space, query
        self._reread = query.include_docs and reads.needs_rereading(request, db, query.style)
        self._within = space.prefix if query.partition is None else query.partition + ":"
        self._viewer, self._began = viewer_of(db, request.user), now
        listing = Listing(
            *id_range(query),
            self._within,
            space.local,
            query.include_docs and not self._reread,
            query.style.extras,
            conflicts=space.conflicts,
            strict=is_strict(request) and query.keys is None,
            viewer=self._viewer,
        )
        skip, limit = (query.skip, query.limit) if query.keys is None else (0, 0)
        self._pages = lister.pages(db, listing, query.descending, skip, limit)
        self._first = Page([])

    async def begin(self) -> None:
        self._first = await anext(self._pages)

    def head(self) -> dict[str, Any]:
        query, first = self._query, self._first
        offset = min(first.offset + query.skip, first.total) if query.keys is None else None
        head: dict[str, Any] = {"total_rows": first.total, "offset": offset}
        if self._space.local:
            head = dict.fromkeys(head)
        if query.update_seq:
            head["update_seq"] = token_at(self._db, self._viewer, token_of_seqs(first.seqs), self._began)
        return head

    async def _rows(self) -> AsyncIterator[Rows]:
        page: Page | None = self._first
        while page is not None:
            if self._reread:
                rows = [(row, Want(key.decode())) for key, row in page.rows]
                async for pieces in self._reads.with_documents(
                    self._request, self._db, rows, self._query.style
                ):
                    yield pieces
            else:
                yield [row for _, row in page.rows]
            page = await anext(self._pages, None)
        query = self._query
        keys = (query.keys or [])[:: -1 if query.descending else 1][query.skip :][: query.limit]
        async for start in in_slices(range(0, len(keys), PAGE_ROWS)):
            async for each in self._rows_by_key(keys[start : start + PAGE_ROWS]):
                yield each

    async def _rows_by_key(self, keys: list[Any]) -> AsyncIterator[Rows]:
        query, within = self._query, self._within
        if within in (DESIGN, LOCAL):
            keys = [key for key in keys if isinstance(key, str) and key.startswith(within)]

        def listed(key: object) -> bool:
            return (
                isinstance(key, str)
                and key.startswith(within)
                and (within == LOCAL or not key.startswith(LOCAL))
            )

        wants = [Want(key, bare=not query.include_docs) for key in keys if listed(key)]
        async with aclosing(self._reads.read_many(self._request, self._db, wants)) as docs:
            for key in keys:
                doc = await anext(docs) if listed(key) else None
                if doc is None or not doc.tree.leaves or (doc.is_local and not doc.live):
                    yield [encode({"key": key, "error": "not_found"})]
                elif not (query.include_docs and doc.live):
                    yield [row_of(doc, b"null" if query.include_docs else None)]
                else:
                    yield self._with_document(doc)

    async def _with_document(self, doc: Document) -> AsyncIterator[bytes]:
        yield row_of(doc, b"")[:-1]
        async for piece in self._reads.as_json(self._request, self._db, doc, doc.winner, self._query.style):
            yield piece
        yield b"}"


class ListingRoutes:
    def __init__(self, env: Environment, lister: Lister, reads: DocumentReads) -> None:
        self._env = env
        self._lister = lister
        self._reads = reads

    def routes(self) -> list[Route]:
        return [
            Route("GET", "/{db}/_conflicts", self.list_conflicts, Access.MEMBER),
            Route(
                "GET POST",
                "/{db}/_partition/{partition}/_all_docs",
                partial(self.list_documents, _Space()),
                Access.MEMBER,
            ),
            *(
                Route("GET POST", "/{db}/" + name, partial(self.list_documents, each), Access.MEMBER)
                for name, each in _SPACES.items()
            ),
            *(
                Route("POST", f"/{{db}}/{name}/queries", partial(self.run_queries, each), Access.MEMBER)
                for name, each in _SPACES.items()
            ),
        ]

    def all_documents(self, request: Request, db: Database, query: RowQuery) -> RowsAnswer:
        return ListingAnswer(
            self._lister, self._reads, request, db, _Space(), _check(request, db, query), self._env.now()
        )

    async def list_documents(self, space: _Space, request: Request) -> AnyResponse:
        db = request.db
        return await streamed(
            self._answer(request, db, space, _check(request, db, await row_query_of(request)))
        )

    async def list_conflicts(self, request: Request) -> AnyResponse:
        db = request.db
        query = _check(request, db, await row_query_of(request))
        if query.keys is not None:
            raise QueryParseError("`keys` is not supported here: read those documents with `conflicts=true`.")
        return await streamed(self._answer(request, db, _CONFLICTS, query))

    async def run_queries(self, space: _Space, request: Request) -> AnyResponse:
        db = request.db
        queries = [_check(request, db, query) async for query in in_slices(await row_queries_of(request))]
        return await streamed(results_of(queries, partial(self._answer, request, db, space)))

    def _answer(self, request: Request, db: Database, space: _Space, query: RowQuery) -> AsyncIterator[bytes]:
        return begun_json(
            ListingAnswer(self._lister, self._reads, request, db, space, query, self._env.now())
        )
