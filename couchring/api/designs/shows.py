"""`_show` and `_update`: functions of one document."""

from hashlib import blake2b
from urllib.parse import quote

from couchring import errors
from couchring.api.designs.functions import (
    DesignFunctions,
    policy_of,
    respond,
)
from couchring.api.documents.reading import DocumentReads
from couchring.api.documents.writing import DocumentWrites, checked_id, etag_of
from couchring.api.request import Request
from couchring.api.route import Route
from couchring.auth.access import Access
from couchring.config.javascript import REVS_LIMIT
from couchring.documents import json
from couchring.errors import MethodNotAllowed, NotFound
from couchring.http.responses import AnyResponse, error_response, not_modified
from couchring.javascript.documents import stored_json
from couchring.javascript.engine import JavaScript
from couchring.javascript.response import render
from couchring.partition.shardmap import Database
from couchring.query.programs import program_of
from couchring.quorum.reader import Want
from couchring.quorum.writer import Writer


class ShowRoutes:
    def __init__(
        self,
        writer: Writer,
        js: JavaScript,
        reads: DocumentReads,
        writes: DocumentWrites,
        functions: DesignFunctions,
    ) -> None:
        self._writer = writer
        self._js = js
        self._reads = reads
        self._writes = writes
        self._functions = functions

    def routes(self) -> list[Route]:
        return [
            Route("*", f"/{{db}}/_design/{{design}}/{kind}{tail}", each, Access.MEMBER)
            for kind, handler in (("_show", self.show), ("_update", self.update))
            for tail, each in (("", self._invalid_path), ("/{name}", handler), ("/{name}/{*id}", handler))
        ]

    async def show(self, request: Request) -> AnyResponse:
        db, name = request.db, request.params["name"]
        design = await self._functions.open_design(request, db, request.params["design"], "shows", name)
        doc = await self._document(request, db)
        user = request.user
        state = json.encode([design.rev, request.header(b"accept"), user.name, user.roles]) + (doc or b"")
        etag = etag_of(blake2b(state, digest_size=16).hexdigest())
        if request.method in ("GET", "HEAD") and request.has_etag(etag):
            return not_modified(etag)
        described = await self._functions.full_request_object(request, db, request.params.get("id"))
        response = await self._js.show(program_of(db, design), name, doc, described)
        overrides = {"ETag": etag.decode(), "Vary": "Accept"}
        return respond(render(response, policy=policy_of(request), overrides=overrides))

    async def update(self, request: Request) -> AnyResponse:
        db, name = request.db, request.params["name"]
        design = await self._functions.open_design(request, db, request.params["design"], "updates", name)
        if request.method in ("GET", "HEAD"):
            refusal = MethodNotAllowed(f"Update functions do not allow {request.method}")
            return error_response(refusal, [(b"allow", b"DELETE,POST,PUT")])
        described = await self._functions.full_request_object(request, db, request.params.get("id"))
        doc = await self._document(request, db)
        changed, response = await self._js.update(program_of(db, design), name, doc, described)
        # First, so that nothing is saved for a response that cannot be sent.
        unsaved = render(response, policy=policy_of(request))
        if changed is None:
            return respond(unsaved)
        fields = json.parse(changed)
        doc_id = fields.get("_id", "") if isinstance(fields, dict) else ""
        draft = self._writes.draft_of(request, db, fields, checked_id(request, db, doc_id))
        [outcome] = (await self._writer.write(db, [draft], request.user, request.quorum("w"))).outcomes
        if outcome.error:
            raise errors.unpack(outcome.error)
        overrides = {"X-Couch-Update-NewRev": outcome.rev, "X-Couch-Id": quote(draft.id, safe=":")}
        status = 202 if outcome.short else 201
        return respond(render(response, policy=policy_of(request), status=status, overrides=overrides))

    async def _document(self, request: Request, db: Database) -> bytes | None:
        if "id" not in request.params:
            return None
        doc = (await self._reads.read(request, db, Want(request.params["id"]))).doc
        if doc is None or not doc.live:
            return None
        return stored_json(doc, doc.winner, request.config[REVS_LIMIT], conflicts=True)

    async def _invalid_path(self, request: Request) -> AnyResponse:
        raise NotFound("Invalid path.", error=f"{request.path[3][1:]}_error")
