"""A write at the lead: decide each edit, then send the results to the other copies while the disk syncs."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial

from msgspec import Struct

from couchring import errors
from couchring.cluster.copies import LocalCopies
from couchring.cluster.messages import DatabaseCall
from couchring.cluster.peers import Peers
from couchring.config.core import MAX_PARTITION_SIZE
from couchring.config.values import Config
from couchring.documents.edits import (
    Contents,
    Edit,
    EditKind,
    apply_edit,
    apply_erasure,
    apply_replicated,
    apply_resolution,
)
from couchring.documents.model import DESIGN, Document, Leaf, Revision, Tree
from couchring.documents.reconcile import CLOCK_LINE, restamp
from couchring.documents.tree import EMPTY, purge
from couchring.errors import CouchError, Forbidden, PeerDown
from couchring.handoff.blobs import BlobTransfer
from couchring.handoff.receiver import Receiver
from couchring.partition.ring import partition_of
from couchring.partition.shardmap import Database
from couchring.quorum.fanout import Fanout
from couchring.quorum.leads import Leads
from couchring.quorum.quorums import MissedQuorums, Quorum
from couchring.runtime.environment import Environment
from couchring.storage.copy import ShardCopy
from couchring.storage.store import Store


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
        await self._peers.room()
        ids = list(dict.fromkeys(copy_id for copy_id, _ in call.edits))
        copies = dict(zip(ids, await self._leads.claim(db, ids, call.force_lead), strict=True))
        if unknown := self._unknown_parents(db, copies, call.edits):
            await self._ask_peers(db, unknown)
            await self._leads.claim(db, ids, call.force_lead)
        if not awaited():
            # Another lead has had these edits, and here they could undo a later purge or local write.
            raise PeerDown("The coordinator has given this node up.")

        fanout = Fanout(self._config, self._store, self._peers, self._leads, db, call.quorum)
        outcomes, tallies = [], []
        for copy_id, edit in call.edits:
            try:
                outcome, doc = self._apply(db, copies[copy_id], edit, call.retry)
            except CouchError as error:
                if error.status >= 500:
                    raise
                outcome, doc = Outcome(error=errors.pack(error)), None
            outcomes.append(outcome)
            tallies.append(fanout.add(copies[copy_id], doc) if doc else ())
        # Even a refusal waits, so that the loser of a race can read the winner at once.
        answered = await fanout.finish(everyone=call.force_lead, blob_bytes=blob_bytes)
        if not fanout.met:
            for outcome, counted in zip(outcomes, tallies, strict=True):
                outcome.short = not all(tally.met for tally in counted)
                self._missed_quorums["write"] += outcome.short
        return Written(outcomes, answered)

    def _unknown_parents(
        self, db: Database, copies: dict[int, ShardCopy], edits: Iterable[tuple[int, Edit]]
    ) -> dict[ShardCopy, list[str]]:
        unknown: dict[ShardCopy, list[str]] = {}
        for copy_id, edit in edits:
            if edit.kind is EditKind.EDIT and edit.path and len(db.shard_of_copy[copy_id].copies) > 1:
                doc = copies[copy_id].staged(edit.id)
                if doc is None or edit.path[0] not in doc.tree.parents:
                    unknown.setdefault(copies[copy_id], []).append(edit.id)
        return unknown

    async def _ask_peers(self, db: Database, unknown: dict[ShardCopy, list[str]]) -> None:
        """The client got its revision somewhere. If another copy has it, this is no conflict."""
        for copy, ids in unknown.items():
            for other in db.shard_of_copy[copy.id].copies:
                if other.id != copy.id:
                    with suppress(PeerDown):
                        await self._receiver.take(db, copy, other, ids)

    def _apply(
        self, db: Database, copy: ShardCopy, edit: Edit, retry: bool
    ) -> tuple[Outcome, Document | None]:
        """The outcome, and the state that the other copies must have for it to hold."""
        old = copy.staged(edit.id)
        if edit.kind is EditKind.LOCAL:
            return Outcome(edit.rev), self._put_local(copy, old, edit)
        tree = old.tree if old else EMPTY
        outcome, grown, revisions = self._decide(db, tree, edit, partial(copy.content, old), retry)
        if grown == tree:
            return outcome, old
        if db.partitioned and edit.kind in (EditKind.EDIT, EditKind.RESOLVE):
            self._check_partition_size(copy, edit.id, tree, grown)
        stamps = restamp(copy.next_stamp(), old.stamps) if old else [copy.next_stamp()]
        new = Document(edit.id, 0, stamps, grown, revisions, int(self._env.now()))
        new.seq = copy.put(old, new)
        return outcome, new

    def _decide(
        self, db: Database, tree: Tree, edit: Edit, contents: Contents, retry: bool
    ) -> tuple[Outcome, Tree, list[Revision]]:
        if edit.kind is EditKind.EDIT:
            grown, revision = apply_edit(tree, edit, contents, db.revs_limit, retry)
            return Outcome(revision.rev), grown, [revision]
        if edit.kind is EditKind.REPLICATED:
            grown, new = apply_replicated(tree, edit, contents, db.revs_limit)
            return Outcome(edit.rev), grown, [new] if new else []
        if edit.kind is EditKind.RESOLVE:
            grown, revisions = apply_resolution(tree, edit, contents, db.revs_limit, retry)
            return Outcome(revisions[0].rev), grown, revisions
        if edit.kind is EditKind.ERASE:
            return Outcome(), apply_erasure(tree, edit), []
        grown, done = purge(tree, edit.path, self._env.random.getrandbits(63), db.revs_limit)
        earlier = (rev for each in tree.purges for rev in each.leaves if retry and rev in edit.path)
        return Outcome(purged=done.leaves if done else tuple(earlier)), grown, []

    def _put_local(self, copy: ShardCopy, old: Document | None, edit: Edit) -> Document:
        moment = max(int(self._env.now() * 1e6), old.stamps[0][1] + 1 if old else 0)
        tree = Tree([Leaf(edit.rev, edit.deleted, 0)], {edit.rev: ""})
        revision = Revision(edit.rev, edit.deleted, b"{}" if edit.deleted else edit.body)
        new = Document(edit.id, 0, [(CLOCK_LINE, moment)], tree, [revision])
        new.seq = copy.put(old, new)
        return new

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
