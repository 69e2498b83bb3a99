"""Requests that name many revisions: `_bulk_get`, `_revs_diff`, `_missing_revs` and `_purge`."""

from collections.abc import AsyncIterator
from contextlib import aclosing
from itertools import islice
from typing import Any

from msgspec import Raw, Struct, ValidationError
from msgspec.json import Decoder

from couchring.api.documents import multipart
from couchring.api.documents.multipart import MultipartDocuments
from couchring.api.documents.reading import (
    COPIES_HEADER,
    DocumentReads,
    OpenRevs,
    Style,
    style_of,
)
from couchring.api.documents.writing import checked_id
from couchring.api.request import Request
from couchring.api.route import Route
from couchring.auth.access import Access
from couchring.auth.guards import Guard
from couchring.config.core import MAX_PURGE_IDS, MAX_PURGE_REVS, PAGE_ROWS
from couchring.documents.json import encode, parse
from couchring.documents.model import LOCAL, Document, Revision
from couchring.documents.revisions import generation, parse_many_revs, parse_rev
from couchring.errors import BadRequest, CouchError, Forbidden
from couchring.http.responses import AnyResponse, json_response, streamed
from couchring.partition.shardmap import Database
from couchring.quorum.reader import Want
from couchring.quorum.writer import Writer
from couchring.runtime.slices import in_slices


class _Asked(Struct):
    """One entry of a `_bulk_get`."""

    id: Any
    rev: str | None = None
    style: Style = Style()
    error: dict[str, Any] | None = None

    def failure(self, rev: object) -> dict[str, Any]:
        return self.error or {"id": self.id, "rev": rev, "error": "not_found", "reason": "missing"}


_members = Decoder(dict[str, Raw]).decode
_items = Decoder(list[Raw]).decode


async def _entries_of(request: Request) -> list[Raw]:
    """Unparsed, since half a million objects would hold up the loop when they are made and when freed."""
    try:
        members = await request.json(_members)
    except ValidationError:
        raise BadRequest("Request body must be a JSON object") from None
    try:
        entries = _items(members.get("docs", b"null"))
    except ValidationError:
        raise BadRequest("Missing JSON list of 'docs'.") from None
    # Bad text is a 400 wherever it is. The first page is parsed before the answer begins in any case.
    async for start in in_slices(range(PAGE_ROWS, len(entries), PAGE_ROWS)):
        _page_of(entries, start)
    return entries


def _page_of(entries: list[Raw], start: int) -> Any:
    return parse(encode(entries[start : start + PAGE_ROWS]))


async def _parse_asked(request: Request, db: Database, entry: object, style: Style) -> _Asked:
    fields = entry if isinstance(entry, dict) else {}
    doc_id, blamed = fields.get("id"), None
    try:
        if "id" not in fields:
            raise BadRequest("document id missed" if fields else "document must be a JSON object")
        checked_id(request, db, doc_id)
        blamed = fields.get("rev")
        rev = parse_rev(blamed) if "rev" in fields else None
        blamed = fields.get("atts_since", [])
        since = await parse_many_revs(blamed) if blamed != [] else None
    except CouchError as error:
        return _Asked(
            doc_id, error={"id": doc_id, "rev": blamed, "error": error.error, "reason": error.reason}
        )
    return _Asked(doc_id, rev, Style(style.extras, True, frozenset(since)) if since else style)


class BulkRoutes:
    def __init__(self, writer: Writer, multipart: MultipartDocuments, reads: DocumentReads) -> None:
        self._writer = writer
        self._multipart = multipart
        self._reads = reads

    def routes(self) -> list[Route]:
        return [
            Route("POST", "/{db}/_bulk_get", self.bulk_get, Access.MEMBER),
            Route("POST", "/{db}/_revs_diff", self.revs_diff, Access.MEMBER),
            Route("POST", "/{db}/_missing_revs", self.missing_revs, Access.MEMBER),
            Route("POST", "/{db}/_purge", self.purge, Access.SERVER_ADMIN),
        ]

    async def bulk_get(self, request: Request) -> AnyResponse:
        db, style = request.db, style_of(request)
        request.require_json()
        results = self._bulk_results(request, db, await _entries_of(request), style)

        async def as_object() -> AsyncIterator[bytes]:
            yield b'{"results":['
            comma = b""
            async for asked, found in results:
                yield b'%b{"id":%b,"docs":[' % (comma, encode(asked.id))
                between = b""
                async for doc, one in found:
                    yield between
                    between = b","
                    if isinstance(one, str) or doc is None:
                        yield encode({"error": asked.failure(one)})
                        continue
                    yield b'{"ok":'
                    async for piece in self._reads.as_json(request, db, doc, one, asked.style):
                        yield piece
                    yield b"}"
                yield b"]}"
                comma = b","
            yield b"]}\n"

        async def as_parts(boundary: bytes) -> AsyncIterator[bytes]:
            async for asked, found in results:
                async for doc, one in found:
                    if isinstance(one, str) or doc is None:
                        yield multipart.json_part(boundary, encode(asked.failure(one)), error=True)
                        continue
                    related = self._multipart.related(
                        db, doc, one, Style(style.extras, True, asked.style.since)
                    )
                    names = multipart.header_text(doc.id), multipart.header_text(one.rev)
                    async for piece in related.as_part(boundary, b"X-Doc-Id: %b\r\nX-Rev-Id: %b\r\n" % names):
                        yield piece
            yield b"--%b--\r\n" % boundary

        if request.accepts("application/json") or not any(
            map(request.accepts, ("multipart/mixed", "multipart/related"))
        ):
            return await streamed(as_object())
        boundary = self._multipart.new_boundary()
        return await streamed(as_parts(boundary), content_type=b'multipart/mixed; boundary="%b"' % boundary)

    async def revs_diff(self, request: Request) -> AnyResponse:
        differences = self._differences(request, await _revs_by_id(request))
        return await streamed(_as_object(b"{", differences, b"}\n"))

    async def missing_revs(self, request: Request) -> AnyResponse:
        differences = self._differences(request, await _revs_by_id(request))
        missing = ((doc_id, each["missing"]) async for doc_id, each in differences)
        return await streamed(_as_object(b'{"missing_revs":{', missing, b"}}\n"))

    async def purge(self, request: Request) -> AnyResponse:
        db, config, asked = request.db, request.config, await _revs_by_id(request)
        if 0 < config[MAX_PURGE_IDS] < len(asked):
            raise BadRequest("Exceeded maximum number of documents.")
        if sum(map(len, asked.values())) > config[MAX_PURGE_REVS]:
            raise BadRequest("Exceeded maximum number of revisions.")
        for doc_id in asked if db.partitioned else ():
            checked_id(request, db, doc_id)
        replicated = {doc_id: revs for doc_id, revs in asked.items() if not doc_id.startswith(LOCAL)}
        written = await self._writer.purge(db, replicated, request.quorum("w"))
        purged = dict.fromkeys(asked, ()) | {
            doc_id: outcome.purged for doc_id, outcome in zip(replicated, written.outcomes, strict=True)
        }
        status = 202 if any(outcome.short for outcome in written.outcomes) else 201
        return json_response(
            {"purge_seq": None, "purged": purged}, status, [(COPIES_HEADER, b"%d" % written.copies)]
        )

    async def _bulk_results(
        self, request: Request, db: Database, entries: list[Raw], style: Style
    ) -> AsyncIterator[tuple[_Asked, AsyncIterator[tuple[Document | None, Revision | str]]]]:
        latest, opened = request.says("latest"), OpenRevs(None)
        history = style.extras.revs_info
        async for start in in_slices(range(0, len(entries), PAGE_ROWS)):
            asked = [await _parse_asked(request, db, entry, style) for entry in _page_of(entries, start)]
            wants = [
                Want(
                    each.id,
                    [each.rev] if each.rev else [],
                    latest or not each.rev,
                    history,
                    first_leaves=True,
                )
                for each in asked
                if not each.error
            ]
            async with aclosing(self._reads.read_many(request, db, wants)) as docs:
                for each in asked:
                    if (doc := None if each.error else await anext(docs)) is not opened.doc:
                        opened = OpenRevs(doc)
                    found = opened.find([each.rev] if each.rev else None, latest) or ["undefined"]
                    yield each, self._reads.completed(request, db, doc, found, history)

    async def _differences(
        self, request: Request, asked: dict[str, list[str]]
    ) -> AsyncIterator[tuple[str, dict[str, list[str]]]]:
        db, ids = request.db, iter(asked)
        guard = self._reads.guard_of(request, db)
        while wants := [Want(doc_id, bare=True) for doc_id in islice(ids, PAGE_ROWS)]:
            page = iter(wants)
            async for doc in self._reads.read_unguarded(request, db, wants):
                doc_id = next(page).id
                if difference := _difference(_known_to(guard, doc), asked[doc_id]):
                    yield doc_id, difference


def _known_to(guard: Guard | None, doc: Document | None) -> Document | None:
    """To a user who may not read a document, it has no revisions, like one that does not exist."""
    try:
        return guard(doc) if guard and doc else doc
    except Forbidden:
        return None


def _difference(doc: Document | None, revs: list[str]) -> dict[str, list[str]]:
    missing = [rev for rev in dict.fromkeys(revs) if doc is None or rev not in doc.tree.parents]
    if not missing or doc is None:
        return {"missing": missing} if missing else {}
    newest = max(map(generation, missing))
    older = [leaf.rev for leaf in doc.tree.leaves if generation(leaf.rev) < newest]
    return {"missing": missing, "possible_ancestors": older} if older else {"missing": missing}


async def _as_object(
    opening: bytes, members: AsyncIterator[tuple[str, object]], closing: bytes
) -> AsyncIterator[bytes]:
    yield opening
    comma = b""
    async for name, value in members:
        yield b"%b%b:%b" % (comma, encode(name), encode(value))
        comma = b","
    yield closing


async def _revs_by_id(request: Request) -> dict[str, list[str]]:
    request.require_json()
    asked = await request.json_object()
    async for doc_id, revs in in_slices(asked.items()):
        asked[doc_id] = await parse_many_revs(revs)
    return asked
