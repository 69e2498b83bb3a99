"""Querying views, and looking after their indexes."""

from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from hashlib import blake2b
from itertools import compress
from typing import Any

from msgspec import msgpack

from couchring.api.databases.row_query import RowQuery, parse_row_query, results_of, row_queries_of
from couchring.api.databases.rows import CLOSING, ROW_END, Rows, RowsAnswer
from couchring.api.documents.reading import (
    DocumentReads,
)
from couchring.api.request import Request
from couchring.api.route import Route
from couchring.auth.access import Access
from couchring.cluster.pages import Page, payload_of
from couchring.documents.json import encode
from couchring.documents.model import DESIGN, LOCAL
from couchring.errors import BadRequest, CouchError, NotFound
from couchring.feeds.tokens import token_of_seqs
from couchring.http.responses import AnyResponse, Response, json_response, not_modified, ok, streamed
from couchring.partition.shardmap import Database
from couchring.query.views import Views
from couchring.quorum.reader import Want
from couchring.runtime.budget import SMALL_BYTES
from couchring.runtime.slices import in_slices
from couchring.views.design import ViewGroup
from couchring.views.lead import LINKED, decode_source

_NO_DOCUMENT = Want(DESIGN)
"""No document can have this id."""


@dataclass(slots=True)
class ViewAnswer(RowsAnswer):
    reads: DocumentReads
    request: Request
    db: Database
    design: ViewGroup
    name: str
    query: RowQuery
    reread: bool
    """The coordinator reads every row's document, not just the linked ones."""
    pages: AsyncIterator[Page]
    first: Page = field(init=False)

    async def begin(self) -> None:
        self.first = await anext(self.pages)

    def head(self) -> dict[str, Any]:
        query, first = self.query, self.first
        head: dict[str, Any] = {}
        if query.sorted and not query.reduces(self.design.definition.views[self.design.views[self.name]]):
            head = {"total_rows": first.total, "offset": min(first.offset + query.skip, first.total)}
        return head | {"update_seq": token_of_seqs(first.seqs)} if query.update_seq else head

    def etag(self) -> bytes | None:
        """None if the rows' documents can change while the indexes that were read stay as they are."""
        query, design = self.query, self.design
        if query.include_docs and (self.reread or query.update != "true" or query.partition is not None):
            return None
        state = design.definition.signature, design.views[self.name], encode(query), self.first.seqs
        return b'"%b"' % blake2b(msgpack.encode(state), digest_size=16).hexdigest().encode()

    async def short_json(self) -> bytes | None:
        """All of `json`, if the first page is small and the last. That spares most queries a stream."""
        query, rows = self.query, self.first.rows
        is_last = query.keys is None and (self.first.resume is None or len(rows) == query.limit)
        if (
            not is_last
            or query.include_docs
            or sum(map(len, payloads := list(map(payload_of, rows)))) > SMALL_BYTES
        ):
            return None
        # This lets the scan end, and give back what it holds.
        await anext(self.pages, None)
        return self._opening() + ROW_END.join(payloads) + CLOSING

    async def _rows(self) -> AsyncIterator[Rows]:
        page: Page | None = self.first
        while page is not None:
            rows = list(map(payload_of, page.rows))
            if self._lack_documents(rows):
                async for pieces in self._with_documents(rows):
                    yield pieces
            else:
                yield rows
            page = await anext(self.pages, None)

    def _lack_documents(self, rows: list[bytes]) -> bool:
        return self.query.include_docs and (self.reread or any(row.startswith(LINKED) for row in rows))

    async def _with_documents(self, rows: list[bytes]) -> AsyncIterator[AsyncIterator[bytes]]:
        lacking = [self.reread or row.startswith(LINKED) for row in rows]
        bare = [row.removeprefix(LINKED) for row in compress(rows, lacking)]
        wants = [(row, _document_of(row)) for row in bare]
        completed = self.reads.with_documents(self.request, self.db, wants, self.query.style)
        for row, lacks in zip(rows, lacking, strict=True):
            yield await anext(completed) if lacks else _whole(row)


async def _whole(row: bytes) -> AsyncIterator[bytes]:
    yield row


def _document_of(row: bytes) -> Want:
    source = decode_source(row)
    link = source.value if isinstance(source.value, dict) else {}
    doc_id, rev = link.get("_id", source.id), link.get("_rev")
    if not isinstance(doc_id, str) or doc_id.startswith(LOCAL) or not isinstance(rev, str | None):
        return _NO_DOCUMENT
    return Want(doc_id, [] if rev is None else [rev])


class ViewRoutes:
    def __init__(self, views: Views, reads: DocumentReads) -> None:
        self._views = views
        self._reads = reads

    def routes(self) -> list[Route]:
        return [
            Route("GET POST", "/{db}/_design/{design}/_view/{view}", self.query_view, Access.MEMBER),
            Route("POST", "/{db}/_design/{design}/_view/{view}/queries", self.run_queries, Access.MEMBER),
            Route(
                "GET POST",
                "/{db}/_partition/{partition}/_design/{design}/_view/{view}",
                self.query_view,
                Access.MEMBER,
            ),
            Route(
                "POST",
                "/{db}/_partition/{partition}/_design/{design}/_view/{view}/queries",
                self.run_queries,
                Access.MEMBER,
            ),
            Route(
                "GET POST",
                "/{db}/_partition/_design/{design}/_view/{view}",
                self.without_partition,
                Access.MEMBER,
            ),
            Route("GET", "/{db}/_design/{design}/_info", self.index_info, Access.MEMBER),
            Route("POST", "/{db}/_compact/{design}", self.compact_index, Access.DB_ADMIN),
            Route("POST", "/{db}/_view_cleanup", self.clean_indexes, Access.DB_ADMIN),
            Route("*", "/{db}/_temp_view", self.temporary_view, Access.MEMBER),
        ]

    async def design_of(self, request: Request, db: Database, name: str) -> ViewGroup:
        """The views of `_design/{name}`, for a user who may read that document."""
        design = await self._views.design(db, DESIGN + name)
        if design is None or self._reads.guard_of(request, db):
            # This tells a deleted document from a missing one, and passes the guard.
            await self._reads.open_revision(request, db, DESIGN + name, None)
        if design is None:
            raise NotFound("missing")
        return design

    def prepare(
        self, request: Request, db: Database, design: ViewGroup, name: str, query: RowQuery
    ) -> ViewAnswer:
        if query.keys is not None and len(query.keys) == 1:
            # As in CouchDB, a single key is a range, and so can be reduced without `group`.
            query.take("key", query.keys[0])
            query.keys = None
        reread = query.include_docs and self._reads.needs_rereading(request, db, query.style)
        docs = query.style.extras if query.include_docs and not reread else None
        pages = self._views.query(db, design, name, query, docs)
        return ViewAnswer(self._reads, request, db, design, name, query, reread, pages)

    async def query_view(self, request: Request) -> AnyResponse:
        db, body = request.db, None
        if "partition" in request.params and not db.partitioned:
            raise BadRequest("database is not partitioned")
        if request.method == "POST":
            request.require_json()
            body = await request.json_object()
            if "queries" in body:
                raise BadRequest("The `queries` parameter is no longer supported at this endpoint")
        design = await self.design_of(request, db, request.params["design"])
        answer = self.prepare(request, db, design, request.params["view"], parse_row_query(request, body))
        await answer.begin()
        etag = answer.etag()
        if etag is not None and request.method != "POST" and request.has_etag(etag):
            return not_modified(etag)
        headers = [(b"etag", etag)] if etag else ()
        if short := await answer.short_json():
            return Response(short, headers=headers)
        return await streamed(answer.json(), headers=headers)

    async def run_queries(self, request: Request) -> AnyResponse:
        request.require_json()
        db, name, queries = request.db, request.params["view"], await row_queries_of(request)
        design = await self.design_of(request, db, request.params["design"])
        # All are checked before the first is answered, since an error after that could have no status.
        answers = iter([self.prepare(request, db, design, name, query) async for query in in_slices(queries)])

        async def run(_query: RowQuery) -> AsyncIterator[bytes]:
            answer = next(answers)
            await answer.begin()
            async for piece in answer.json():
                yield piece

        return await streamed(results_of(queries, run))

    async def index_info(self, request: Request) -> AnyResponse:
        db, name = request.db, request.params["design"]
        info = await self._views.info(db, await self.design_of(request, db, name))
        return json_response({"name": name, "view_index": info})

    async def compact_index(self, request: Request) -> AnyResponse:
        request.require_json()
        db = request.db
        await self._views.compact(db, await self.design_of(request, db, request.params["design"]))
        return ok(202)

    async def clean_indexes(self, request: Request) -> AnyResponse:
        request.require_json()
        await self._views.clean(request.db)
        return ok(202)

    async def without_partition(self, _request: Request) -> AnyResponse:
        raise BadRequest("Partition must not be empty", error="illegal_partition")

    async def temporary_view(self, _request: Request) -> AnyResponse:
        raise CouchError("Temporary views are not supported in CouchDB", error="gone", status=410)
