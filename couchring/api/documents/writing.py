"""What every route that writes a document shares."""

import re
from urllib.parse import quote

from couchring import errors
from couchring.api.documents.reading import COPIES_HEADER
from couchring.api.request import Request
from couchring.config.core import MAX_DOCUMENT_ID_LENGTH
from couchring.documents.drafts import Draft, check_id, check_partitioned_id, parse_draft
from couchring.documents.revisions import parse_rev
from couchring.errors import BadRequest
from couchring.http.responses import Headers, Response, json_response
from couchring.partition.shardmap import Database
from couchring.quorum.ids import Ids
from couchring.quorum.lead_writes import Written
from couchring.quorum.writer import Writer

_PLAIN_REV = re.compile(r"[\w-]*", re.ASCII)


def etag_of(rev: str) -> bytes:
    """A replicated revision's id may be any text."""
    return b'"%b"' % (rev if _PLAIN_REV.fullmatch(rev) else quote(rev)).encode()


def checked_id(request: Request, db: Database, doc_id: object) -> str:
    checked = check_id(doc_id, request.config[MAX_DOCUMENT_ID_LENGTH])
    if db.partitioned:
        check_partitioned_id(checked)
    return checked


class DocumentWrites:
    def __init__(self, ids: Ids, writer: Writer) -> None:
        self._ids, self._writer = ids, writer

    def draft_of(self, request: Request, db: Database, value: object, doc_id: str | None = None) -> Draft:
        """A document from JSON. Its id is the one given, else its own, else a new one."""
        draft = parse_draft(value, request.config[MAX_DOCUMENT_ID_LENGTH])
        if doc_id is not None:
            draft.id = checked_id(request, db, doc_id)
        elif not draft.id:
            draft.id = self._ids.new()
        if db.partitioned:
            check_partitioned_id(draft.id)
        return draft

    async def save(
        self,
        request: Request,
        db: Database,
        draft: Draft,
        status: int = 201,
        headers: Headers = (),
        replicated: bool = False,
    ) -> Response:
        written = await self._writer.write(
            db, [draft], request.user, request.quorum("w"), replicated, validates(request, replicated)
        )
        return answer_write(draft, written, status, headers)


def validates(request: Request, replicated: bool) -> bool:
    """Not for a restore or a migration, whose revisions were judged by the rules and user of their day."""
    return not (
        replicated and request.user.is_admin and request.headers.get(b"x-couchring-validate") == b"false"
    )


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


def answer_write(draft: Draft, written: Written, status: int = 201, headers: Headers = ()) -> Response:
    """As CouchDB does: with 202 for `status` if the quorum was missed."""
    outcome = written.outcomes[0]
    if outcome.error:
        raise errors.unpack(outcome.error)
    headers = [*headers, (b"etag", etag_of(outcome.rev)), (COPIES_HEADER, b"%d" % written.copies)]
    return json_response(
        {"ok": True, "id": draft.id, "rev": outcome.rev}, 202 if outcome.short else status, headers
    )
