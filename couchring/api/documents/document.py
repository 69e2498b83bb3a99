"""One document: `/{db}/{id}`, and `POST /{db}`."""

import re
from collections.abc import AsyncIterator
from hashlib import md5

from couchring.api.documents import multipart
from couchring.api.documents.multipart import MultipartDocuments
from couchring.api.documents.reading import (
    DocumentReads,
    OpenRevs,
    Style,
    choose,
    style_of,
)
from couchring.api.documents.writing import (
    DocumentWrites,
    answer_write,
    checked_id,
    etag_of,
    stated_rev,
    validates,
)
from couchring.api.request import Request
from couchring.api.route import Route
from couchring.auth.access import Access
from couchring.config.core import MAX_DOCUMENT_SIZE
from couchring.documents import json
from couchring.documents.drafts import Draft
from couchring.documents.edits import seal
from couchring.documents.model import LOCAL, Document, Revision
from couchring.documents.render import render
from couchring.documents.revisions import parse_rev, parse_revs
from couchring.documents.tree import leaves_under
from couchring.errors import BadRequest, NotFound
from couchring.http.request import parse_query, unescape
from couchring.http.responses import AnyResponse, Response, Stream, json_response, not_modified, streamed
from couchring.partition.shardmap import Database
from couchring.quorum.attachments import Attachments
from couchring.quorum.batches import Batches
from couchring.quorum.reader import Want
from couchring.quorum.writer import Writer
from couchring.runtime.budget import SMALL_BYTES

PATTERNS = ("/{db}/{id}", "/{db}/_design/{design}", "/{db}/_local/{local}")


class DocumentRoutes:
    def __init__(
        self,
        writer: Writer,
        batches: Batches,
        attachments: Attachments,
        multipart: MultipartDocuments,
        reads: DocumentReads,
        writes: DocumentWrites,
    ) -> None:
        self._writer = writer
        self._batches = batches
        self._attachments = attachments
        self._multipart = multipart
        self._reads = reads
        self._writes = writes

    def routes(self) -> list[Route]:
        return [Route("POST", "/{db}", self.post_document, Access.MEMBER)] + [
            Route(method, pattern, handler, Access.MEMBER)
            for pattern in PATTERNS
            for method, handler in (
                ("GET", self.get_document),
                ("PUT", self.put_document),
                ("DELETE", self.delete_document),
                ("COPY", self.copy_document),
            )
        ]

    async def get_document(self, request: Request) -> AnyResponse:
        db, style, query = request.db, style_of(request), request.query
        if "open_revs" in query:
            revs = None if query["open_revs"] == "all" else parse_revs(request.json_parameter("open_revs"))
            if revs != []:
                return await self._get_open_revs(request, db, style, revs)
        rev = parse_rev(query["rev"]) if "rev" in query else None
        latest = rev is not None and request.says("latest")
        found = await self._reads.read(
            request, db, Want(request.doc_id, [rev] if rev else [], latest, style.extras.revs_info)
        )
        if latest and found.doc is not None and rev in found.doc.tree.parents:
            rev = leaves_under(found.doc.tree, [rev or ""])[0][0]
        doc, revision = choose(found.doc, rev, request.says("deleted"))
        headers = []
        if etag := _etag(doc, revision, style):
            if request.has_etag(etag):
                return not_modified(etag)
            headers.append((b"etag", etag))
        if not (style.attachments and revision.attachments):
            return Response(render(doc, revision, style.extras) + b"\n", 200, headers)
        if request.accepts("multipart/related"):
            related = self._multipart.related(db, doc, revision, style)
            if related.following:
                headers.append((b"content-length", b"%d" % related.length))
                return Stream(related.pieces(), 200, headers, related.content_type)
        return await streamed(self._reads.as_json(request, db, doc, revision, style), 200, headers)

    async def put_document(self, request: Request) -> AnyResponse:
        db = request.db
        doc_id = checked_id(request, db, request.doc_id)
        if request.media_type != "multipart/related":
            return await self._put(
                request, db, self._writes.draft_of(request, db, await request.document(), doc_id)
            )
        with self._attachments.pinned() as pins:
            draft = await self._multipart.read_related(request, db, pins)
            draft.id = doc_id
            return await self._put(request, db, draft)

    async def post_document(self, request: Request) -> AnyResponse:
        db = request.db
        request.require_json()
        value = await request.document()
        named = isinstance(value, dict) and "_id" in value
        draft = self._writes.draft_of(request, db, value)
        if not named:
            draft.path = []
        return await self._store(request, db, draft, 201, False)

    async def delete_document(self, request: Request) -> AnyResponse:
        db, rev = request.db, stated_rev(request)
        await self._reads.open_revision(request, db, request.doc_id, None)
        return await self._store(
            request, db, Draft(request.doc_id, {}, [rev] if rev else [], deleted=True), 200, False
        )

    async def copy_document(self, request: Request) -> AnyResponse:
        db, destination = request.db, request.headers.get(b"destination")
        if not destination:
            raise BadRequest("Destination header is mandatory for COPY.")
        if re.match(rb"https?://", destination):
            raise BadRequest("Destination URL must be relative.")
        name, _, query = destination.partition(b"?")
        target, target_rev = checked_id(request, db, unescape(name)), parse_query(query).get("rev")
        path = [parse_rev(target_rev)] if target_rev is not None else []
        doc, revision = await self._reads.open_revision(request, db, request.doc_id, stated_rev(request))
        attachments = [] if target.startswith(LOCAL) else list(revision.attachments)
        draft = Draft(target, request.parse_stored(revision.body), path, revision.deleted, attachments)
        with self._attachments.pinned() as pins:
            await self._attachments.hold(db, doc.id, attachments, pins)
            return await self._writes.save(
                request, db, draft, 201, [(b"location", request.url(db.name, target))]
            )

    async def _get_open_revs(
        self, request: Request, db: Database, style: Style, revs: list[str] | None
    ) -> AnyResponse:
        want = Want(request.doc_id, revs or [], True, style.extras.revs_info, first_leaves=True)
        first = (await self._reads.read(request, db, want)).doc
        found = OpenRevs(first).find(revs, request.says("latest"))
        if revs is None and not found:
            raise NotFound("missing")
        request.work.hold(first.weight if first else 0)
        results = self._reads.completed(request, db, first, found, want.history)

        async def as_array() -> AsyncIterator[bytes]:
            yield b"["
            comma = b""
            async for doc, result in results:
                yield comma
                comma = b","
                if isinstance(result, str) or doc is None:
                    yield json.encode({"missing": result})
                    continue
                yield b'{"ok":'
                async for piece in self._reads.as_json(request, db, doc, result, style):
                    yield piece
                yield b"}"
            yield b"]\n"

        async def as_parts(boundary: bytes) -> AsyncIterator[bytes]:
            async for doc, result in results:
                if isinstance(result, str) or doc is None:
                    yield multipart.json_part(boundary, json.encode({"missing": result}), error=True)
                    continue
                related = self._multipart.related(db, doc, result, Style(style.extras, True, style.since))
                async for piece in related.as_part(boundary):
                    yield piece
            yield b"--%b--" % boundary

        if not request.accepts("multipart/mixed"):
            return await streamed(as_array())
        boundary = self._multipart.new_boundary()
        return await streamed(as_parts(boundary), content_type=b'multipart/mixed; boundary="%b"' % boundary)

    async def _put(self, request: Request, db: Database, draft: Draft) -> Response:
        rev = stated_rev(request, draft.path[0] if draft.path else None)
        if rev is not None and not draft.path:
            draft.path = [rev]
        return await self._store(
            request, db, draft, 200 if draft.deleted else 201, request.says("new_edits", "false")
        )

    async def _store(
        self, request: Request, db: Database, draft: Draft, status: int, replicated: bool
    ) -> Response:
        quorum, validate = request.quorum("w"), validates(request, replicated)
        if request.query.get("batch") == "ok" and not draft.attachments:
            await seal(draft, replicated, request.config[MAX_DOCUMENT_SIZE])
            await self._batches.add(
                self._writer.write(db, [draft], request.user, quorum, replicated, validate),
                # Its memory counts only for as long as its request lasts.
                wait=request.work.held > SMALL_BYTES,
            )
            return json_response({"ok": True, "id": draft.id}, 202)
        written = await self._writer.write(db, [draft], request.user, quorum, replicated, validate)
        return answer_write(draft, written, status, [(b"location", request.url(db.name, draft.id))])


def _etag(doc: Document, revision: Revision, style: Style) -> bytes | None:
    if doc.is_local:
        # Its revision id says nothing about its content.
        return etag_of(md5(render(doc), usedforsecurity=False).hexdigest())
    extras = style.extras
    shows_conflicts = (extras.conflicts or extras.deleted_conflicts) and len(doc.tree.leaves) > 1
    return None if extras.revs_info or extras.local_seq or shows_conflicts else etag_of(revision.rev)
