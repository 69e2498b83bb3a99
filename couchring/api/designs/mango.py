"""`_find`, `_aggregate`, `_explain` and `_index`."""

from collections.abc import AsyncIterator
from typing import Any

from msgspec.structs import replace

from couchring.api.documents.reading import DocumentReads
from couchring.api.request import Request
from couchring.api.route import Route
from couchring.auth.access import Access, viewer_of
from couchring.config.mango import DEFAULT_LIMIT, MAX_REQUEST_BYTES
from couchring.documents.drafts import check_partition
from couchring.documents.json import encode
from couchring.errors import BadRequest, CouchError, Forbidden, MethodNotAllowed, NotFound, Unavailable
from couchring.http.responses import AnyResponse, error_response, json_response, ok, streamed
from couchring.mango import options
from couchring.mango.aggregates.request import parse_aggregate
from couchring.mango.editing import parse_new_index
from couchring.mango.index import ALL_DOCS
from couchring.mango.refusal import refuse
from couchring.mango.request import Find, parse_find
from couchring.query.aggregate import Aggregator
from couchring.query.find import Mango, Search
from couchring.runtime.slices import in_slices


async def _body(request: Request) -> dict[str, Any]:
    request.require_json()
    await request.body(MAX_REQUEST_BYTES)
    return await request.json_object()


async def _scoped_body(request: Request) -> dict[str, Any]:
    if "partition" in request.params:
        check_partition(request.params["partition"])
        if not request.db.partitioned:
            raise BadRequest("database is not partitioned")
    body = await _body(request)
    for source in (request.params, request.query):
        if "partition" in source and body.setdefault("partition", source["partition"]) != source["partition"]:
            raise BadRequest("Conflicting value for `partition` in the path, the query string or the body")
    return body


def _for_user(request: Request, find: Find) -> Find:
    viewer = viewer_of(request.db, request.user)
    return find if viewer is None else replace(find, viewer=viewer)


async def _query(request: Request) -> Find:
    return parse_find(await _scoped_body(request), request.config[DEFAULT_LIMIT])


async def _answer(search: Search) -> AsyncIterator[bytes]:
    yield b'{"docs":['
    separator = b"\r\n"
    async for batch in search.batches():
        yield separator + b",\r\n".join(batch)
        separator = b",\r\n"
    yield b"\r\n],\r\n" + encode(search.trailer())[1:] + b"\n"


class MangoRoutes:
    def __init__(self, mango: Mango, aggregator: Aggregator, reads: DocumentReads) -> None:
        self._mango = mango
        self._aggregator = aggregator
        self._reads = reads

    def routes(self) -> list[Route]:
        return [
            Route("POST", "/{db}/_find", self.find, Access.MEMBER),
            Route("POST", "/{db}/_explain", self.explain, Access.MEMBER),
            Route("POST", "/{db}/_partition/{partition}/_find", self.find, Access.MEMBER),
            Route("POST", "/{db}/_partition/{partition}/_explain", self.explain, Access.MEMBER),
            Route("POST", "/{db}/_aggregate", self.aggregate, Access.MEMBER),
            Route("POST", "/{db}/_partition/{partition}/_aggregate", self.aggregate, Access.MEMBER),
            Route("GET", "/{db}/_index", self.list_indexes, Access.MEMBER),
            # A member may ask for an index that exists. Only an admin may write the design document.
            Route("POST", "/{db}/_index", self.create_index, Access.MEMBER),
            Route("POST", "/{db}/_index/_bulk_delete", self.delete_indexes, Access.MEMBER),
            Route("*", "/{db}/_index/{*index}", self.one_index, Access.MEMBER),
        ]

    async def find(self, request: Request) -> AnyResponse:
        self._refuse_if_guarded(request)
        query = _for_user(request, await _query(request))
        return await streamed(_answer(await self._mango.find(request.db, query)))

    async def aggregate(self, request: Request) -> AnyResponse:
        self._refuse_if_guarded(request)
        query = parse_aggregate(await _scoped_body(request))
        query = replace(query, find=_for_user(request, query.find))
        return json_response(await self._aggregator.aggregate(request.db, query))

    def _refuse_if_guarded(self, request: Request) -> None:
        if self._reads.guard_of(request, request.db):
            # Selectors run on the shards, where nothing is hidden from them.
            raise Forbidden("Only administrators can query this database.")

    async def explain(self, request: Request) -> AnyResponse:
        query = await _query(request)
        return json_response(await self._mango.explain(request.db, query))

    async def list_indexes(self, request: Request) -> AnyResponse:
        indexes = [ALL_DOCS, *await self._mango.indexes.located(request.db)]
        # CouchDB answers a negative skip with a 500, and its tests take no other error.
        skip = 0 if request.query.get("skip", "").startswith("-") else request.number("skip")
        shown = [index.to_json() for index in indexes[skip:][: request.number("limit")]]
        return json_response({"total_rows": len(indexes), "indexes": shown})

    async def create_index(self, request: Request) -> AnyResponse:
        new = parse_new_index(await _body(request))
        quorum = request.quorum("w", new.w)
        created = await self._mango.indexes.create(request.db, new, request.user, quorum)
        return json_response(
            {"result": "created" if created else "exists", "id": new.design_id, "name": new.name}
        )

    async def one_index(self, request: Request) -> AnyResponse:
        """`_design/` before the design document's name is optional, and its slash may be escaped or not."""
        path = request.path[2:]
        if len(path) == 4 and path[0] == "_design":
            path = path[1:]
        if len(path) != 3:
            raise NotFound("missing")
        if request.method != "DELETE":
            return error_response(MethodNotAllowed("Only DELETE allowed"), [(b"allow", b"DELETE")])
        design, kind, name = path
        indexes = self._mango.indexes
        await indexes.delete(
            request.db, options.design_id(design), (kind, name), request.user, request.quorum("w")
        )
        return ok()

    async def delete_indexes(self, request: Request) -> AnyResponse:
        body = await _body(request)
        options.check_keys(body, "docids", ("w",))
        names = body["docids"]
        if type(names) is not list or any(type(name) is not str for name in names):
            raise refuse(
                "invalid_bulk_docs", "Bulk Delete requires an array of non-null docids. Docids:", names
            )
        quorum = request.quorum("w", options.positive(body, "w", 1) if "w" in body else None)
        success, fail = [], []
        async for design_id in in_slices(map(options.design_id, names)):
            try:
                await self._mango.indexes.delete(request.db, design_id, None, request.user, quorum)
            except Unavailable:
                raise
            except CouchError as error:
                fail.append({"id": design_id, "error": error.error})
            else:
                success.append({"id": design_id, "ok": True})
        # Last first, as in CouchDB.
        return json_response({"success": success[::-1], "fail": fail[::-1]})
