"""Documents on their way to a client. Every read of a body passes here, and so passes the guards."""

from base64 import b64encode
from collections.abc import AsyncGenerator, AsyncIterator, Sequence
from contextlib import aclosing

from msgspec import Struct
from msgspec.structs import replace

from couchring.api.request import Request
from couchring.auth.access import viewer_of
from couchring.auth.guards import Guard, Guards
from couchring.documents.audience import Viewer, shown
from couchring.documents.json import encode
from couchring.documents.model import Attachment, Document, Revision
from couchring.documents.render import PLAIN, Extras, describe, render
from couchring.documents.revisions import generation, parse_revs
from couchring.documents.tree import ancestry, leaves_under
from couchring.errors import NotFound
from couchring.partition.shardmap import Database
from couchring.quorum.attachments import Attachments
from couchring.quorum.reader import Found, Reader, Want
from couchring.runtime.slices import SLICE_BYTES, turn_for
from couchring.storage.reader import body_bytes

COPIES_HEADER = b"x-couchring-copies"


class Style(Struct, frozen=True):
    """How a revision is to be shown."""

    extras: Extras = PLAIN
    attachments: bool = False
    """With their data."""
    since: frozenset[str] = frozenset()
    """Revisions that the client has. Attachments that have not changed since stay stubs."""

    def with_data(self, doc: Document, revision: Revision) -> list[Attachment]:
        if not self.attachments or not revision.attachments:
            return []
        held = self.since.intersection(ancestry(doc.tree, revision.rev)) if self.since else ()
        newest = max(map(generation, held), default=-1)
        return [each for each in revision.attachments if each.revpos > newest]


BARE = Style()


def style_of(request: Request) -> Style:
    query = request.query
    if not query:
        return BARE
    meta = request.says("meta")
    extras = Extras(
        conflicts=meta or request.says("conflicts"),
        deleted_conflicts=meta or request.says("deleted_conflicts"),
        revs=request.says("revs"),
        revs_info=meta or request.says("revs_info"),
        local_seq=request.says("local_seq"),
        att_encoding_info=request.says("att_encoding_info"),
    )
    since = frozenset(parse_revs(request.json_parameter("atts_since")) if "atts_since" in query else ())
    return Style(
        PLAIN if extras == PLAIN else extras, request.says("attachments") or "atts_since" in query, since
    )


class DocumentReads:
    def __init__(self, reader: Reader, attachments: Attachments, guards: Guards) -> None:
        self._reader = reader
        self._attachments = attachments
        self._guards = guards

    def guard_of(self, request: Request, db: Database) -> Guard | None:
        for make in self._guards:
            if guard := make(db, request.user):
                return guard
        return None

    async def read(self, request: Request, db: Database, want: Want) -> Found:
        viewer = viewer_of(db, request.user) if db.access_key else None
        found = await self._reader.read(db, _stored(want, viewer) if viewer else want, request.quorum("r"))
        if viewer:
            found.doc = shown(found.doc, viewer)
        request.copies_read = found.copies
        if (size := body_bytes(found.doc)) > SLICE_BYTES:
            request.work.capacity.budget.check(request.work.user, request.work.held, size)
            await turn_for(size)
        if found.doc is not None and (guard := self.guard_of(request, db)):
            found.doc = guard(found.doc)
        return found

    async def read_many(
        self, request: Request, db: Database, wants: Sequence[Want]
    ) -> AsyncGenerator[Document | None, None]:
        guard = self.guard_of(request, db)
        async with aclosing(self.read_unguarded(request, db, wants)) as docs:
            async for doc in docs:
                yield guard(doc) if guard and doc else doc

    def read_unguarded(
        self, request: Request, db: Database, wants: Sequence[Want]
    ) -> AsyncGenerator[Document | None, None]:
        """For a caller that applies the guard itself. Access by document holds all the same."""
        if (viewer := viewer_of(db, request.user)) is None:
            return self._reader.read_many(db, wants, request.quorum("r"))
        docs = self._reader.read_many(db, [_stored(want, viewer) for want in wants], request.quorum("r"))
        return _shown_to(viewer, docs)

    async def open_revision(
        self, request: Request, db: Database, doc_id: str, rev: str | None
    ) -> tuple[Document, Revision]:
        return choose((await self.read(request, db, Want(doc_id, [rev] if rev else []))).doc, rev)

    async def completed(
        self, request: Request, db: Database, doc: Document | None, found: list[Revision | str], history: bool
    ) -> AsyncIterator[tuple[Document | None, Revision | str]]:
        """What `OpenRevs` has found, with the leaves that a want's `first_leaves` left out, as they come."""
        missing = [each for each in found if isinstance(each, str)]
        left_out = {leaf.rev for leaf in doc.tree.leaves}.intersection(missing) if doc and missing else ()
        if doc is None or not left_out:
            for each in found:
                yield doc, each
            return
        wants = [Want(doc.id, [rev], history=history) for rev in missing if rev in left_out]
        opened = OpenRevs(None)
        async with aclosing(self.read_many(request, db, wants)) as docs:
            for each in found:
                if not isinstance(each, str) or each not in left_out:
                    yield doc, each
                    continue
                if (again := await anext(docs)) is not opened.doc:
                    opened = OpenRevs(again)
                yield again, opened.find([each], latest=False)[0]

    async def as_json(
        self, request: Request, db: Database, doc: Document, revision: Revision, style: Style
    ) -> AsyncIterator[bytes]:
        """The revision, with attachments of any size in base64 if the style asks for them."""
        inline = {each.name for each in style.with_data(doc, revision)}
        if not inline:
            yield render(doc, revision, style.extras)
            return
        yield render(doc, replace(revision, attachments=()), style.extras)[:-1] + b',"_attachments":{'
        for at, attachment in enumerate(revision.attachments):
            members = describe(attachment, style.extras.att_encoding_info)
            yield b"%b%b:" % (b"," if at else b"", encode(attachment.name))
            if attachment.name not in inline:
                yield encode(members | {"stub": True})
                continue
            del members["length"]
            yield encode(members)[:-1] + b',"data":"'
            odd = b""
            async for piece in self._attachments.plain(db, doc.id, attachment):
                piece = odd + piece
                whole = len(piece) - len(piece) % 3
                odd = piece[whole:]
                yield b64encode(piece[:whole])
            yield b64encode(odd) + b'"}'
        yield b"}}"

    def needs_rereading(self, request: Request, db: Database, style: Style) -> bool:
        """Whether the documents in a listing must be read by the coordinator, not rendered by the leads."""
        return style.attachments or self.guard_of(request, db) is not None

    async def with_documents(
        self,
        request: Request,
        db: Database,
        rows: Sequence[tuple[bytes, Want]],
        style: Style,
        deleted_too: bool = False,
    ) -> AsyncIterator[AsyncIterator[bytes]]:
        """Each row, which is a JSON object, with the document that it wants added as `doc`, or null."""

        async def one(row: bytes, doc: Document | None, want: Want) -> AsyncIterator[bytes]:
            yield row[:-1] + b',"doc":'
            try:
                doc, revision = choose(doc, want.revs[0] if want.revs else None, deleted_too)
            except NotFound:
                yield b"null"
            else:
                async for piece in self.as_json(request, db, doc, revision, style):
                    yield piece
            yield b"}"

        remaining = iter(rows)
        async for doc in self.read_many(request, db, [want for _, want in rows]):
            row, want = next(remaining)
            yield one(row, doc, want)


async def _shown_to(
    viewer: Viewer, docs: AsyncGenerator[Document | None, None]
) -> AsyncGenerator[Document | None, None]:
    """Successive wants of one document share what was read, and so what is shown of it."""
    last = visible = None
    async with aclosing(docs):
        async for doc in docs:
            if doc is not last:
                last, visible = doc, shown(doc, viewer)
            yield visible


def _stored(want: Want, viewer: Viewer) -> Want:
    return replace(want, id=viewer.stored_id(want.id))


def choose(doc: Document | None, rev: str | None, deleted_too: bool = False) -> tuple[Document, Revision]:
    """The revision asked for, or else the winner. Raises CouchDB's 404 if there is none."""
    if doc is None or not doc.tree.leaves or (doc.is_local and not doc.live):
        raise NotFound("missing")
    revision = doc.winner if rev is None or doc.is_local else doc.revision(rev)
    if revision is None:
        raise NotFound("missing")
    if rev is None and revision.deleted and not deleted_too:
        raise NotFound("deleted")
    return doc, revision


class OpenRevs:
    """The revisions of a document, for any number of look-ups."""

    __slots__ = ("_contents", "_leaves", "doc")

    def __init__(self, doc: Document | None) -> None:
        self.doc = doc
        self._contents = {each.rev: each for each in doc.revisions if each.body} if doc else {}
        self._leaves = {leaf.rev: None for leaf in doc.tree.leaves} if doc else {}

    def find(self, revs: list[str] | None, latest: bool) -> list[Revision | str]:
        """Each revision asked for, or its id if it is missing. None asks for all leaves."""
        doc = self.doc
        if doc is None or (doc.is_local and not doc.live):
            return list(revs or [])
        known = doc.tree.parents
        if revs is None:
            revs = list(self._leaves)
        elif latest and any(rev in known and rev not in self._leaves for rev in revs):
            under = zip(revs, leaves_under(doc.tree, revs), strict=True)
            revs = [each for rev, leaves in under for each in (leaves if rev in known else [rev])]
        return [self._contents.get(rev, rev) for rev in dict.fromkeys(revs)]
