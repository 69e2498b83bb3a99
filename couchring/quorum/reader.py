"""Reading documents from R copies: one sends the document, the others only say whether they agree."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from itertools import permutations
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from couchring.cluster.catalog import Catalog
from couchring.cluster.copies import LocalCopies
from couchring.cluster.messages import DatabaseCall, State
from couchring.cluster.peers import Peers, discard
from couchring.config.core import HEDGE_SECONDS, PAGE_BYTES, REQUEST_TIMEOUT
from couchring.config.values import Config
from couchring.documents.model import Document, Revision, Stamp
from couchring.documents.reconcile import includes, reconcile
from couchring.documents.tree import ancestry, stemmed
from couchring.errors import Misrouted, PeerDown, Unavailable
from couchring.handoff.messages import Repair
from couchring.partition.ring import range_name
from couchring.partition.shardmap import Copy, Database, Shard
from couchring.quorum.leads import RETRYABLE, Attempts, Leads
from couchring.quorum.quorums import DEFAULT, MissedQuorums, Quorum, missed
from couchring.storage.reader import CopyReader

_IDS_PER_CALL = 250
_SINGLE_READS_AT_ONCE = 8
_UNWRITTEN: Stamp = (-1, 0)


class Want(Struct, array_like=True, gc=False):
    """A document's tree and its winner's content, and what else is asked for."""

    id: str
    revs: list[str] = []
    leaves: bool = False
    history: bool = False
    """Which ancestors of the winner, or of `revs`, are still stored. They come without their bodies."""
    bare: bool = False
    """No content at all."""


class Found(Struct):
    doc: Document | None
    """None if no copy has heard of it. It may be deleted, or purged and have no leaves."""
    copies: int
    """How many answered."""


class ReadDocuments(DatabaseCall[list[Document | None]]):
    """A large answer stops early."""

    wire_name = "ReadDocuments"
    wants: list[tuple[int, Want]]


class ReadStamps(DatabaseCall[list[Stamp | None]]):
    wire_name = "ReadStamps"
    ids: list[tuple[int, str]]


class Reader:
    def __init__(
        self,
        config: Config,
        peers: Peers,
        catalog: Catalog,
        copies: LocalCopies,
        missed_quorums: MissedQuorums,
        leads: Leads,
    ) -> None:
        self._config, self._peers, self._catalog = config, peers, catalog
        self._copies, self._missed_quorums, self._leads = copies, missed_quorums, leads
        copies.serve(ReadDocuments, self._on_read)
        copies.serve(ReadStamps, self._on_stamps)

    async def read(self, db: Database, want: Want, quorum: Quorum = DEFAULT) -> Found:
        attempts = None
        while True:
            try:
                shard = db.shard_of(want.id)
                if len(shard.copies) == 1 and self._can_read_here(shard.copies[0]):
                    return Found(_load(db, self._copies.open(db, shard.copies[0].id), want), 1)
                copies, needed = self._choose(shard, quorum)
                found = await self._read_agreed(db, want, copies[:needed]) if len(copies) >= needed else None
                return found or await self._read_all(db, want, shard, quorum)
            except RETRYABLE as error:
                attempts = attempts or Attempts(self._catalog)
                db = await attempts.again(db, error)

    async def read_many(
        self, db: Database, wants: Sequence[Want], quorum: Quorum = DEFAULT
    ) -> AsyncIterator[Document | None]:
        """In the order asked, with one message to each node for a batch of documents."""
        for start in range(0, len(wants), _IDS_PER_CALL):
            db = self._catalog.current(db)
            batch = wants[start : start + _IDS_PER_CALL]
            agreed = await self._read_batch(db, batch, quorum)
            rest = [at for at in range(len(batch)) if at not in agreed]
            for at in range(len(batch)):
                if at not in agreed:
                    some, rest = rest[:_SINGLE_READS_AT_ONCE], rest[_SINGLE_READS_AT_ONCE:]
                    singles = await asyncio.gather(*(self.read(db, batch[each], quorum) for each in some))
                    agreed.update((each, found.doc) for each, found in zip(some, singles, strict=True))
                yield agreed.pop(at)
            await asyncio.sleep(0)

    def _can_read_here(self, copy: Copy) -> bool:
        return copy.node == self._peers.name and self._peers.state is State.SERVING

    def _choose(self, shard: Shard, quorum: Quorum) -> tuple[list[Copy], int]:
        """The copies that count and can answer, the best first, and how many of them must.

        This node's comes first and then the lead's, which feeds and queries may have shown a write from
        that no other copy has yet.
        """
        peers = self._peers
        needed, nodes = quorum.need(shard, self._leads.zone_of)
        ranked = []
        for at, copy in enumerate(shard.copies):
            state = peers.state_of(copy.node)
            if state < State.REFILLING and copy.node in nodes:
                ranked.append((state, copy.node != peers.name, at, copy))
        ranked.sort()
        return [each[3] for each in ranked], min(needed, len(nodes))

    async def _read_agreed(self, db: Database, want: Want, copies: list[Copy]) -> Found | None:
        """None unless they all answer soon, and alike."""
        first = copies[0]
        calls: list[asyncio.Future[Any]] = [
            self._peers.send(copy.node, ReadStamps(db.name, db.map_id, [(copy.id, want.id)]))
            for copy in copies[1:]
        ]
        if first.node != self._peers.name:
            calls.append(self._peers.send(first.node, ReadDocuments(db.name, db.map_id, [(first.id, want)])))
        answers = await _promptly(calls, HEDGE_SECONDS) if calls else []
        if None in answers:
            return None
        doc = (
            _load(db, self._copies.open(db, first.id), want)
            if first.node == self._peers.name
            else answers.pop()[0]
        )
        stamp = doc and doc.stamps[0]
        if any(answer[0] != stamp for answer in answers) or (want.revs and _lacks_content(doc, want)):
            return None
        return Found(doc, len(copies))

    async def _read_batch(
        self, db: Database, wants: Sequence[Want], quorum: Quorum
    ) -> dict[int, Document | None]:
        """By their places, those documents on which the copies agree."""
        chosen: dict[int, list[Copy]] = {}
        reads: dict[str, list[tuple[int, int]]] = {}
        checks: dict[str, list[tuple[int, int]]] = {}
        for at, want in enumerate(wants):
            shard = db.shard_of(want.id)
            if shard.begin not in chosen:
                copies, needed = self._choose(shard, quorum)
                chosen[shard.begin] = copies[:needed] if len(copies) >= needed or not quorum.strict else []
            for rank, copy in enumerate(chosen[shard.begin]):
                (checks if rank else reads).setdefault(copy.node, []).append((at, copy.id))
        send = self._peers.send
        calls: list[asyncio.Future[Any]] = [
            *(
                send(node, ReadDocuments(db.name, db.map_id, [(copy, wants[at]) for at, copy in each]))
                for node, each in reads.items()
            ),
            *(
                send(node, ReadStamps(db.name, db.map_id, [(copy, wants[at].id) for at, copy in each]))
                for node, each in checks.items()
            ),
        ]
        answers = await _promptly(calls, self._config[REQUEST_TIMEOUT])
        docs: dict[int, Document | None] = {}
        for asked, answer in zip(reads.values(), answers, strict=False):
            docs.update((at, doc) for (at, _), doc in zip(asked, answer or (), strict=False))
        for asked, answer in zip(checks.values(), answers[len(reads) :], strict=True):
            for index, (at, _) in enumerate(asked):
                if at in docs and (answer is None or answer[index] != ((doc := docs[at]) and doc.stamps[0])):
                    del docs[at]
        return {at: doc for at, doc in docs.items() if not _lacks_content(doc, wants[at])}

    async def _read_all(self, db: Database, want: Want, shard: Shard, quorum: Quorum) -> Found:
        """Ask every copy for the document, merge the answers, and have those that are behind repaired."""
        self._leads.lead_of(shard)
        peers = self._peers
        needed, nodes = quorum.need(shard, self._leads.zone_of)
        needed = min(needed, len(nodes))
        # The merged tree's winner may be a leaf that wins on no single copy.
        want = replace(want, leaves=not want.bare)
        calls = {
            peers.send(copy.node, ReadDocuments(db.name, db.map_id, [(copy.id, want)])): copy
            for copy in shard.copies
            if peers.state_of(copy.node) < State.REFILLING
        }
        answers = await self._collect(calls, needed, nodes)
        counted = sum(copy.node in nodes for copy in answers)
        self._missed_quorums["read"] += counted < needed
        if not answers or (quorum.strict and counted < needed):
            raise missed(counted, needed, f"answered for shard {range_name(shard.range)} of {db.name}")
        for (target, ours), (source, theirs) in permutations(answers.items(), 2):
            if theirs is not None and not includes(ours.stamps if ours else [], theirs.stamps[0]):
                listed = [(want.id, theirs.stamps[0])]
                peers.notify(target.node, Repair(db.name, db.map_id, target.id, source.id, listed))
        return Found(_merged([doc for doc in answers.values() if doc], db.revs_limit), len(answers))

    async def _collect(
        self, calls: dict[asyncio.Future[list[Document | None]], Copy], needed: int, nodes: list[str]
    ) -> dict[Copy, Document | None]:
        """Wait for as many as are needed, and then only a moment for the rest."""
        for call in calls:
            call.add_done_callback(discard)
        while waiting := [call for call in calls if not call.done()]:
            answered = (copy for call, copy in calls.items() if call.done() and not call.exception())
            enough = sum(copy.node in nodes for copy in answered) >= needed
            seconds = HEDGE_SECONDS if enough else self._config[REQUEST_TIMEOUT]
            done, _ = await asyncio.wait(waiting, timeout=seconds, return_when=asyncio.FIRST_COMPLETED)
            if not done:
                break
        failures = [error for call in calls if call.done() and (error := call.exception())]
        answers = {
            copy: call.result()[0] for call, copy in calls.items() if call.done() and not call.exception()
        }
        for error in failures:
            if isinstance(error, Misrouted) or not answers:
                raise error
        return answers

    def _on_read(self, db: Database, call: ReadDocuments, _sender: str) -> list[Document | None]:
        docs: list[Document | None] = []
        size = 0
        for copy_id, want in call.wants:
            docs.append(doc := _load(db, self._copies.open(db, copy_id), want))
            size += sum(len(revision.body) for revision in doc.revisions) if doc else 0
            if size > 4 * PAGE_BYTES:
                break
        return docs

    def _on_stamps(self, db: Database, call: ReadStamps, _sender: str) -> list[Stamp | None]:
        stamps = (self._copies.open(db, copy_id).stamps(doc_id) for copy_id, doc_id in call.ids)
        return [each[0] if each else None for each in stamps]


def _load(db: Database, copy: CopyReader, want: Want) -> Document | None:
    if want.leaves or want.revs or want.history:
        copy = copy.snapshot()
    doc = copy.document(want.id)
    if doc is None or doc.is_local:
        return doc
    # The limit may have been lowered since the last write.
    doc.tree = stemmed(doc.tree, db.revs_limit)
    if want.bare:
        doc.revisions = []
    elif want.leaves or want.revs:
        copy.add_revisions(doc, want.revs + [leaf.rev for leaf in doc.tree.leaves if want.leaves])
    if want.history:
        loaded = {revision.rev for revision in doc.revisions}
        for rev in dict.fromkeys(rev for each in list(doc.revisions) for rev in ancestry(doc.tree, each.rev)):
            if rev not in loaded and (stored := copy.revision(doc.id, rev)):
                doc.revisions.append(Revision(rev, stored.deleted, b""))
    return doc


def _lacks_content(doc: Document | None, want: Want) -> bool:
    """A copy that caught up late has only the leaves. Another may still have the revision."""
    return doc is not None and any(rev in doc.tree.parents and not doc.revision(rev) for rev in want.revs)


def _merged(docs: list[Document], revs_limit: int) -> Document | None:
    merged = None
    for doc in docs:
        merged = reconcile(merged, doc, revs_limit, _UNWRITTEN) or merged
    if merged is None or merged.is_local:
        return merged
    contents: dict[str, Revision] = {}
    for revision in (each for doc in docs for each in doc.revisions if each.rev in merged.tree.parents):
        if revision.body or revision.rev not in contents:
            contents[revision.rev] = revision
    leaves = merged.tree.leaves
    winner = [contents.pop(leaves[0].rev)] if contents and leaves else []
    return Document(merged.id, merged.seq, merged.stamps, merged.tree, winner + list(contents.values()))


async def _promptly(calls: list[asyncio.Future[Any]], seconds: float) -> list[Any]:
    """The answers, with None for each call that failed or took too long."""

    def give_up() -> None:
        for call in calls:
            if not call.done() and not isinstance(call, asyncio.Task):
                call.set_exception(PeerDown("The node is slow."))

    timer = asyncio.get_running_loop().call_later(seconds, give_up)
    answers = []
    try:
        for call in calls:
            try:
                answers.append(await call)
            except Unavailable:
                answers.append(None)
    finally:
        timer.cancel()
        for call in calls[len(answers) :]:
            call.add_done_callback(discard)
    return answers
