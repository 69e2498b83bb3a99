"""`_show` and `_update`: functions of one document."""

from hashlib import blake2b
from urllib.parse import quote

from couchring import errors
from couchring.api.design_functions import full_request_object, open_design, policy_of, respond
from couchring.api.reading import read
from couchring.api.request import Request
from couchring.api.responses import AnyResponse, error_response, not_modified
from couchring.api.router import Route
from couchring.api.writing import checked_id, draft_of, etag_of, save_many
from couchring.auth.access import Access
from couchring.config.javascript import REVS_LIMIT
from couchring.documents import json
from couchring.errors import MethodNotAllowed, NotFound
from couchring.partition.shardmap import Database
from couchring.quorum.programs import program_of
from couchring.quorum.reader import Want
from couchring.views.javascript.documents import stored_json
from couchring.views.javascript.response import render


async def show(request: Request) -> AnyResponse:
    db, name = request.db, request.params["name"]
    design = await open_design(request, db, request.params["design"], "shows", name)
    doc = await _document(request, db)
    user = request.user
    state = json.encode([design.rev, request.header(b"accept"), user.name, user.roles]) + (doc or b"")
    etag = etag_of(blake2b(state, digest_size=16).hexdigest())
    if request.method in ("GET", "HEAD") and request.has_etag(etag):
        return not_modified(etag)
    described = await full_request_object(request, db, request.params.get("id"))
    response = await request.services.js.show(program_of(db, design), name, doc, described)
    overrides = {"ETag": etag.decode(), "Vary": "Accept"}
    return respond(render(response, policy=policy_of(request), overrides=overrides))


async def update(request: Request) -> AnyResponse:
    db, name = request.db, request.params["name"]
    design = await open_design(request, db, request.params["design"], "updates", name)
    if request.method in ("GET", "HEAD"):
        refusal = MethodNotAllowed(f"Update functions do not allow {request.method}")
        return error_response(refusal, [(b"allow", b"DELETE,POST,PUT")])
    described = await full_request_object(request, db, request.params.get("id"))
    doc = await _document(request, db)
    changed, response = await request.services.js.update(program_of(db, design), name, doc, described)
    # First, so that nothing is saved for a response that cannot be sent.
    unsaved = render(response, policy=policy_of(request))
    if changed is None:
        return respond(unsaved)
    fields = json.parse(changed)
    doc_id = fields.get("_id", "") if isinstance(fields, dict) else ""
    draft = draft_of(request, db, fields, checked_id(request, db, doc_id))
    [outcome] = (await save_many(request, db, [draft], request.quorum("w"))).outcomes
    if outcome.error:
        raise errors.unpack(outcome.error)
    overrides = {"X-Couch-Update-NewRev": outcome.rev, "X-Couch-Id": quote(draft.id, safe=":")}
    status = 202 if outcome.short else 201
    return respond(render(response, policy=policy_of(request), status=status, overrides=overrides))


async def _document(request: Request, db: Database) -> bytes | None:
    if "id" not in request.params:
        return None
    doc = (await read(request, db, Want(request.params["id"]))).doc
    if doc is None or not doc.live:
        return None
    return stored_json(doc, doc.winner, request.services.site.config[REVS_LIMIT], conflicts=True)


async def _invalid_path(request: Request) -> AnyResponse:
    raise NotFound("Invalid path.", error=f"{request.path[3][1:]}_error")


ROUTES = [
    Route("*", f"/{{db}}/_design/{{design}}/{kind}{tail}", each, Access.MEMBER)
    for kind, handler in (("_show", show), ("_update", update))
    for tail, each in (("", _invalid_path), ("/{name}", handler), ("/{name}/{*id}", handler))
]
