"""Documents with their attachments as MIME parts, in both directions, streamed."""

import re
from collections import OrderedDict
from collections.abc import AsyncIterator
from urllib.parse import quote

from msgspec.structs import replace

from couchring.api.documents.reading import Style
from couchring.api.request import Request
from couchring.config.core import MAX_DOCUMENT_ID_LENGTH, MAX_DOCUMENT_SIZE, MAX_JSON_REQUEST_SIZE
from couchring.documents.counting import parse_document
from couchring.documents.drafts import CONTROL, Draft, Upload, parse_draft
from couchring.documents.model import Attachment, Document, Revision
from couchring.documents.multipart import Part, read_parts
from couchring.documents.render import describe, render
from couchring.errors import BadRequest, TooLarge
from couchring.partition.shardmap import Database
from couchring.quorum.attachments import Attachments
from couchring.runtime.environment import Environment
from couchring.storage.blobs import Pins

_FILENAME = re.compile(r'filename="([^"]*)"')
_UNSAFE = re.compile(r'[\x00-\x1f\x7f"]')


def header_text(text: str) -> bytes:
    """A user's text made fit for a header or a quoted parameter."""
    return _UNSAFE.sub(lambda match: quote(match[0]), text).encode()


def type_header(attachment: Attachment) -> bytes:
    """The stored type may be any text. Unlike `header_text`, this keeps the quotes of its parameters."""
    return CONTROL.sub(lambda match: quote(match[0]), attachment.content_type.strip()).encode()


class Related:
    """One revision as `multipart/related`: its JSON, then each attachment that follows."""

    def __init__(
        self,
        attachments: Attachments,
        boundary: bytes,
        db: Database,
        doc: Document,
        revision: Revision,
        style: Style,
    ) -> None:
        self._attachments, self._db, self._doc_id = attachments, db, doc.id
        self.following = style.with_data(doc, revision)
        following = {each.name for each in self.following}
        members = {
            each.name: describe(each, True) | {"follows" if each.name in following else "stub": True}
            for each in revision.attachments
        }
        self.json = render(doc, revision, style.extras, members)
        self._boundary = boundary
        self.content_type = b'multipart/related; boundary="%b"' % self._boundary

    @property
    def length(self) -> int:
        parts = sum(len(self._head(each)) + each.stored_length for each in self.following)
        return len(self._start()) + parts + len(self._end())

    async def pieces(self) -> AsyncIterator[bytes]:
        yield self._start()
        for attachment in self.following:
            yield self._head(attachment)
            async for piece in self._attachments.stored(self._db, self._doc_id, attachment):
                yield piece
        yield self._end()

    async def as_part(self, boundary: bytes, headers: bytes = b"") -> AsyncIterator[bytes]:
        """Inside a `multipart/mixed`, where a revision with nothing to follow is plain JSON."""
        if not self.following:
            yield json_part(boundary, self.json)
            return
        yield b"--%b\r\n%bContent-Type: %b\r\n\r\n" % (boundary, headers, self.content_type)
        async for piece in self.pieces():
            yield piece
        yield b"\r\n"

    def _start(self) -> bytes:
        return b"--%b\r\nContent-Type: application/json\r\n\r\n%b" % (self._boundary, self.json)

    def _head(self, attachment: Attachment) -> bytes:
        lines = [
            b"\r\n--" + self._boundary,
            b'Content-Disposition: attachment; filename="%b"' % header_text(attachment.name),
            b"Content-Type: " + type_header(attachment),
            b"Content-Length: %d" % attachment.stored_length,
            *([b"Content-Encoding: gzip"] if attachment.gzipped else []),
        ]
        return b"\r\n".join(lines) + b"\r\n\r\n"

    def _end(self) -> bytes:
        return b"\r\n--%b--" % self._boundary


class MultipartDocuments:
    def __init__(self, env: Environment, attachments: Attachments) -> None:
        self._env = env
        self._attachments = attachments

    def related(self, db: Database, doc: Document, revision: Revision, style: Style) -> Related:
        return Related(self._attachments, self.new_boundary(), db, doc, revision, style)

    def new_boundary(self) -> bytes:
        return self._env.random.randbytes(16).hex().encode()

    async def read_related(self, request: Request, db: Database, pins: Pins) -> Draft:
        """A document whose attachments follow it. They are stored as they arrive."""
        parts = read_parts(request.stream(), request.header(b"content-type") or "")
        first = await anext(parts, None)
        if first is None:
            raise BadRequest("The multipart body has no document.")
        draft = parse_draft(
            await parse_document(await whole(request, first), request.config[MAX_DOCUMENT_SIZE]),
            request.config[MAX_DOCUMENT_ID_LENGTH],
        )
        # Taking the first of a plain dict gets slower with each one taken.
        awaited = OrderedDict(
            (draft.attachments[each.index].name, each) for each in draft.uploads if each.data is None
        )
        async for part in parts:
            if not awaited:
                raise BadRequest(
                    "The multipart body has more parts than the document has attachments that follow."
                )
            named = _FILENAME.search(part.headers.get("content-disposition", ""))
            upload = awaited.pop(named[1] if named and named[1] in awaited else next(iter(awaited)))
            await self._store(request, db, draft, upload, part, pins)
        return draft

    async def _store(
        self, request: Request, db: Database, draft: Draft, upload: Upload, part: Part, pins: Pins
    ) -> None:
        attachment = draft.attachments[upload.index]
        gzipped = upload.gzipped or part.headers.get("content-encoding") == "gzip"
        stored = await self._attachments.store(db, attachment, part.body, gzipped, pins)
        if upload.length not in (None, stored.length) and not gzipped:
            raise BadRequest(
                f"Attachment '{attachment.name}' has {stored.length} bytes, not the {upload.length} stated."
            )
        draft.attachments[upload.index] = replace(stored, revpos=attachment.revpos)


def json_part(boundary: bytes, text: bytes, error: bool = False) -> bytes:
    kind = b'application/json; error="true"' if error else b"application/json"
    return b"--%b\r\nContent-Type: %b\r\n\r\n%b\r\n" % (boundary, kind, text)


async def whole(request: Request, part: Part) -> bytes:
    data = bytearray()
    async for piece in part.body:
        request.work.hold(len(piece))
        data += piece
        if len(data) > request.config[MAX_JSON_REQUEST_SIZE]:
            raise TooLarge("the request entity is too large")
    return bytes(data)
