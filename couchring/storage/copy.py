"""One copy of a shard on this node: staging writes to it, and its place in its own history."""

from collections.abc import Awaitable, Callable
from copy import copy as shallow_copy
from functools import cached_property
from typing import TypeVar

from couchring.documents.model import DESIGN, LOCAL, Document, Leaf, Revision, Stamp, Tree
from couchring.errors import Misrouted
from couchring.partition.ring import partition_of
from couchring.storage import keys, records
from couchring.storage.audiences import reindex
from couchring.storage.disk import DiskReader, prefix_end
from couchring.storage.journal import Journal
from couchring.storage.ranks import Ranks
from couchring.storage.reader import CopyReader
from couchring.storage.records import NO_STAMP, Change, Line, Position, Totals, encode

T = TypeVar("T")

Committed = Callable[["ShardCopy", list[str]], None]
"""Hears of each commit to a copy, with the ids of the documents that it changed, local ones aside."""

_RECENT_LINES = 16


class ShardCopy(CopyReader):
    """The inherited methods read what is committed. `staged`, `content` and `put` are for writers."""

    def __init__(
        self, journal: Journal, prefix: bytes, database: str, partitioned: bool, line: int, notify: Committed
    ) -> None:
        super().__init__(journal.disk, prefix)
        self.id = keys.copy_id(prefix)
        self.database = database
        self.line = line
        """The line that this run of the node writes."""
        self.committed = self.meta()
        self.committed.database = database
        self.next = shallow_copy(self.committed)
        """The totals once everything staged is committed."""
        self.dropped = False
        self.led_in: tuple[int, int] | None = None
        """The view of the cluster and the shard map in which this copy last caught up to lead."""
        self.by_document = False
        """Whether it keeps an index of its documents by principal."""
        self.concerned: list[str] = []
        """The principals who gained, kept or lost a document in the last commit."""
        self._concerned_next: list[str] = []
        self._journal, self.reads = journal, journal.disk.reads
        self._partitioned = partitioned
        self._notify = notify
        self._moves: list[tuple[Document | None, Document]] | None = None
        self._ranks: dict[bytes, Ranks] = {}

    @property
    def seq(self) -> int:
        return self.committed.seq

    @property
    def head(self) -> Position:
        return Position(self.committed.line, self.committed.seq, self.committed.local_seq)

    def at(self, snapshot: DiskReader) -> CopyReader:
        return CopyReader(snapshot, self.prefix)

    def snapshot(self) -> CopyReader:
        return self.at(self._journal.disk.snapshot())

    def attempt(self, read: Callable[[], T]) -> T | Awaitable[T]:
        """The result of a `read` of `cold_reads.py`, or, if the disk is slow, something to await for it."""
        done = self.reads.on_loop(self.database_key, read)
        return done[0] if done else self._read_in_thread(read)

    async def read(self, read: Callable[[], T]) -> T:
        done = self.reads.on_loop(self.database_key, read)
        return done[0] if done else await self._read_in_thread(read)

    async def _read_in_thread(self, read: Callable[[], T]) -> T:
        result = await self.reads.in_thread(self.database_key, read)
        if self.dropped:
            # It may have been read half erased.
            raise Misrouted("The copy has left this node.")
        return result

    @cached_property
    def lines(self) -> list[Line]:
        stored = self.disk.get(self.base + keys.LINES)
        return records.decode_lines(stored) if stored else []

    def lines_to_share(self, recent: bool = True) -> list[Line]:
        """With the line that this run will write, so that others know it before any token names it."""
        lines = self.lines[-_RECENT_LINES:] if recent else self.lines
        if lines and lines[-1].id == self.line:
            return lines
        return [*lines, Line(self.line, self.next.seq, self.next.local_seq)]

    def own(self, position: Position) -> Position | None:
        """How much of this copy's history the position has seen; None if it is from another history."""
        end = self.next.seq, self.next.local_seq
        for line in reversed(self.lines):
            if line.id == position.line:
                return Position(line.id, min(position.seq, end[0]), min(position.local_seq, end[1]))
            end = line.after_seq, line.after_local_seq
        return None

    async def live_before(self, doc_id: bytes) -> int:
        """How many documents that are not deleted have a smaller id."""
        return await self._rank(keys.LIVE, doc_id, self.committed.doc_count)

    async def conflicted_before(self, doc_id: bytes) -> int:
        return await self._rank(keys.CONFLICTED, doc_id, self.committed.conflict_count)

    async def changes_through(self, seq: int) -> int:
        """How many rows of the changes feed have this sequence number or a smaller one."""
        rows = self.committed.doc_count + self.committed.deleted_count
        return await self._rank(keys.CHANGE, (seq + 1).to_bytes(8), rows)

    def staged(self, doc_id: str) -> Document | None:
        stored = self._journal.get(self.document_key(doc_id))
        return records.decode_document(stored) if stored else None

    def staged_stamps(self, doc_id: str, on_size: Callable[[int], None] | None = None) -> list[Stamp]:
        stored = self._journal.get(self.document_key(doc_id))
        if stored and on_size:
            on_size(len(stored))
        return records.decode_stamped(stored).stamps if stored else []

    def content(self, doc: Document | None, rev: str) -> Revision | None:
        """The content of a revision of a staged document."""
        if doc is None or rev not in doc.tree.parents:
            return None
        if found := doc.revision(rev):
            return found
        stored = self._journal.get(self.revision_key(doc.id, rev))
        return records.decode_revision(stored) if stored else None

    def staged_partition(self, name: str) -> Totals:
        stored = self._journal.get(self.partition_key(name))
        return records.decode_totals(stored) if stored else Totals()

    def staged_value(self, key: bytes) -> bytes | None:
        return self._journal.get(key)

    def next_stamp(self) -> Stamp:
        return self.line, self.next.seq + 1

    def stage(self, key: bytes, value: bytes | None) -> None:
        """Write one of this copy's keys with the next commit."""
        self._check_writable()
        self._journal.staged[key] = value
        self._journal.commit_soon()

    def put(self, old: Document | None, new: Document, via: Stamp = NO_STAMP) -> int:
        """Stage a new state of a document over the staged one, and return its sequence number.

        `new` carries the contents of the leaves that `old` does not have.
        """
        self._check_writable()
        if new.id.startswith(LOCAL):
            return self._put_local(old, new)
        if old is None and len(new.tree.leaves) == len(new.revisions) == 1:
            plain = not (new.revisions[0].attachments or new.tree.purges or new.readership)
            if plain and not (self._partitioned or self.by_document):
                return self._put_first(new, via)
        if old is not None and old.tree == new.tree and old.readership == new.readership:
            same = Document(
                old.id, old.seq, new.stamps, old.tree, old.revisions, new.modified, old.readership
            )
            self.stage(self.document_key(old.id), encode(same))
            return old.seq
        moves = self._begin()
        batch, base, meta = self._journal.staged, self.base, self.next
        winner = self._put_contents(old, new)
        meta.seq = seq = meta.seq + 1
        stored = Document(new.id, seq, new.stamps, new.tree, winner, new.modified, new.readership)
        leaves, name = new.tree.leaves, new.id.encode()
        batch[base + keys.DOCUMENT + name] = encode(stored)
        change = encode(Change(seq, new.id, leaves, new.stamps[0], via))
        batch[base + (keys.CHANGE if leaves else keys.PURGED) + seq.to_bytes(8)] = change
        if stored.live:
            batch[base + keys.LIVE + name] = leaves[0].rev.encode()
        elif old is not None and old.live:
            batch[base + keys.LIVE + name] = None
        if old is not None:
            batch[base + (keys.CHANGE if old.tree.leaves else keys.PURGED) + old.seq.to_bytes(8)] = None
        if change_in_conflict := new.tree.conflicted - (old is not None and old.tree.conflicted):
            batch[base + keys.CONFLICTED + name] = b"" if change_in_conflict > 0 else None
            meta.conflict_count += change_in_conflict
        self._count(old, stored)
        if self.by_document:
            self._concerned_next += reindex(self._journal, base, old, stored)
        moves.append((old, stored))
        return seq

    def _put_first(self, new: Document, via: Stamp) -> int:
        """What is left of `put` for the commonest write: a new document of one leaf and nothing else."""
        moves, meta = self._moves, self.next
        if moves is None or meta.line != self.line:
            moves = self._begin()
        batch, base, leaves, name = self._journal.staged, self.base, new.tree.leaves, new.id.encode()
        meta.seq = seq = meta.seq + 1
        stored = Document(new.id, seq, new.stamps, new.tree, new.revisions, new.modified)
        batch[base + keys.DOCUMENT + name] = encode(stored)
        batch[base + keys.CHANGE + seq.to_bytes(8)] = encode(Change(seq, new.id, leaves, new.stamps[0], via))
        if not leaves[0].deleted:
            batch[base + keys.LIVE + name] = leaves[0].rev.encode()
        meta.add(leaves, 1)
        moves.append((None, stored))
        return seq

    def put_stored(self, change: Change, record: bytes, line: int) -> bool:
        """Stage a plain record, as it is on that line of another copy. False if this copy has the id."""
        name, base = change.id.encode(), self.base
        if self._journal.get(key := base + keys.DOCUMENT + name) is not None:
            return False
        self._check_writable()
        moves = self._begin()
        batch, leaves = self._journal.staged, change.leaves
        self.next.seq = seq = self.next.seq + 1
        batch[key] = records.renumbered(record, change, seq)
        row = Change(seq, change.id, leaves, change.stamp, (line, change.seq))
        batch[base + keys.CHANGE + seq.to_bytes(8)] = encode(row)
        if not leaves[0].deleted:
            batch[base + keys.LIVE + name] = leaves[0].rev.encode()
        # Totals and ranks need only the leaves.
        outline = Document(change.id, seq, [], Tree(leaves, {}), [])
        self._count(None, outline)
        moves.append((None, outline))
        return True

    def skip_to(self, seq: int) -> None:
        """Leave the sequence numbers up to this one unused, unless the copy is already past it."""
        if seq > self.next.seq:
            self._check_writable()
            self._begin()
            self.next.seq = seq
            self._journal.staged[keys.META + self.prefix] = encode(self.next)

    def _put_local(self, old: Document | None, new: Document) -> int:
        self._begin()
        batch, log = self._journal.staged, self.base + keys.LOCAL_CHANGE
        self.next.local_seq = seq = self.next.local_seq + 1
        batch[self.document_key(new.id)] = encode(Document(new.id, seq, new.stamps, new.tree, new.revisions))
        batch[log + seq.to_bytes(8)] = encode(Change(seq, new.id, [], new.stamps[0], NO_STAMP))
        if old is not None:
            batch[log + old.seq.to_bytes(8)] = None
        return seq

    def _put_contents(self, old: Document | None, new: Document) -> list[Revision]:
        """Store the contents that do not win apart, and return the one that goes with the document."""
        batch, tree = self._journal.staged, new.tree
        for revision in new.revisions:
            for attachment in revision.attachments:
                batch[self.base + keys.BLOB_USE + attachment.blob + new.id.encode()] = b""
        if old is None and len(new.revisions) == 1:
            return new.revisions
        contents = {revision.rev: revision for revision in new.revisions + (old.revisions if old else [])}
        winner = []
        if tree.leaves:
            rev = tree.leaves[0].rev
            found = contents.pop(rev, None) or self.content(old, rev)
            assert found is not None, f"no content for the winner of {new.id!r}"
            winner = [found]
        for rev, revision in contents.items():
            if rev in tree.parents:
                batch[self.revision_key(new.id, rev)] = encode(revision)
        if old is not None and (old.tree.purges != tree.purges or not tree.leaves):
            for rev in old.tree.parents.keys() - tree.parents.keys():
                batch[self.revision_key(new.id, rev)] = None
        return winner

    def _count(self, old: Document | None, new: Document) -> None:
        meta, before, after = self.next, old.tree.leaves if old else [], new.tree.leaves
        meta.add(after, 1)
        if new.tree.purges or not after:
            meta.purge_count += max(len(new.tree.purges) - (len(old.tree.purges) if old else 0), not after)
        if old is not None:
            meta.add(before, -1)
            meta.stale_size += _superseded(before, after)
        if self._partitioned and not new.id.startswith(DESIGN):
            partition = partition_of(new.id) or ""
            totals = self.staged_partition(partition)
            totals.add(before, -1)
            totals.add(after, 1)
            self._journal.staged[self.partition_key(partition)] = encode(totals)

    def forget(self, doc: Document) -> None:
        """Remove the last trace of a document whose tree is empty."""
        self._begin_aside()
        self.next.forgotten = max(self.next.forgotten, doc.seq)
        self.stage(self.document_key(doc.id), None)
        self.stage(self.base + keys.PURGED + doc.seq.to_bytes(8), None)
        reindex(self._journal, self.base, doc, None)

    def forget_stale(self, size: int) -> None:
        """A compaction has freed this much."""
        self._begin_aside()
        self.next.stale_size = max(0, self.next.stale_size - size)

    def _begin_aside(self) -> None:
        """For a change to the totals that is no part of the copy's history."""
        self.stage(keys.META + self.prefix, encode(self.next))
        self._open_moves()

    def _check_writable(self) -> None:
        if self._journal.failure:
            raise self._journal.failure
        if self.dropped:
            raise Misrouted("The copy has left this node.")

    def _open_moves(self) -> list[tuple[Document | None, Document]]:
        if self._moves is None:
            self._moves = []
            self._journal.before_commit(self._seal)
        return self._moves

    def _begin(self) -> list[tuple[Document | None, Document]]:
        if self.next.line != self.line:
            self.next.line = self.line
            self.lines.append(Line(self.line, self.next.seq, self.next.local_seq))
            self._journal.staged[self.base + keys.LINES] = encode(self.lines)
        return self._open_moves()

    def _seal(self) -> Callable[[], None]:
        moves, self._moves = self._moves or [], None
        concerned, self._concerned_next = self._concerned_next, []
        meta = shallow_copy(self.next)
        if not self.dropped:
            self._journal.staged[keys.META + self.prefix] = encode(meta)

        def committed() -> None:
            self.committed, self.concerned = meta, concerned
            if self._ranks:
                self._update_ranks(moves)
            if not self.dropped:
                self._notify(self, [new.id for _, new in moves])

        return committed

    async def _rank(self, kind: bytes, key: bytes, total: int) -> int:
        start = self.base + kind
        if kind not in self._ranks:

            def snapshot() -> tuple[DiskReader, int]:
                reader = self.snapshot()
                return reader.disk, reader.meta().seq

            self._ranks[kind] = Ranks(
                self.reads,
                self.database_key,
                start,
                prefix_end(start),
                total,
                snapshot,
                self._journal.durable,
            )
        return await self._ranks[kind].before(start + key, self.disk)

    def _update_ranks(self, moves: list[tuple[Document | None, Document]]) -> None:
        live, changes = self._ranks.get(keys.LIVE), self._ranks.get(keys.CHANGE)
        conflicted = self._ranks.get(keys.CONFLICTED)
        for old, new in moves:
            if conflicted and (change := new.tree.conflicted - (old is not None and old.tree.conflicted)):
                conflicted.note(self.base + keys.CONFLICTED + new.id.encode(), change, new.seq)
            if live and (change := new.live - (old is not None and old.live)):
                live.note(self.base + keys.LIVE + new.id.encode(), change, new.seq)
            for state, change in ((old, -1), (new, 1)):
                if changes and state is not None and state.tree.leaves:
                    changes.note(self.base + keys.CHANGE + state.seq.to_bytes(8), change, new.seq)


def _superseded(before: list[Leaf], after: list[Leaf]) -> int:
    kept = {leaf.rev for leaf in after}
    return sum(leaf.size for leaf in before if leaf.rev not in kept)
