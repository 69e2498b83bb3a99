"""What the routes that run design functions share: finding one, its request object, and its response."""

from typing import Any

from couchring.api.databases.database import DatabaseRoutes
from couchring.api.documents.reading import DocumentReads
from couchring.api.request import Request
from couchring.config import javascript as settings
from couchring.config.core import PLUS_IS_SPACE
from couchring.documents.model import DESIGN
from couchring.errors import NotFound, Unavailable
from couchring.http.request import split_path
from couchring.http.responses import Response
from couchring.javascript.documents import user_context
from couchring.javascript.request import Incoming, request_object
from couchring.javascript.response import Rendered
from couchring.partition.shardmap import Database
from couchring.query.designs import DesignCache, DesignDocument
from couchring.quorum.ids import Ids

REQUESTED_PATH = "requested_path"
"""In the scope of a request that has been rewritten."""


class DesignFunctions:
    def __init__(
        self, ids: Ids, designs: DesignCache, database_routes: DatabaseRoutes, reads: DocumentReads
    ) -> None:
        self._ids = ids
        self._designs = designs
        self._database_routes = database_routes
        self._reads = reads

    async def open_design(self, request: Request, db: Database, name: str, *member: str) -> DesignDocument:
        """`_design/{name}`, if it has that member. As in CouchDB, the user need not be able to read it."""
        design = (await self._designs.get(db)).get(DESIGN + name)
        if design is None:
            # This tells a deleted document from a missing one.
            await self._reads.open_revision(request, db, DESIGN + name, None)
            raise NotFound("missing")
        value: Any = design.fields
        for key in member:
            if not isinstance(value, dict) or key not in value:
                raise NotFound(f"missing json key: {key}")
            value = value[key]
        return design

    async def full_request_object(
        self, request: Request, db: Database, doc_id: str | None = None
    ) -> dict[str, Any]:
        basic = await basic_request_object(request, db)
        try:
            info = await self._database_routes.describe(request, db)
        except Unavailable:
            # Few functions read this, and the shard that has their document may well be up.
            info = {"db_name": db.name}
        return {"info": info, "uuid": self._ids.new(), "id": doc_id, **basic}


async def basic_request_object(request: Request, db: Database, *, lossy: bool = False) -> dict[str, Any]:
    scope = request.scope
    raw_path = scope["raw_path"] + (b"?" + scope["query_string"] if scope["query_string"] else b"")
    incoming = Incoming(
        method=request.method,
        path=request.path,
        requested_path=_requested_path(request),
        raw_path=raw_path.decode(errors="replace"),
        query=list(request.query.items()),
        headers=scope["headers"],
        body=await request.body(settings.MAX_BODY_BYTES),
        lossy=lossy,
        peer=scope["client"][0] if scope["client"] else "",
    )
    scrub = request.config[settings.SCRUB_REQUEST]
    return request_object(incoming, user_context(db.name, request.user), db.security, scrub=scrub)


def _requested_path(request: Request) -> list[str]:
    """What the client asked for, before a proxy or a rewrite changed it."""
    headers = request.headers
    told = headers.get(b"x-couchdb-vhost-path", headers.get(b"x-couchdb-requested-path"))
    if told is not None:
        return split_path(told.partition(b"?")[0], request.config[PLUS_IS_SPACE])
    path: list[str] = request.scope.get(REQUESTED_PATH, request.path)
    return path


def policy_of(request: Request) -> str | None:
    config = request.config
    return config[settings.CSP_VALUE] if config[settings.CSP_ENABLE] else None


def respond(rendered: Rendered) -> Response:
    response = Response(rendered.body, rendered.status)
    length = [(b"content-length", b"%d" % len(rendered.body))] if rendered.may_have_body else []
    response.raw_headers = rendered.headers + length
    return response
