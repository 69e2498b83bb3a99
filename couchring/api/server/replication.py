"""`/_replicate` and `/_scheduler`."""

from collections.abc import AsyncIterator

from couchring.api.databases.listings import id_range
from couchring.api.databases.row_query import parse_row_query
from couchring.api.databases.rows import ROW_END
from couchring.api.request import Request
from couchring.api.route import Route
from couchring.auth.access import Access
from couchring.cluster.catalog import Catalog
from couchring.config.core import MAX_DOCUMENT_SIZE
from couchring.documents import json
from couchring.errors import BadRequest, NotFound, QueryParseError
from couchring.http.responses import AnyResponse, json_response, streamed
from couchring.partition.shardmap import Database
from couchring.replicator import rules
from couchring.replicator.service import Replicator
from couchring.replicator.spec import flag
from couchring.replicator.status import STATES

_DEFAULT_JOBS_LIMIT = 100
_ID_FIELDS = ("replication_id", "_local_id", "id")


class ReplicationRoutes:
    def __init__(self, catalog: Catalog, replicator: Replicator) -> None:
        self._catalog = catalog
        self._replicator = replicator

    def routes(self) -> list[Route]:
        return [
            Route("POST", "/_replicate", self.replicate, Access.USER),
            Route("GET", "/_scheduler/jobs", self.list_jobs, Access.SERVER_ADMIN),
            Route("GET", "/_scheduler/jobs/{job}", self.show_job, Access.SERVER_ADMIN),
            Route("GET", "/_scheduler/docs", self.show_documents, Access.SERVER_ADMIN),
            Route("GET", "/_scheduler/docs/{*path}", self.show_documents, Access.SERVER_ADMIN),
        ]

    async def replicate(self, request: Request) -> AnyResponse:
        request.require_json()
        await request.body(request.config[MAX_DOCUMENT_SIZE])
        fields, jobs, user = await request.json_object(), self._replicator.requests, request.user
        names = ("authorization", "cookie")
        credentials = {name: value for name in names if (value := request.header(name.encode()))}
        if flag(fields, "cancel"):
            job_id = next((fields[name] for name in _ID_FIELDS if name in fields), None)
            if job_id is None:
                job_id = (await jobs.order(fields, credentials, user)).id
            elif not isinstance(job_id, str):
                raise BadRequest("parameter `replication_id` must be a string")
            await jobs.cancel(job_id, user)
            return json_response({"ok": True, "_local_id": job_id})
        order = await jobs.order(fields, credentials, user)
        if flag(fields, "continuous"):
            return json_response({"ok": True, "_local_id": await jobs.start_continuous(order, user)}, 202)
        return json_response({"ok": True} | await jobs.run_once(order, user))

    async def list_jobs(self, request: Request) -> AnyResponse:
        skip, limit = request.number("skip") or 0, request.number("limit")
        jobs = await self._replicator.jobs()
        shown = jobs[skip:][: _DEFAULT_JOBS_LIMIT if limit is None else limit]
        return json_response({"total_rows": len(jobs), "offset": min(skip, len(jobs)), "jobs": shown})

    async def show_job(self, request: Request) -> AnyResponse:
        # The + in an id is a space by the time that the path is read.
        jobs = await self._replicator.jobs(request.params["job"].replace(" ", "+"))
        if not jobs:
            raise NotFound("missing")
        return json_response(jobs[0])

    async def show_documents(self, request: Request) -> AnyResponse:
        """The slashes in a database's name need no escaping, as no document can be called `_replicator`."""
        path = request.path[2:] or ["_replicator"]
        end = next((at for at, segment in enumerate(path, 1) if rules.is_replicator_database(segment)), None)
        if end is None or len(path) > end + 1:
            raise BadRequest("Invalid path: name a replicator database, and after it one document or none.")
        db = self._catalog.database("/".join(path[:end]))
        if len(path) > end:
            return json_response(await self._replicator.document(db, path[end]))
        return await streamed(self._document_rows(request, db))

    async def _document_rows(self, request: Request, db: Database) -> AsyncIterator[bytes]:
        replicator, query = self._replicator, parse_row_query(request)
        states = request.query.get("states", "").lower().replace(",", " ").split() or STATES
        if not set(states) <= set(STATES):
            raise QueryParseError("`states` must be one or more of " + ", ".join(STATES))
        total = await replicator.count_documents(db)
        yield b'{"total_rows":%d,"offset":%d,"docs":[\r\n' % (total, min(query.skip, total))
        place = -query.skip
        async for row in replicator.documents(db, *id_range(query), query.descending):
            if query.limit is not None and place >= query.limit:
                break
            if row["state"] in states:
                if place >= 0:
                    yield (ROW_END if place else b"") + json.encode(row)
                place += 1
        yield b"\r\n]}\n"
