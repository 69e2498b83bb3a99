"""What every route that writes a document shares."""

import re
from collections.abc import Awaitable
from urllib.parse import quote

from couchring import errors
from couchring.api.reading import COPIES_HEADER
from couchring.api.request import Request
from couchring.api.responses import Headers, Response, json_response
from couchring.auth.access import require_database_admin
from couchring.config.core import MAX_DOCUMENT_ID_LENGTH
from couchring.documents.drafts import Draft, check_id, check_partitioned_id, parse_draft
from couchring.documents.edits import Edit
from couchring.documents.model import DESIGN
from couchring.documents.revisions import parse_rev
from couchring.errors import BadRequest, CouchError
from couchring.partition.shardmap import Database
from couchring.quorum.lead_writes import Outcome, Written
from couchring.quorum.quorums import Quorum
from couchring.quorum.writer import Write
from couchring.storage.blobs import Pins

_PLAIN_REV = re.compile(r"[\w-]*", re.ASCII)


def etag_of(rev: str) -> bytes:
    """A replicated revision's id may be any text."""
    return b'"%b"' % (rev if _PLAIN_REV.fullmatch(rev) else quote(rev)).encode()


def checked_id(request: Request, db: Database, doc_id: object) -> str:
    checked = check_id(doc_id, request.services.site.config[MAX_DOCUMENT_ID_LENGTH])
    if db.partitioned:
        check_partitioned_id(checked)
    return checked


def draft_of(request: Request, db: Database, value: object, doc_id: str | None = None) -> Draft:
    """A document from JSON. Its id is the one given, else its own, else a new one."""
    draft = parse_draft(value, request.services.site.config[MAX_DOCUMENT_ID_LENGTH])
    if doc_id is not None:
        draft.id = checked_id(request, db, doc_id)
    elif not draft.id:
        draft.id = request.services.coordinator.ids.new()
    if db.partitioned:
        check_partitioned_id(draft.id)
    return draft


def stated_rev(request: Request, in_body: str | None = None) -> str | None:
    """The revision that a request names in its body, its query or `If-Match`. They must agree."""
    rev = in_body
    if "rev" in request.query:
        rev = parse_rev(request.query["rev"])
        if in_body not in (None, rev):
            raise BadRequest("Document rev from request body and query string have different values")
    if (etag := request.header(b"if-match")) is not None:
        matched = parse_rev(etag.removeprefix("W/").strip('"'))
        if rev not in (None, matched):
            raise BadRequest("Document rev and etag have different values")
        return matched
    return rev


async def save_many(
    request: Request, db: Database, drafts: list[Draft], quorum: Quorum, replicated: bool = False
) -> Written:
    coordinator = request.services.coordinator
    if not any(draft.uploads for draft in drafts):
        return await coordinator.writer.commit(db, await prepare(request, db, drafts, replicated), quorum)
    with coordinator.attachments.pinned() as pins:
        await store_uploads(request, db, drafts, pins)
        return await coordinator.writer.commit(db, await prepare(request, db, drafts, replicated), quorum)


async def store_uploads(request: Request, db: Database, drafts: list[Draft], pins: Pins) -> None:
    for draft in drafts:
        if draft.uploads:
            await request.services.coordinator.attachments.store_inline(db, draft, pins)


def prepare(
    request: Request, db: Database, drafts: list[Draft], replicated: bool
) -> Awaitable[list[Edit | Outcome]]:
    # For a restore or a migration: these revisions were judged once, by the rules and the user of their day.
    judged = replicated and request.user.is_admin and request.headers.get(b"x-couchring-validate") == b"false"
    return request.services.coordinator.writer.prepare(db, drafts, request.user, replicated, not judged)


async def save(
    request: Request,
    db: Database,
    draft: Draft,
    status: int = 201,
    headers: Headers = (),
    replicated: bool = False,
) -> Response:
    written = await save_many(request, db, [draft], request.quorum("w"), replicated)
    return answer_write(draft, written, status, headers)


def answer_write(draft: Draft, written: Written, status: int = 201, headers: Headers = ()) -> Response:
    """As CouchDB does: with 202 for `status` if the quorum was missed."""
    outcome = written.outcomes[0]
    if outcome.error:
        raise errors.unpack(outcome.error)
    headers = [*headers, (b"etag", etag_of(outcome.rev)), (COPIES_HEADER, b"%d" % written.copies)]
    return json_response(
        {"ok": True, "id": draft.id, "rev": outcome.rev}, 202 if outcome.short else status, headers
    )


async def only_admins_write_designs(write: Write) -> None:
    if write.user.is_admin:
        return
    for at, draft in enumerate(write.drafts):
        if draft.id.startswith(DESIGN):
            try:
                require_database_admin(write.user, write.db.security)
            except CouchError as error:
                write.refused[at] = error
