"""Reading documents from R copies: one sends the document, the others only say whether they agree."""

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Collection, Sequence
from functools import partial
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
from couchring.documents.tree import stemmed
from couchring.errors import Misrouted, PeerDown, Unavailable
from couchring.handoff.messages import Repair
from couchring.partition.ring import range_name
from couchring.partition.shardmap import Copy, Database, Shard
from couchring.quorum.leads import RETRYABLE, Attempts, Leads
from couchring.quorum.quorums import DEFAULT, MissedQuorums, Quorum, missed
from couchring.runtime.fetches import PacedFetch
from couchring.runtime.slices import Slices, TurnQuota, in_slices, take_turn
from couchring.runtime.work import Holding
from couchring.storage.copy import ShardCopy
from couchring.storage.reader import CopyReader

_IDS_PER_CALL = 250
_SINGLE_READS_AT_ONCE = 8
_ANSWER_WEIGHT = 4 * PAGE_BYTES
_LEAVES_WEIGHT = 8 * PAGE_BYTES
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
    pooled: bool = False
    """It stands for several wants of one document, and may get only as many of `revs` as fit an answer."""
    first_leaves: bool = False
    """With `leaves`, it may get only as many as are fit to hold, the best first, and those in `revs`."""

    @property
    def is_plain(self) -> bool:
        """One record answers it."""
        return not (self.revs or self.leaves or self.history)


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
        self._quota = TurnQuota(peers.capacity.slices)
        copies.serve(ReadDocuments, self._on_read)
        copies.serve(ReadStamps, self._on_stamps)

    async def read(self, db: Database, want: Want, quorum: Quorum = DEFAULT) -> Found:
        attempts = None
        while True:
            try:
                shard = db.shard_of(want.id)
                if len(shard.copies) == 1 and self._can_read_here(shard.copies[0]):
                    return Found(await self._load(db, shard.copies[0].id, want), 1)
                copies, needed = self._choose(shard, quorum)
                found = await self._read_agreed(db, want, copies[:needed]) if len(copies) >= needed else None
                if found:
                    return found
                async with PacedFetch((shard.begin, quorum)) as fetch:
                    found = await self._read_all(db, want, shard, quorum)
                    await fetch.brought(found.doc.weight if found.doc else 0)
                    return found
            except RETRYABLE as error:
                attempts = attempts or Attempts(self._catalog)
                db = await attempts.again(db, error)

    async def read_many(
        self, db: Database, wants: Sequence[Want], quorum: Quorum = DEFAULT
    ) -> AsyncGenerator[Document | None, None]:
        """In the order asked, with one message to each node for a batch of documents."""
        with Holding() as held:
            for start in range(0, len(wants), _IDS_PER_CALL):
                db = self._catalog.current(db)
                batch = wants[start : start + _IDS_PER_CALL]
                agreed = await self._read_batch(db, _pooled(batch), quorum)
                held.resize(weight := sum(doc.weight for doc in agreed.values() if doc))
                docs = _satisfied(batch, agreed)
                rest = [at for at in range(len(batch)) if at not in docs]
                slices = Slices()
                for at in range(len(batch)):
                    if at not in docs:
                        some, rest = rest[:_SINGLE_READS_AT_ONCE], rest[_SINGLE_READS_AT_ONCE:]
                        singles = await asyncio.gather(
                            *(self._read_in_turn(db, batch[each], quorum) for each in some)
                        )
                        docs.update(zip(some, singles, strict=True))
                        held.resize(weight + sum(doc.weight for doc in singles if doc))
                    yield docs.pop(at)
                    # The time that the caller takes over each document counts too.
                    if slices.due():
                        await slices.rest()
                await asyncio.sleep(0)

    async def _read_in_turn(self, db: Database, want: Want, quorum: Quorum) -> Document | None:
        """These are mostly large documents, which must not all be decoded in one turn of the loop."""
        await take_turn()
        return (await self.read(db, want, quorum)).doc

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
        doc = await self._load(db, first.id, want) if first.node == self._peers.name else answers.pop()[0]
        stamp = doc and doc.stamps[0]
        if any(answer[0] != stamp for answer in answers) or (
            doc and want.revs and _lacks_content(doc, doc.by_rev(), want)
        ):
            return None
        return Found(doc, len(copies))

    async def _read_batch(
        self, db: Database, wants: Sequence[Want], quorum: Quorum
    ) -> dict[str, Document | None]:
        """By their ids, those documents on which the copies agree."""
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
        return {wants[at].id: doc for at, doc in docs.items()}

    async def _read_all(self, db: Database, want: Want, shard: Shard, quorum: Quorum) -> Found:
        """Ask every copy for the document, merge the answers, and have those that are behind repaired."""
        self._leads.lead_of(shard)
        peers = self._peers
        needed, nodes = quorum.need(shard, self._leads.zone_of)
        needed = min(needed, len(nodes))
        # The merged tree's winner may be a leaf that wins on no single copy.
        want = replace(want, leaves=not want.bare, first_leaves=want.first_leaves or not want.leaves)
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
        merged = _merged([doc for doc in answers.values() if doc], db.revs_limit)
        if merged and merged.tree.leaves and want.first_leaves and not want.bare:
            winner = merged.revision(merged.tree.leaves[0].rev)
            if not (winner and winner.body):
                return await self._read_all(db, replace(want, leaves=True, first_leaves=False), shard, quorum)
        return Found(merged, len(answers))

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

    def _on_read(
        self, db: Database, call: ReadDocuments, _sender: str
    ) -> list[Document | None] | Awaitable[list[Document | None]]:
        copy_id, want = call.wants[0]
        if len(call.wants) == 1 and want.is_plain and not self._quota.is_spent:
            copy = self._copies.open(db, copy_id)
            return copy.attempt(lambda: [_record(db, copy, want, self._quota)])
        return self._read_in_slices(db, call.wants)

    async def _read_in_slices(self, db: Database, wants: list[tuple[int, Want]]) -> list[Document | None]:
        docs: list[Document | None] = []
        weight, slices = 0, Slices()
        for copy_id, want in wants:
            if slices.due():
                await slices.rest()
            docs.append(doc := await self._load(db, copy_id, want))
            weight += doc.weight if doc else 0
            if weight > _ANSWER_WEIGHT:
                break
        return docs

    def _on_stamps(
        self, db: Database, call: ReadStamps, _sender: str
    ) -> list[Stamp | None] | Awaitable[list[Stamp | None]]:
        if len(call.ids) != 1 or self._quota.is_spent:
            return self._stamps_in_slices(db, call.ids)
        copy, doc_id = self._copies.open(db, call.ids[0][0]), call.ids[0][1]
        return copy.attempt(lambda: [_stamp(copy, doc_id, self._quota)])

    async def _stamps_in_slices(self, db: Database, ids: list[tuple[int, str]]) -> list[Stamp | None]:
        # A stamp is stored with the winner's body, and so costs as much to fetch.
        stamps = []
        async for copy_id, doc_id in in_slices(ids):
            if self._quota.is_spent:
                await self._quota.wait(db.name)
            copy = self._copies.open(db, copy_id)
            stamps.append(await copy.read(partial(_stamp, copy, doc_id, self._quota)))
        return stamps

    async def _load(self, db: Database, copy_id: int, want: Want) -> Document | None:
        if self._quota.is_spent:
            await self._quota.wait(db.name)
        copy = self._copies.open(db, copy_id)
        if want.is_plain or want.bare:
            return await copy.read(partial(_record, db, copy, want, self._quota))
        return await _with_revisions(db, copy, want, self._quota)


def _stamp(copy: CopyReader, doc_id: str, quota: TurnQuota) -> Stamp | None:
    stamps = copy.stamps(doc_id, quota.spend)
    return stamps[0] if stamps else None


def _record(db: Database, copy: CopyReader, want: Want, quota: TurnQuota) -> Document | None:
    doc = copy.document(want.id)
    if doc is not None and doc.revisions:
        quota.spend(len(doc.revisions[0].body))
    if doc is not None and (want.bare or len(doc.tree.parents) > db.revs_limit) and not doc.is_local:
        # The limit may have been lowered since the last write.
        doc.tree = stemmed(doc.tree, db.revs_limit)
        if want.bare:
            doc.revisions = []
    return doc


async def _with_revisions(db: Database, copy: ShardCopy, want: Want, quota: TurnQuota) -> Document | None:
    snapshot = copy.snapshot()
    doc = await copy.read(partial(_record, db, snapshot, want, quota))
    if doc is None or doc.is_local:
        return doc
    parents, loaded = doc.tree.parents, doc.by_rev()
    leaves = dict.fromkeys(leaf.rev for leaf in doc.tree.leaves) if want.leaves else {}
    weight = 0

    def revision(rev: str) -> Awaitable[Revision | None]:
        return copy.read(partial(snapshot.revision, want.id, rev))

    named = set(want.revs)
    async for rev in in_slices([*leaves, *want.revs]):
        if want.pooled and weight > _ANSWER_WEIGHT and rev not in leaves:
            break
        if want.first_leaves and weight > _LEAVES_WEIGHT and (want.pooled or rev not in named):
            continue
        if rev in parents and rev not in loaded and (stored := await revision(rev)):
            loaded[rev] = stored
            weight += stored.weight
    async for rev in in_slices(_ancestors(parents, loaded) if want.history else ()):
        if stored := await revision(rev):
            loaded[rev] = Revision(rev, stored.deleted, b"")
    doc.revisions = list(loaded.values())
    return doc


def _ancestors(parents: dict[str, str], revs: Collection[str]) -> list[str]:
    """Those of all the revisions, each once, the revisions themselves aside."""
    found: dict[str, None] = {}
    for start in revs:
        rev = parents[start]
        while rev and rev not in revs and rev not in found:
            found[rev] = None
            rev = parents[rev]
    return list(found)


def _pooled(wants: Sequence[Want]) -> Sequence[Want]:
    """One want for each document, so that its tree is read and sent once."""
    pool: dict[str, Want] = {}
    for want in wants:
        other = pool.get(want.id)
        if other is None:
            pool[want.id] = want
            continue
        if not other.pooled:
            other = pool[want.id] = replace(other, revs=list(other.revs), pooled=True)
        other.revs += want.revs
        other.leaves |= want.leaves
        other.history |= want.history
        other.bare &= want.bare
        other.first_leaves &= want.first_leaves
    return list(pool.values())


def _satisfied(wants: Sequence[Want], docs: dict[str, Document | None]) -> dict[int, Document | None]:
    """By their places, the wants that these documents answer."""
    contents: dict[str, dict[str, Revision]] = {}
    satisfied = {}
    for at, want in enumerate(wants):
        if want.id not in docs:
            continue
        if (doc := docs[want.id]) and want.revs:
            if want.id not in contents:
                contents[want.id] = doc.by_rev()
            if _lacks_content(doc, contents[want.id], want):
                continue
        satisfied[at] = doc
    return satisfied


def _lacks_content(doc: Document, contents: dict[str, Revision], want: Want) -> bool:
    """A copy that caught up late has only the leaves. Another may still have the revision."""
    return any(rev in doc.tree.parents and not (rev in contents and contents[rev].body) for rev in want.revs)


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
    winner = [contents.pop(leaves[0].rev)] if leaves and leaves[0].rev in contents else []
    revisions = winner + list(contents.values())
    return Document(merged.id, merged.seq, merged.stamps, merged.tree, revisions, 0, merged.readership)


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
