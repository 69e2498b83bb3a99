"""A write at the lead: decide each edit, then send the results to the other copies while the disk syncs."""

from collections import deque
from collections.abc import Callable
from contextlib import suppress
from itertools import accumulate

from msgspec import Struct

from couchring import errors
from couchring.cluster.copies import LocalCopies
from couchring.cluster.messages import DatabaseCall
from couchring.cluster.peers import Peers
from couchring.config.core import (
    MAX_CONFLICTS_SIZE,
    MAX_DOCUMENT_REVISIONS,
    MAX_DOCUMENT_SIZE,
    MAX_FRAME_BYTES,
    MAX_PARTITION_SIZE,
    PAGE_BYTES,
)
from couchring.config.values import Config
from couchring.documents.audience import Viewer
from couchring.documents.authorship import address, address_new, admit_edit, hidden_leaves, lent
from couchring.documents.edits import (
    Edit,
    EditKind,
    apply_edit,
    apply_erasure,
    apply_replicated,
    apply_resolution,
)
from couchring.documents.model import DESIGN, REV_WEIGHT, Document, Grant, Leaf, Revision, Tree
from couchring.documents.reconcile import CLOCK_LINE, restamp
from couchring.documents.tree import EMPTY, GrowingTree, purge
from couchring.errors import CouchError, Forbidden, Interrupted, Misrouted, PeerDown, TooLarge
from couchring.handoff.blobs import BlobTransfer
from couchring.handoff.receiver import Receiver
from couchring.partition.ring import partition_of
from couchring.partition.shardmap import Database
from couchring.quorum.fanout import Fanout
from couchring.quorum.leads import Leads
from couchring.quorum.quorums import MissedQuorums, Quorum
from couchring.runtime.environment import Environment
from couchring.runtime.slices import take_turn
from couchring.storage.copy import ShardCopy
from couchring.storage.store import Store

_ALWAYS_ALLOWED_LEAVES = 8
_RESTORED_CONFLICTS_BYTES = MAX_FRAME_BYTES // 2
"""Twice what a backup holds of one document. Copies must still be able to send it in one message."""

_LARGE_EDITS, _LARGE_BYTES = 16, 32 << 10
"""A call with so many edits, or with one so large, gives way while LevelDB is behind."""

_PART_WEIGHT = 2 * PAGE_BYTES
"""Of the stored documents that are rewritten in one go. A small edit may be of a very large document."""


class Outcome(Struct, array_like=True, gc=False):
    rev: str = ""
    error: errors.Packed | None = None
    purged: tuple[str, ...] = ()
    short: bool = False
    """It is on disk, but on fewer copies than asked for."""


class Written(Struct, array_like=True):
    outcomes: list[Outcome]
    copies: int
    """The fewest that had acknowledged any of the writes by the time of the reply."""
    retried: bool = False
    """The coordinator sent some edit again, not knowing what had become of it."""


class WriteEdits(DatabaseCall[Written]):
    wire_name = "WriteEdits"
    edits: list[tuple[int, Edit]]
    """Each with the copy that should lead it."""
    quorum: Quorum
    retry: bool
    force_lead: bool


class _Contents:
    """The revisions of a document that is being edited, and the weight of those that have been looked at."""

    __slots__ = ("_copy", "added", "borrower", "old", "weight")

    def __init__(self, copy: ShardCopy, old: Document | None) -> None:
        self._copy, self.old, self.weight = copy, old, 0
        self.added: dict[str, Revision] = {}
        self.borrower: Viewer | None = None

    def __call__(self, rev: str) -> Revision | None:
        found = self.added.get(rev) or self._copy.content(self.old, rev)
        self.weight += found.weight if found else REV_WEIGHT
        return lent(found, self.borrower) if found and self.borrower else found

    def body_bytes(self, rev: str) -> int:
        found = self.added.get(rev) or self._copy.content(self.old, rev)
        self.weight += found.weight if found else REV_WEIGHT
        return len(found.body) if found else 0


class LeadWrites:
    def __init__(
        self,
        config: Config,
        env: Environment,
        store: Store,
        peers: Peers,
        copies: LocalCopies,
        missed_quorums: MissedQuorums,
        leads: Leads,
        blobs: BlobTransfer,
        receiver: Receiver,
    ) -> None:
        self._config, self._env, self._store, self._peers = config, env, store, peers
        self._missed_quorums, self._blobs, self._receiver, self._leads = (
            missed_quorums,
            blobs,
            receiver,
            leads,
        )
        copies.serve(WriteEdits, self._on_write)

    async def _on_write(self, db: Database, call: WriteEdits, sender: str) -> Written:
        awaited = self._peers.caller(sender)
        attachments = [each for _, edit in call.edits for each in edit.attachments]
        if not attachments:
            return await self._write(db, call, 0, awaited)
        with self._store.blobs.pinned() as pins:
            await self._blobs.ensure(db, attachments, [sender], pins)
            return await self._write(db, call, sum(each.stored_length for each in attachments), awaited)

    async def _write(
        self, db: Database, call: WriteEdits, blob_bytes: int, awaited: Callable[[], bool]
    ) -> Written:
        if len(call.edits) >= _LARGE_EDITS or any(len(edit.body) >= _LARGE_BYTES for _, edit in call.edits):
            await self._store.large_writes.wait()
        if warming := self._store.warm(db, [(copy_id, edit.id) for copy_id, edit in call.edits]):
            await warming
        await self._peers.room()
        copies = await self._claim(db, call)
        # Where access is by document, each edit is judged by the state that the one before has left.
        groups = deque([at] for at in range(len(call.edits))) if db.access_key else _by_document(call.edits)
        if await self._learn_parents(db, copies, call, groups):
            copies = await self._claim(db, call)
        written = Written([Outcome()] * len(call.edits), 1 << 30)
        await self._write_part(db, copies, call, groups, written, blob_bytes, awaited)
        try:
            while groups:
                await take_turn()
                await self._peers.room()
                copies = await self._claim(db, call)
                await self._write_part(db, copies, call, groups, written, blob_bytes, awaited)
        except Misrouted as error:
            # The coordinator must know that some of the edits have been applied.
            raise Interrupted(error.reason) from None
        return written

    async def _claim(self, db: Database, call: WriteEdits) -> dict[int, ShardCopy]:
        ids = list(dict(call.edits))
        return dict(zip(ids, await self._leads.claim(db, ids, call.force_lead), strict=True))

    async def _write_part(
        self,
        db: Database,
        copies: dict[int, ShardCopy],
        call: WriteEdits,
        groups: deque[list[int]],
        written: Written,
        blob_bytes: int,
        awaited: Callable[[], bool],
    ) -> None:
        """Take edits from the front of `groups`, which is nearly always all of them, and see them stored."""
        if not awaited():
            # Another lead has had these edits, and here they could undo a later purge or local write.
            raise PeerDown("The coordinator has given this node up.")
        fanout = Fanout(self._config, self._store, self._peers, self._leads, db, call.quorum)
        tallies, weight = [], 0
        while groups and weight <= _PART_WEIGHT:
            places = groups.popleft()
            copy_id, first = call.edits[places[0]]
            copy = copies[copy_id]
            old = copy.staged(first.id)
            if old is None and len(places) == 1 and (doc := self._create(db, copy, first)):
                written.outcomes[places[0]] = outcome = Outcome(first.rev)
                tallies.append(([outcome], fanout.add(copy, doc)))
                continue
            contents = _Contents(copy, old)
            outcomes, doc = self._apply(db, copy, old, contents, call, places)
            weight += contents.weight + (old.weight if old else 0)
            if len(outcomes) < len(places):
                groups.appendleft(places[len(outcomes) :])
            for at, outcome in zip(places, outcomes, strict=False):
                written.outcomes[at] = outcome
            if doc:
                tallies.append((outcomes, fanout.add(copy, doc)))
        # Even a refusal waits, so that the loser of a race can read the winner at once.
        answered = await fanout.finish(everyone=call.force_lead, blob_bytes=blob_bytes)
        written.copies = min(written.copies, answered)
        for outcomes, counted in () if fanout.met else tallies:
            for outcome in outcomes:
                outcome.short = not outcome.error and not all(tally.met for tally in counted)
                self._missed_quorums["write"] += outcome.short

    async def _learn_parents(
        self, db: Database, copies: dict[int, ShardCopy], call: WriteEdits, groups: deque[list[int]]
    ) -> bool:
        """Returns whether it had to wait for anything."""
        unknown: dict[ShardCopy, list[str]] = {}
        weight, rested = 0, False
        for places in groups:
            copy_id, first = call.edits[places[0]]
            if first.kind is not EditKind.EDIT or (len(places) == 1 and not first.path):
                continue
            if len(db.shard_of_copy[copy_id].copies) > 1:
                doc = copies[copy_id].staged(first.id)
                known = doc.tree.parents if doc else {}
                for at in places:
                    if (path := call.edits[at][1].path) and path[0] not in known:
                        unknown.setdefault(copies[copy_id], []).append(first.id)
                        break
                if (weight := weight + (doc.weight if doc else 0)) > _PART_WEIGHT:
                    weight, rested = 0, True
                    await take_turn()
        if unknown:
            await self._ask_peers(db, unknown)
        return rested or bool(unknown)

    async def _ask_peers(self, db: Database, unknown: dict[ShardCopy, list[str]]) -> None:
        """The client got its revision somewhere. If another copy has it, this is no conflict."""
        for copy, ids in unknown.items():
            for other in db.shard_of_copy[copy.id].copies:
                if other.id != copy.id:
                    with suppress(PeerDown):
                        await self._receiver.take(db, copy, other, ids)

    def _create(self, db: Database, copy: ShardCopy, edit: Edit) -> Document | None:
        """The commonest write, of a new document, leaves nothing to decide. None for any other."""
        if edit.kind is not EditKind.EDIT or edit.path or edit.attachments or db.partitioned or not edit.rev:
            return None
        tree = Tree([Leaf(edit.rev, edit.deleted, len(edit.body))], {edit.rev: ""})
        revision = Revision(edit.rev, edit.deleted, edit.body)
        new = Document(edit.id, 0, [copy.next_stamp()], tree, [revision], int(self._env.now()))
        if db.access_key:
            new.readership = address_new(edit, tree, self._moment(copy))
            if new.readership is None:
                return None
        new.seq = copy.put(None, new)
        return new

    def _moment(self, copy: ShardCopy) -> Grant:
        return int(self._env.now() * 1000), copy.next_stamp()

    def _apply(
        self,
        db: Database,
        copy: ShardCopy,
        old: Document | None,
        contents: _Contents,
        call: WriteEdits,
        places: list[int],
    ) -> tuple[list[Outcome], Document | None]:
        """Outcomes for the first of those edits, or all, and the state that the other copies must have."""
        first = call.edits[places[0]][1]
        if first.kind is EditKind.LOCAL:
            return [Outcome(first.rev)], self._put_local(copy, old, first)
        tree, readership = old.tree if old else EMPTY, None
        try:
            if first.author is not None:
                admit_edit(old, first)
                contents.borrower = first.author
            if first.kind in (EditKind.PURGE, EditKind.ERASE):
                outcomes, grown = self._prune(db, tree, first, call.retry)
            else:
                outcomes, grown = self._grow(db, tree, contents, call, places)
            if grown == tree:
                return outcomes, None if all(outcome.error for outcome in outcomes) else old
            if len(grown.leaves) > _ALWAYS_ALLOWED_LEAVES:
                self._check_conflicts_size(tree, grown, contents, first.restored)
            if db.partitioned and first.kind in (EditKind.EDIT, EditKind.RESOLVE):
                self._check_partition_size(copy, first.id, tree, grown)
            if db.access_key:
                added = list(contents.added.values())
                readership = address(old, first, grown, added, contents, self._moment(copy))
        except CouchError as error:
            return [_refusal(error)] * len(places), None
        stamps = restamp(copy.next_stamp(), old.stamps) if old else [copy.next_stamp()]
        revisions = [revision for rev, revision in contents.added.items() if rev in grown.parents]
        new = Document(first.id, 0, stamps, grown, revisions, int(self._env.now()), readership)
        new.seq = copy.put(old, new)
        return outcomes, new

    def _grow(
        self, db: Database, old: Tree, contents: _Contents, call: WriteEdits, places: list[int]
    ) -> tuple[list[Outcome], Tree]:
        tree, outcomes = GrowingTree(old), []
        for at in places:
            try:
                outcomes.append(Outcome(self._decide(tree, call.edits[at][1], contents, call.retry)))
            except CouchError as error:
                outcomes.append(_refusal(error))
            if contents.weight > _PART_WEIGHT:
                break
        if not contents.added and all(outcome.error for outcome in outcomes):
            return outcomes, old
        return outcomes, tree.finished(db.revs_limit)

    def _decide(self, tree: GrowingTree, edit: Edit, contents: _Contents, retry: bool) -> str:
        """Returns the edit's revision."""
        if edit.kind is EditKind.EDIT:
            revision = apply_edit(tree, edit, contents, retry)
            contents.added[revision.rev] = revision
            return revision.rev
        if edit.kind is EditKind.REPLICATED:
            if new := apply_replicated(tree, edit, contents, self._config[MAX_DOCUMENT_REVISIONS]):
                contents.added[new.rev] = new
            return edit.rev
        revisions = apply_resolution(tree, edit, contents, retry, hidden_leaves(contents.old, edit.author))
        contents.added.update((revision.rev, revision) for revision in revisions)
        return revisions[0].rev

    def _prune(self, db: Database, tree: Tree, edit: Edit, retry: bool) -> tuple[list[Outcome], Tree]:
        if edit.kind is EditKind.ERASE:
            return [Outcome()], apply_erasure(tree, edit)
        pruned, done = purge(tree, edit.path, self._env.random.getrandbits(63), db.revs_limit)
        named = set(edit.path if retry else ())
        earlier = (rev for each in tree.purges for rev in each.leaves if rev in named)
        return [Outcome(purged=done.leaves if done else tuple(earlier))], pruned

    def _put_local(self, copy: ShardCopy, old: Document | None, edit: Edit) -> Document:
        moment = max(int(self._env.now() * 1e6), old.stamps[0][1] + 1 if old else 0)
        tree = Tree([Leaf(edit.rev, edit.deleted, 0)], {edit.rev: ""})
        revision = Revision(edit.rev, edit.deleted, b"{}" if edit.deleted else edit.body)
        new = Document(edit.id, 0, [(CLOCK_LINE, moment)], tree, [revision])
        new.seq = copy.put(old, new)
        return new

    def _check_conflicts_size(self, old: Tree, new: Tree, contents: _Contents, restored: bool) -> None:
        config = self._config
        limit = max(config[MAX_CONFLICTS_SIZE], _ALWAYS_ALLOWED_LEAVES * config[MAX_DOCUMENT_SIZE])
        if restored:
            limit = max(limit, _RESTORED_CONFLICTS_BYTES)
        # A leaf's size includes its attachments, which do not count. So it only rules documents out.
        if sum(leaf.size for leaf in new.leaves) <= limit:
            return
        had, has = ({leaf.rev for leaf in tree.leaves} for tree in (old, new))
        grows = sum(map(contents.body_bytes, has - had)) > sum(map(contents.body_bytes, had - has))
        if grows and any(total > limit for total in accumulate(map(contents.body_bytes, sorted(has)))):
            reason = f"The document's conflicts would pass max_conflicts_size, {limit} bytes. Resolve some."
            raise TooLarge(reason, error="document_too_large")

    def _check_partition_size(self, copy: ShardCopy, doc_id: str, old: Tree, new: Tree) -> None:
        limit = self._config[MAX_PARTITION_SIZE]
        if (
            not limit
            or doc_id.startswith(DESIGN)
            or copy.staged_partition(partition_of(doc_id) or "").size < limit
        ):
            return
        if sum(leaf.size for leaf in new.leaves) > sum(leaf.size for leaf in old.leaves):
            reason = f"Partition limit exceeded due to update on '{doc_id}'"
            raise Forbidden(reason, error="partition_overflow")


def _by_document(edits: list[tuple[int, Edit]]) -> deque[list[int]]:
    """The places of the edits, in groups that each rewrite a document once. A document's stay in order."""
    groups: deque[list[int]] = deque()
    latest: dict[str, list[int]] = {}
    for at, (_, edit) in enumerate(edits):
        group = latest.get(edit.id)
        if (
            group
            and edit.kind is edits[group[0]][1].kind
            and edit.kind in (EditKind.EDIT, EditKind.REPLICATED)
            and edit.restored == edits[group[0]][1].restored
        ):
            group.append(at)
        else:
            latest[edit.id] = group = [at]
            groups.append(group)
    return groups


def _refusal(error: CouchError) -> Outcome:
    """A failure of the node, and not of the edit, fails the whole call."""
    if error.status >= 500:
        raise error
    return Outcome(error=errors.pack(error))
