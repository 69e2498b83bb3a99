"""`_bulk_docs`. Documents are parsed a few at a time, so a large request does not hold up the loop."""

from collections.abc import AsyncIterator, Iterator
from operator import attrgetter
from typing import Any

import msgspec
from msgspec import UNSET, Raw, Struct, UnsetType

from couchring import errors
from couchring.api.documents.reading import COPIES_HEADER
from couchring.api.documents.writing import DocumentWrites, validates
from couchring.api.request import Request
from couchring.api.route import Route
from couchring.auth.access import Access
from couchring.config.core import MAX_BULK_DOCS, MAX_DOCUMENT_SIZE, PAGE_ROWS
from couchring.documents import json
from couchring.documents.counting import has_more_commas, parse_document
from couchring.documents.drafts import Draft
from couchring.documents.edits import Edit
from couchring.errors import BadRequest, TooLarge
from couchring.http.responses import AnyResponse, json_response, streamed
from couchring.partition.shardmap import Database
from couchring.quorum.attachments import Attachments
from couchring.quorum.lead_writes import Outcome
from couchring.quorum.writer import Writer
from couchring.runtime.slices import in_slices

_DOCS_PER_TURN = 100
_BYTES_PER_TURN = 256 << 10
_BYTES_PER_DOC = 800
"""What is kept of each document until the answer, apart from its body."""


class _Body(Struct):
    docs: list[Raw] | UnsetType = UNSET
    new_edits: Any = True
    all_or_nothing: Any = False
    w: Any = None


_decode_body = msgspec.json.Decoder(_Body).decode


class BulkDocsRoutes:
    def __init__(self, writer: Writer, attachments: Attachments, writes: DocumentWrites) -> None:
        self._writer = writer
        self._attachments = attachments
        self._writes = writes

    def routes(self) -> list[Route]:
        return [Route("POST", "/{db}/_bulk_docs", self.bulk_docs, Access.MEMBER)]

    async def bulk_docs(self, request: Request) -> AnyResponse:
        db = request.db
        body, texts = await _read(request)
        quorum, replicated = request.quorum("w", body.w), not body.new_edits
        request.work.hold(len(await request.body()) + _BYTES_PER_DOC * len(texts))
        named: list[tuple[str, str]] = []
        prepared: list[Edit | Outcome] = []
        with self._attachments.pinned() as pins:
            # Every document is checked before any is written, so a malformed request changes nothing.
            async for some in in_slices(_slices(texts)):
                drafts = await self._drafts(request, db, some)
                named += [(draft.id, draft.path[0] if draft.path else "0-") for draft in drafts]
                if body.all_or_nothing is not True or replicated:
                    await self._writer.store_uploads(db, drafts, pins)
                    prepared += await self._writer.prepare(
                        db, drafts, request.user, replicated, validates(request, replicated)
                    )
            if len(prepared) < len(named):
                refusal = {"error": "not_implemented", "reason": "all_or_nothing is not supported"}
                return json_response([{"id": doc_id, "rev": rev, **refusal} for doc_id, rev in named], 417)
            written = await self._writer.commit(db, prepared, quorum)
        for outcome in written.outcomes if replicated else ():
            # A replicator takes an error in a row for a final verdict, and would never send the attachment.
            if outcome.error and outcome.error[2] == "missing_stub":
                raise errors.unpack(outcome.error)
        status = 202 if any(map(attrgetter("short"), written.outcomes)) else 201
        results = _results(named, written.outcomes, replicated)
        return await streamed(results, status, [(COPIES_HEADER, b"%d" % written.copies)])

    async def _drafts(self, request: Request, db: Database, texts: list[Raw]) -> list[Draft]:
        max_bytes = request.config[MAX_DOCUMENT_SIZE]
        try:
            values = [await parse_document(bytes(text), max_bytes) for text in texts]
        except BadRequest:
            # If it is a matter of encoding, this gives the position in the request, not in the document.
            json.to_text(await request.body(), request.charset)
            raise
        return [self._writes.draft_of(request, db, value) for value in values]


async def _read(request: Request) -> tuple[_Body, list[Raw]]:
    request.require_json()
    # Far too many are refused before each of them takes memory. Fewer are not worth the look.
    text, most = await request.body(), 2 * MAX_BULK_DOCS
    if len(text) > most and await has_more_commas(json.to_utf8(text, request.charset), most, depth=2):
        raise _too_many()
    try:
        body: _Body = json.parse(text, request.charset, _decode_body)
    except msgspec.ValidationError as error:
        if "$.docs" in str(error):
            raise BadRequest("`docs` parameter must be an array.") from None
        raise BadRequest("Request body must be a JSON object") from None
    if body.docs is UNSET:
        raise BadRequest("POST body must include `docs` parameter.")
    if not isinstance(body.new_edits, bool):
        raise BadRequest("`new_edits` parameter must be a boolean.")
    if len(body.docs) > MAX_BULK_DOCS:
        raise _too_many()
    return body, body.docs


def _too_many() -> TooLarge:
    return TooLarge(f"A request may have at most {MAX_BULK_DOCS} documents.")


def _slices(texts: list[Raw]) -> Iterator[list[Raw]]:
    start = size = 0
    for end, text in enumerate(texts, 1):
        size += len(text)
        if end - start == _DOCS_PER_TURN or size > _BYTES_PER_TURN or end == len(texts):
            yield texts[start:end]
            start, size = end, 0


async def _results(
    named: list[tuple[str, str]], outcomes: list[Outcome], replicated: bool
) -> AsyncIterator[bytes]:
    opening = b"["
    async for start in in_slices(range(0, len(named), PAGE_ROWS)):
        pairs = zip(named[start : start + PAGE_ROWS], outcomes[start : start + PAGE_ROWS], strict=True)
        if rows := [
            _result(*names, each, replicated) for names, each in pairs if each.error or not replicated
        ]:
            yield opening + json.encode(rows)[1:-1]
            opening = b","
    yield b"]\n" if opening == b"," else b"[]\n"


def _result(doc_id: str, rev: str, outcome: Outcome, replicated: bool) -> dict[str, Any]:
    if outcome.error:
        named = {"rev": rev} if replicated else {}
        return {"id": doc_id, **named, "error": outcome.error[2], "reason": outcome.error[3]}
    if outcome.short:
        return {"ok": True, "id": doc_id, "rev": outcome.rev, "accepted": True}
    return {"ok": True, "id": doc_id, "rev": outcome.rev}
