"""A write at the coordinator: check the drafts, make the edits, and get each to its lead."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass, field

from couchring import errors
from couchring.cluster.messages import State
from couchring.cluster.site import Site
from couchring.config.core import MAX_DOCUMENT_SIZE, PAGE_BYTES
from couchring.documents.drafts import Draft
from couchring.documents.edits import Edit, Kind, seal
from couchring.documents.model import LOCAL, Document, Revision
from couchring.documents.tree import ancestry
from couchring.documents.user import User
from couchring.errors import CouchError, Unavailable
from couchring.partition.shardmap import Database, Shard
from couchring.quorum.lead_writes import Outcome, WriteEdits, Written
from couchring.quorum.leads import RETRYABLE, Attempts, Leads
from couchring.quorum.notices import Notices
from couchring.quorum.quorums import DEFAULT, Quorum, missed
from couchring.quorum.reader import Reader, Want

EDITS_PER_CALL = 500
"""A lead applies a call's edits without a pause; this many take it a few milliseconds."""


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

    def standing(self) -> list[int]:
        """The places of the drafts that no check has refused, local documents aside."""
        places = (at for at in range(len(self.drafts)) if at not in self.refused)
        return [at for at in places if not self.drafts[at].id.startswith(LOCAL)]

    async def previous(self, places: list[int]) -> list[tuple[Document, Revision] | None]:
        """What each of those drafts replaces: its parent or, if replicated, its nearest stored ancestor.

        The lead accepts an edit only on top of that very parent, so a check of the pair cannot be outrun.
        """
        based = [at for at in places if self.drafts[at].path]
        wants = [Want(self.drafts[at].id, self.drafts[at].path[:1], leaves=self.replicated) for at in based]
        docs = dict(zip(based, [doc async for doc in self.reader.read_many(self.db, wants)], strict=True))
        return [await self._base(self.drafts[at], docs.get(at)) for at in places]

    async def _base(self, draft: Draft, doc: Document | None) -> tuple[Document, Revision] | None:
        known = next((rev for rev in draft.path if doc is not None and rev in doc.tree.parents), None)
        if doc is None or known is None:
            return None
        if self.replicated and not doc.revision(known):
            doc = (await self.reader.read(self.db, Want(doc.id, ancestry(doc.tree, known)[:10]))).doc or doc
        revs = ancestry(doc.tree, known) if self.replicated and known in doc.tree.parents else [known]
        revision = next(filter(None, map(doc.revision, revs)), None)
        return (doc, revision) if revision else None


WriteCheck = Callable[[Write], Awaitable[None]]


class Writer:
    def __init__(self, site: Site, leads: Leads, reader: Reader, notices: Notices) -> None:
        self._site, self._leads, self._reader, self._notices = site, leads, reader, notices
        self.checks: list[WriteCheck] = []
        """Run in order before anything is written. A check may change a draft's fields."""

    async def write(
        self,
        db: Database,
        drafts: list[Draft],
        user: User,
        quorum: Quorum = DEFAULT,
        replicated: bool = False,
    ) -> Written:
        """One outcome for each draft. Their attachments must be stored, and pinned, on this node."""
        return await self.commit(db, await self.prepare(db, drafts, user, replicated), quorum)

    async def prepare(
        self, db: Database, drafts: list[Draft], user: User, replicated: bool, validate: bool = True
    ) -> list[Edit | Outcome]:
        """The first half of `write`, which changes nothing: for each draft its edit, or why it is refused."""
        write = await self._checked(Write(db, drafts, user, replicated, self._reader, validate))
        refused, max_bytes = write.refused, self._site.config[MAX_DOCUMENT_SIZE]
        return [
            Outcome(error=errors.pack(refused[at])) if at in refused else seal(draft, replicated, max_bytes)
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
        edit = seal(merged, False, self._site.config[MAX_DOCUMENT_SIZE])
        edit.kind, edit.path = Kind.RESOLVE, edit.path + losers
        return await self.submit(db, [edit], quorum)

    async def purge(self, db: Database, revs: dict[str, list[str]], quorum: Quorum = DEFAULT) -> Written:
        return await self.submit(
            db, [Edit(doc_id, Kind.PURGE, each) for doc_id, each in revs.items()], quorum
        )

    async def submit(self, db: Database, edits: list[Edit], quorum: Quorum) -> Written:
        """Edits of one document are applied in the order given."""
        db = self._site.catalog.current(db)
        if quorum.strict or len(edits) > EDITS_PER_CALL:
            self._check_reachable(db, edits, quorum)
        outcomes: list[Outcome] = []
        copies, retried = [], False
        try:
            for run in _runs(edits):
                written = await self._submit_run(db, run, quorum)
                outcomes += written.outcomes
                copies.append(written.copies)
                retried |= written.retried
        finally:
            if news := self._notices.concerning(db.name, [edit.id for edit in edits]):
                await self._notices.spread(db.name, news)
        if quorum.strict and any(outcome.short for outcome in outcomes):
            reason = "Fewer copies than needed acknowledged the write. It is on disk on those that did."
            raise Unavailable(reason, error="quorum_not_met")
        return Written(outcomes, min(copies, default=0), retried)

    async def _checked(self, write: Write) -> Write:
        for check in self.checks:
            await check(write)
        return write

    async def _submit_run(self, db: Database, edits: list[Edit], quorum: Quorum) -> Written:
        attempts, results = Attempts(self._site), Written([Outcome()] * len(edits), 1 << 30)
        todo: list[int] = list(range(len(edits)))
        while True:
            calls = self._route(db, edits, todo, quorum, attempts)
            todo, failures = [], []
            for (places, _), answer in zip(calls.values(), await self._send(calls), strict=True):
                if isinstance(answer, Written):
                    results.copies = min(results.copies, answer.copies)
                    for at, outcome in zip(places, answer.outcomes, strict=True):
                        results.outcomes[at] = outcome
                elif isinstance(answer, RETRYABLE):
                    todo += places
                    failures.append(answer)
                else:
                    raise answer
            if not todo:
                results.retried = attempts.interrupted
                return results
            todo.sort()
            for failure in failures:
                db = await attempts.again(db, failure)

    def _route(
        self, db: Database, edits: list[Edit], todo: list[int], quorum: Quorum, attempts: Attempts
    ) -> dict[str, tuple[list[int], WriteEdits]]:
        calls: dict[str, tuple[list[int], WriteEdits]] = {}
        for at in todo:
            lead = self._leads.lead_of(db.shard_of(edits[at].id))
            if lead.node not in calls:
                calls[lead.node] = (
                    [],
                    WriteEdits(db.name, db.map_id, [], quorum, attempts.interrupted, attempts.insist),
                )
            places, call = calls[lead.node]
            places.append(at)
            call.edits.append((lead.id, edits[at]))
        return calls

    async def _send(self, calls: dict[str, tuple[list[int], WriteEdits]]) -> list[Written | BaseException]:
        peers = self._site.peers
        if len(calls) > 1:
            sent = (peers.send(node, call) for node, (_, call) in calls.items())
            return await asyncio.gather(*sent, return_exceptions=True)
        try:
            return [await peers.call(node, call) for node, (_, call) in calls.items()]
        except RETRYABLE as error:
            return [error]

    def _check_reachable(self, db: Database, edits: list[Edit], quorum: Quorum) -> None:
        """Refuse before anything is written what is known not to succeed."""
        shards: dict[int, Shard] = {}
        for edit in edits:
            shard = db.shard_of(edit.id)
            shards[shard.begin] = shard
        for shard in shards.values():
            self._leads.lead_of(shard)
            needed, nodes = quorum.need(shard, self._leads.zone_of)
            available = sum(self._site.peers.state_of(node) < State.REFILLING for node in nodes)
            if quorum.strict and available < needed:
                self._site.missed_quorums["write"] += 1
                raise missed(available, needed, "are available, so nothing was written")


def _runs(edits: list[Edit]) -> Iterator[list[Edit]]:
    start = size = 0
    for end, edit in enumerate(edits, 1):
        size += len(edit.body)
        if end - start == EDITS_PER_CALL or size > PAGE_BYTES or end == len(edits):
            yield edits[start:end]
            start, size = end, 0
