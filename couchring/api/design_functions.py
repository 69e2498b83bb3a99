"""What the routes that run design functions share: finding one, its request object, and its response."""

from typing import Any

from couchring.api.databases import describe
from couchring.api.reading import open_revision
from couchring.api.request import Request
from couchring.api.responses import Response
from couchring.config import javascript as settings
from couchring.documents.model import DESIGN
from couchring.errors import NotFound, Unavailable
from couchring.partition.shardmap import Database
from couchring.quorum.designs import Design
from couchring.views.javascript.documents import user_context
from couchring.views.javascript.request import Incoming, request_object
from couchring.views.javascript.response import Rendered

REQUESTED_PATH = "requested_path"
"""In the scope of a request that has been rewritten."""


async def open_design(request: Request, db: Database, name: str, *member: str) -> Design:
    """`_design/{name}`, if it has that member. As in CouchDB, the user need not be able to read it."""
    design = (await request.services.coordinator.designs.get(db)).get(DESIGN + name)
    if design is None:
        # This tells a deleted document from a missing one.
        await open_revision(request, db, DESIGN + name, None)
        raise NotFound("missing")
    value: Any = design.fields
    for key in member:
        if not isinstance(value, dict) or key not in value:
            raise NotFound(f"missing json key: {key}")
        value = value[key]
    return design


async def basic_request_object(request: Request, db: Database, *, lossy: bool = False) -> dict[str, Any]:
    scope = request.scope
    raw_path = scope["raw_path"] + (b"?" + scope["query_string"] if scope["query_string"] else b"")
    incoming = Incoming(
        method=request.method,
        path=request.path,
        requested_path=scope.get(REQUESTED_PATH, request.path),
        raw_path=raw_path.decode(errors="replace"),
        query=list(request.query.items()),
        headers=scope["headers"],
        body=await request.body(settings.MAX_BODY_BYTES),
        lossy=lossy,
        peer=scope["client"][0] if scope["client"] else "",
    )
    scrub = request.services.site.config[settings.SCRUB_REQUEST]
    return request_object(incoming, user_context(db.name, request.user), db.security, scrub=scrub)


async def full_request_object(request: Request, db: Database, doc_id: str | None = None) -> dict[str, Any]:
    basic = await basic_request_object(request, db)
    try:
        info = await describe(request, db)
    except Unavailable:
        # Few functions read this, and the shard that has their document may well be up.
        info = {"db_name": db.name}
    return {"info": info, "uuid": request.services.coordinator.ids.new(), "id": doc_id, **basic}


def policy_of(request: Request) -> str | None:
    config = request.services.site.config
    return config[settings.CSP_VALUE] if config[settings.CSP_ENABLE] else None


def respond(rendered: Rendered) -> Response:
    response = Response(rendered.body, rendered.status)
    length = [(b"content-length", b"%d" % len(rendered.body))] if rendered.may_have_body else []
    response.raw_headers = rendered.headers + length
    return response
