"""One attachment: `/{db}/{id}/{name}`, and a browser's form upload."""

import re
from base64 import b64encode
from collections.abc import AsyncIterator

from msgspec.structs import replace

from couchring.api.documents import multipart
from couchring.api.documents.multipart import MultipartDocuments
from couchring.api.documents.reading import DocumentReads
from couchring.api.documents.writing import (
    DocumentWrites,
    answer_write,
    checked_id,
    stated_rev,
)
from couchring.api.request import Request
from couchring.api.route import Route
from couchring.auth.access import Access
from couchring.config.core import (
    ATTACHMENT_CSP,
    ATTACHMENT_CSP_ENABLE,
    MAX_ATTACHMENT_SIZE,
    MAX_DOCUMENT_SIZE,
)
from couchring.documents.counting import parse_document
from couchring.documents.drafts import DEFAULT_CONTENT_TYPE, Draft, new_attachment
from couchring.documents.model import Attachment
from couchring.documents.multipart import read_parts
from couchring.documents.revisions import parse_rev
from couchring.errors import BadRequest, Conflict, CouchError, NotFound, TooLarge, UnsupportedMediaType
from couchring.http.responses import REVALIDATE, AnyResponse, Response, Stream, not_modified, resumed
from couchring.partition.shardmap import Database
from couchring.quorum.attachments import Attachments
from couchring.quorum.writer import Writer

MAX_RANGES = 9
"""A request for more gets the whole attachment."""

_RANGE = re.compile(r"\s*([0-9]{0,20})-([0-9]{0,20})\s*")
_FIELD = re.compile(r'\b(name|filename)="([^"]*)"')


class AttachmentRoutes:
    def __init__(
        self,
        writer: Writer,
        attachments: Attachments,
        multipart: MultipartDocuments,
        reads: DocumentReads,
        writes: DocumentWrites,
    ) -> None:
        self._writer = writer
        self._attachments = attachments
        self._multipart = multipart
        self._reads = reads
        self._writes = writes

    def routes(self) -> list[Route]:
        return [
            Route("*", "/{db}/_local", self.refuse_nameless_local, Access.MEMBER),
            Route("*", "/{db}/_local/{local}/{*name}", self.refuse_local, Access.MEMBER),
        ] + [
            Route(method, document + tail, handler, Access.MEMBER)
            for document in ("/{db}/{id}", "/{db}/_design/{design}")
            for method, tail, handler in (
                ("GET", "/{*name}", self.get_attachment),
                ("PUT", "/{*name}", self.put_attachment),
                ("DELETE", "/{*name}", self.delete_attachment),
                ("POST", "", self.post_form),
            )
        ]

    async def get_attachment(self, request: Request) -> AnyResponse:
        db, doc_id, store = request.db, request.doc_id, self._attachments
        rev = parse_rev(request.query["rev"]) if "rev" in request.query else None
        _, revision = await self._reads.open_revision(request, db, doc_id, rev)
        attachment = _named(revision.attachments, request.params["name"])
        etag = b'"%b"' % b64encode(attachment.digest)
        if request.has_etag(etag):
            return not_modified(etag)
        config, kind = request.config, multipart.type_header(attachment)
        headers = [
            (b"etag", etag),
            REVALIDATE,
            (b"accept-ranges", b"none" if attachment.gzipped else b"bytes"),
        ]
        if config[ATTACHMENT_CSP_ENABLE]:
            headers.append((b"content-security-policy", config[ATTACHMENT_CSP].encode()))
        status, length = 200, attachment.stored_length
        if attachment.gzipped and not _accepts_gzip(request):
            pieces, length = store.plain(db, doc_id, attachment), attachment.length
        elif attachment.gzipped:
            pieces = store.stored(db, doc_id, attachment)
            headers.append((b"content-encoding", b"gzip"))
        elif len(ranges := _ranges(request.header(b"range"), length)) > 1:
            return self._several_ranges(request, db, attachment, ranges, headers)
        else:
            start, stop = ranges[0] if ranges else (0, length)
            if ranges:
                status = 206
                headers.append((b"content-range", b"bytes %d-%d/%d" % (start, stop - 1, length)))
            pieces, length = store.stored(db, doc_id, attachment, start, stop), stop - start
        first = await anext(pieces, b"")
        if len(first) == length:
            async for _ in pieces:
                pass
            return Response(first, status, headers, kind)
        return Stream(resumed(first, pieces), status, [*headers, (b"content-length", b"%d" % length)], kind)

    async def put_attachment(self, request: Request) -> AnyResponse:
        db, name, store = request.db, request.params["name"], self._attachments
        attachment = new_attachment(name, request.header(b"content-type") or DEFAULT_CONTENT_TYPE)
        if int(request.headers.get(b"content-length", 0)) > request.config[MAX_ATTACHMENT_SIZE]:
            raise TooLarge(name, error="attachment_too_large")
        gzipped, draft = request.is_gzipped(), await self._draft_on(request, db, stated_rev(request))
        request.quorum("w")
        with store.pinned() as pins:
            attachment = await store.store(db, attachment, request.raw_body(), gzipped, pins)
            draft.attachments = [attachment, *(each for each in draft.attachments if each.name != name)]
            return await self._writes.save(
                request, db, draft, 201, [(b"location", request.url(db.name, draft.id, name))]
            )

    async def delete_attachment(self, request: Request) -> AnyResponse:
        db, name, rev = request.db, request.params["name"], stated_rev(request)
        if rev is None:
            _named((await self._reads.open_revision(request, db, request.doc_id, None))[1].attachments, name)
            raise Conflict
        draft = await self._draft_on(request, db, rev)
        draft.attachments.remove(_named(draft.attachments, name))
        # CouchDB never answers 202 here, so a `w` above the number of copies is taken to mean all of them.
        quorum = request.quorum("w")
        if isinstance(quorum.wanted, int) and not quorum.strict:
            quorum = replace(quorum, wanted=min(quorum.wanted, len(db.shard_of(draft.id).copies)))
        return answer_write(draft, await self._writer.write(db, [draft], request.user, quorum), 200)

    async def post_form(self, request: Request) -> AnyResponse:
        """Files in fields named `_attachments`, with the document's `_rev`, or all of it as `_doc`."""
        db, store = request.db, self._attachments
        _check_referer(request)
        if request.media_type != "multipart/form-data":
            raise UnsupportedMediaType("Content-Type must be multipart/form-data")
        fields: dict[str, bytes] = {}
        files: dict[str, Attachment] = {}
        with store.pinned() as pins:
            async for part in read_parts(request.stream(), request.header(b"content-type") or ""):
                names = dict(_FIELD.findall(part.headers.get("content-disposition", "")))
                if names.get("name") == "_attachments" and names.get("filename"):
                    attachment = new_attachment(
                        names["filename"], part.headers.get("content-type", DEFAULT_CONTENT_TYPE)
                    )
                    files[attachment.name] = await store.store(db, attachment, part.body, False, pins)
                elif names.get("name") in ("_rev", "_doc"):
                    fields[names["name"]] = await multipart.whole(request, part)
            if "_doc" in fields:
                draft = self._writes.draft_of(
                    request,
                    db,
                    await parse_document(fields["_doc"], request.config[MAX_DOCUMENT_SIZE]),
                    request.doc_id,
                )
                await store.store_inline(db, draft, pins)
            else:
                draft = await self._draft_on(
                    request, db, parse_rev(fields.get("_rev", b"").decode(errors="replace"))
                )
            draft.attachments = [
                *files.values(),
                *(each for each in draft.attachments if each.name not in files),
            ]
            return await self._writes.save(request, db, draft)

    async def refuse_nameless_local(self, _request: Request) -> AnyResponse:
        raise BadRequest("Invalid _local document id.")

    async def refuse_local(self, _request: Request) -> AnyResponse:
        raise BadRequest("_local documents do not accept attachments.")

    def _several_ranges(
        self,
        request: Request,
        db: Database,
        attachment: Attachment,
        ranges: list[tuple[int, int]],
        headers: list[tuple[bytes, bytes]],
    ) -> Stream:
        boundary, store = self._multipart.new_boundary(), self._attachments

        async def parts() -> AsyncIterator[bytes]:
            for start, stop in ranges:
                yield b"--%b\r\nContent-Type: %b\r\n" % (boundary, multipart.type_header(attachment))
                yield b"Content-Range: bytes %d-%d/%d\r\n\r\n" % (start, stop - 1, attachment.length)
                async for piece in store.stored(db, request.doc_id, attachment, start, stop):
                    yield piece
                yield b"\r\n"
            yield b"--%b--" % boundary

        return Stream(parts(), 206, headers, b'multipart/byteranges; boundary="%b"' % boundary)

    async def _draft_on(self, request: Request, db: Database, rev: str | None) -> Draft:
        """An edit of the revision that keeps its body and its attachments."""
        doc_id = checked_id(request, db, request.doc_id)
        if rev is None:
            return Draft(doc_id, {})
        try:
            _, revision = await self._reads.open_revision(request, db, doc_id, rev)
        except NotFound:
            raise CouchError("missing_rev", error="not_found", status=409) from None
        stubs = [replace(each, blob=b"") for each in revision.attachments]
        return Draft(doc_id, request.parse_stored(revision.body), [rev], False, stubs)


def _accepts_gzip(request: Request) -> bool:
    offers = (request.header(b"accept-encoding") or "").lower().replace(" ", "").split(",")
    return any(
        each.partition(";")[0] in ("gzip", "*") and not re.search(r"q=0(\.0*)?$", each) for each in offers
    )


def _ranges(header: str | None, length: int) -> list[tuple[int, int]]:
    """Each as a start and a stop. None at all means the whole, as does a header that makes no sense."""
    if header is None or not header.startswith("bytes=") or header.count(",") >= MAX_RANGES:
        return []
    ranges = []
    for text in header[6:].split(","):
        match = _RANGE.fullmatch(text)
        if match is None or match.groups() in (("", ""), ("0", "")):
            return []
        first, last = match.groups()
        start = int(first) if first else max(length - int(last), 0)
        stop = min(int(last) + 1, length) if first and last else length
        if start >= stop:
            raise CouchError(
                "Requested range not satisfiable", error="requested_range_not_satisfiable", status=416
            )
        ranges.append((start, stop))
    return ranges


def _named(attachments: tuple[Attachment, ...] | list[Attachment], name: str) -> Attachment:
    found = next((each for each in attachments if each.name == name), None)
    if found is None:
        raise NotFound("Document is missing attachment")
    return found


def _check_referer(request: Request) -> None:
    """Any site can make a browser post a form, with the user's cookie."""
    referer = request.header(b"referer")
    if referer is None:
        raise BadRequest("Referer header required.")
    if referer.partition("://")[2].partition("/")[0] != request.url().decode(errors="replace").split("/")[2]:
        raise BadRequest("Referer header must match host.")
