"""A write at the coordinator: check the drafts, make the edits, and hand them to the dispatcher."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from operator import attrgetter

from couchring import errors
from couchring.cluster.catalog import Catalog
from couchring.config.core import MAX_DOCUMENT_SIZE
from couchring.config.values import Config
from couchring.documents.audience import Viewer, shown
from couchring.documents.drafts import Draft
from couchring.documents.edits import Edit, EditKind, seal
from couchring.documents.model import LOCAL, Document, Revision
from couchring.documents.tree import ancestry
from couchring.documents.user import User
from couchring.errors import CouchError, Unavailable
from couchring.partition.shardmap import Database
from couchring.quorum.attachments import Attachments
from couchring.quorum.dispatcher import Dispatcher
from couchring.quorum.lead_writes import Outcome, Written
from couchring.quorum.notices import Notices
from couchring.quorum.quorums import DEFAULT, Quorum
from couchring.quorum.reader import Reader, Want
from couchring.storage.blobs import Pins


@dataclass
class Write:
    """Drafts on their way to the leads, as a write check sees them."""

    db: Database
    drafts: list[Draft]
    user: User
    replicated: bool
    reader: Reader
    validate: bool = True
    """Whether `validate_doc_update` functions have a say."""
    refused: dict[int, CouchError] = field(default_factory=dict)
    """A check puts here, by the draft's place, what is wrong with it. To fail them all, it raises."""
    author: Viewer | None = None
    """Set by a check, for a member of a database with access by document."""

    def visible(self, previous: tuple[Document, Revision] | None) -> tuple[Document, Revision] | None:
        """None in place of a revision that the author may not see."""
        if previous is None or self.author is None:
            return previous
        doc = shown(previous[0], self.author)
        return (doc, previous[1]) if doc and doc.revision(previous[1].rev) else None

    def signed(self, edit: Edit) -> Edit:
        edit.restored = self.replicated and not self.validate
        if self.author is not None:
            edit.author, edit.id = self.author, self.author.stored_id(edit.id)
        return edit

    def standing(self) -> list[int]:
        """The places of the drafts that no check has refused, local documents aside."""
        refused = self.refused
        return [
            at for at, draft in enumerate(self.drafts) if not (at in refused or draft.id.startswith(LOCAL))
        ]

    async def previous(self, places: list[int]) -> list[tuple[Document, Revision] | None]:
        """What each of those drafts replaces: its parent or, if replicated, its nearest stored ancestor.

        The lead accepts an edit only on top of that very parent, so a check of the pair cannot be outrun.
        """
        based = [at for at in places if self.drafts[at].path]
        wants = [Want(self.drafts[at].id, self.drafts[at].path[:1], leaves=self.replicated) for at in based]
        docs = dict(zip(based, [doc async for doc in self.reader.read_many(self.db, wants)], strict=True))
        # Drafts of one document share what was read of it, and conflicts mostly share an ancestor too.
        contents: dict[int, dict[str, Revision]] = {}
        bases: dict[tuple[str, str], tuple[Document, Revision] | None] = {}
        found: dict[int, tuple[Document, Revision] | None] = {}
        for at, doc in docs.items():
            known = doc and next((rev for rev in self.drafts[at].path if rev in doc.tree.parents), None)
            if not (doc and known):
                continue
            if id(doc) not in contents:
                contents[id(doc)] = doc.by_rev()
            if revision := contents[id(doc)].get(known):
                found[at] = doc, revision
            elif self.replicated:
                if (doc.id, known) not in bases:
                    bases[doc.id, known] = await self._nearest_stored(doc, known)
                found[at] = bases[doc.id, known]
        return [found.get(at) for at in places]

    async def _nearest_stored(self, doc: Document, known: str) -> tuple[Document, Revision] | None:
        doc = (await self.reader.read(self.db, Want(doc.id, ancestry(doc.tree, known)[:10]))).doc or doc
        revs = ancestry(doc.tree, known) if known in doc.tree.parents else [known]
        revision = next(filter(None, map(doc.by_rev().get, revs)), None)
        return (doc, revision) if revision else None


_uploads_of = attrgetter("uploads")

WriteCheck = Callable[[Write], Awaitable[None]]


class Writer:
    def __init__(
        self,
        config: Config,
        catalog: Catalog,
        dispatcher: Dispatcher,
        reader: Reader,
        notices: Notices,
        attachments: Attachments,
    ) -> None:
        self._attachments = attachments
        self._config, self._catalog, self._dispatcher = config, catalog, dispatcher
        self._reader, self._notices = reader, notices
        self.checks: Sequence[WriteCheck] = ()
        """Run in order before anything is written, and may change a draft's fields. `Node` lists them."""

    async def write(
        self,
        db: Database,
        drafts: list[Draft],
        user: User,
        quorum: Quorum = DEFAULT,
        replicated: bool = False,
        validate: bool = True,
    ) -> Written:
        """One outcome for each draft. Attachments that are not inline must be stored and pinned here."""
        if not any(map(_uploads_of, drafts)):
            return await self.commit(db, await self.prepare(db, drafts, user, replicated, validate), quorum)
        with self._attachments.pinned() as pins:
            await self.store_uploads(db, drafts, pins)
            return await self.commit(db, await self.prepare(db, drafts, user, replicated, validate), quorum)

    async def store_uploads(self, db: Database, drafts: list[Draft], pins: Pins) -> None:
        for draft in drafts:
            if draft.uploads:
                await self._attachments.store_inline(db, draft, pins)

    async def prepare(
        self, db: Database, drafts: list[Draft], user: User, replicated: bool, validate: bool = True
    ) -> list[Edit | Outcome]:
        """The first half of `write`, which changes nothing: for each draft its edit, or why it is refused."""
        write = await self._checked(Write(db, drafts, user, replicated, self._reader, validate))
        refused, max_bytes = write.refused, self._config[MAX_DOCUMENT_SIZE]
        return [
            Outcome(error=errors.pack(refused[at]))
            if at in refused
            else write.signed(await seal(draft, replicated, max_bytes))
            for at, draft in enumerate(drafts)
        ]

    async def commit(self, db: Database, prepared: list[Edit | Outcome], quorum: Quorum) -> Written:
        written = await self.submit(db, [each for each in prepared if isinstance(each, Edit)], quorum)
        if len(written.outcomes) < len(prepared):
            outcomes = iter(written.outcomes)
            written.outcomes = [next(outcomes) if isinstance(each, Edit) else each for each in prepared]
        return written

    async def write_one(self, db: Database, draft: Draft, user: User) -> str:
        """For the server's own writes: the new revision, or an exception."""
        outcome = (await self.write(db, [draft], user)).outcomes[0]
        if outcome.error:
            raise errors.unpack(outcome.error)
        return outcome.rev

    async def resolve(
        self, db: Database, merged: Draft, losers: list[str], user: User, quorum: Quorum
    ) -> Written:
        """Write `merged` and delete the losers, all or nothing. The checks see each as an edit of its own."""
        drafts = [merged, *(Draft(merged.id, {}, [rev], deleted=True) for rev in losers)]
        write = await self._checked(Write(db, drafts, user, False, self._reader))
        if write.refused:
            raise write.refused[min(write.refused)]
        edit = write.signed(await seal(merged, False, self._config[MAX_DOCUMENT_SIZE]))
        edit.kind, edit.path = EditKind.RESOLVE, edit.path + losers
        return await self.submit(db, [edit], quorum)

    async def purge(self, db: Database, revs: dict[str, list[str]], quorum: Quorum = DEFAULT) -> Written:
        return await self.submit(
            db, [Edit(doc_id, EditKind.PURGE, each) for doc_id, each in revs.items()], quorum
        )

    async def submit(self, db: Database, edits: list[Edit], quorum: Quorum) -> Written:
        """For edits that need no checks."""
        try:
            written = await self._dispatcher.deliver(self._catalog.current(db), edits, quorum)
        finally:
            if news := self._notices.concerning(db.name, [edit.id for edit in edits]):
                await self._notices.spread(db.name, news)
        if quorum.strict and any(outcome.short for outcome in written.outcomes):
            reason = "Fewer copies than needed acknowledged the write. It is on disk on those that did."
            raise Unavailable(reason, error="quorum_not_met")
        return written

    async def _checked(self, write: Write) -> Write:
        for check in self.checks:
            await check(write)
        return write
