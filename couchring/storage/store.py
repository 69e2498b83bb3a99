"""Everything that a node keeps on disk, and the copies in it."""

from collections.abc import Awaitable, Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from hashlib import blake2b
from pathlib import Path
from weakref import WeakValueDictionary

from couchring.errors import DiskError, Misrouted
from couchring.partition.ring import partition_of
from couchring.partition.shardmap import Database, is_hint
from couchring.runtime.brake import Brake
from couchring.runtime.caches import BoundedDict
from couchring.runtime.chores import Chores
from couchring.runtime.tasks import Signal
from couchring.storage import keys, records
from couchring.storage.blobs import Blobs
from couchring.storage.copy import Committed, ShardCopy
from couchring.storage.disk import Disk, prefix_end
from couchring.storage.journal import Journal
from couchring.storage.reader import CopyReader
from couchring.storage.records import Meta

OPEN_COPIES = 16384
"""Copies whose totals stay in memory."""

_CHORES_BACKLOG, _LARGE_WRITES_BACKLOG = 0.5, 0.75
"""As LevelDB falls behind, chores give way first and then clients' large writes, so that small ones go on."""

_LINES = 1 << 32
_UNSAMPLED_DOCUMENTS, _SAMPLED_DOCUMENTS = 16, 4


@dataclass(frozen=True)
class Disks:
    data: Disk
    attachments: Disk
    indexes: Disk
    """Can be rebuilt from the data, so it is written without fsync."""
    search: Path | None = None
    """The folder of the search indexes. Disks that are only in memory have none."""
    shut_out_first_release: Callable[[], None] = field(default=lambda: None)
    """Gives the directory a format that the first release refuses."""

    def close(self) -> None:
        for disk in (self.data, self.attachments, self.indexes):
            disk.close()


class Store:
    def __init__(self, disks: Disks, run: bytes) -> None:
        """`run` is random, and new at every start of the node."""
        self.disks = disks
        self.reads = disks.data.reads
        self.journal = Journal(disks.data)
        self.blobs = Blobs(disks.attachments)
        self.trashed = Signal()
        self.chores = Chores(
            lambda: self.journal.commit_seconds, lambda: disks.data.backlog() >= _CHORES_BACKLOG
        )
        self.large_writes = Brake(lambda: disks.data.backlog() >= _LARGE_WRITES_BACKLOG)
        self.trouble: DiskError | None = None
        """Set once the data can no longer be written, or trusted, until it is opened again."""
        self.indexes_in_background = True
        self.no_room_to_index = ""
        """Why no index may be updated. The disk monitor sets both."""
        self._run = run
        self._drops = 0
        self._recent: BoundedDict[bytes, ShardCopy] = BoundedDict(OPEN_COPIES)
        # A copy that has left the cache may still be in use, and two of one copy would number writes twice.
        self._alive: WeakValueDictionary[bytes, ShardCopy] = WeakValueDictionary()
        self._commit_listeners: list[Committed] = []
        self._drop_listeners: list[Callable[[bytes], None]] = []

    def copy(self, db: Database, copy_id: int) -> ShardCopy:
        """A copy takes no room on disk until it is written to."""
        prefix = db.key + copy_id.to_bytes(4)
        try:
            return self._recent[prefix]
        except KeyError:
            return self._open(db, prefix)

    def copies(self, start: bytes = b"", stop: bytes | None = None) -> Iterator[tuple[bytes, Meta]]:
        """The prefix and totals of every copy and hint that has been written to, in order of prefix."""
        end = prefix_end(keys.META) if stop is None else keys.META + stop
        for key, value in self.disks.data.scan(keys.META + start, end):
            yield key[1:], records.decode_meta(value)

    def copies_of(self, database_key: bytes) -> Iterator[tuple[bytes, Meta]]:
        return self.copies(database_key, prefix_end(database_key))

    def warm(self, db: Database, documents: Sequence[tuple[int, str]]) -> Awaitable[None] | None:
        """Something to await, if writing these ids to these copies would wait for the disk on the loop."""

        def read(some: Sequence[tuple[int, str]]) -> None:
            readers: dict[int, CopyReader] = {}
            for copy_id, doc_id in some:
                if (reader := readers.get(copy_id)) is None:
                    reader = readers[copy_id] = CopyReader(self.disks.data, keys.copy_prefix(db.key, copy_id))
                reader.disk.get(reader.document_key(doc_id))
                if db.partitioned:
                    reader.disk.get(reader.partition_key(partition_of(doc_id) or ""))

        if not self.reads.is_cold(db.key):
            # The reads of a few documents are timed as they are written. Of many, a sample is read first.
            if len(documents) <= _UNSAMPLED_DOCUMENTS:
                return None
            if self.reads.on_loop(db.key, partial(read, documents[:: len(documents) // _SAMPLED_DOCUMENTS])):
                return None
        return self.reads.in_thread(db.key, partial(read, documents))

    def on_commit(self, listener: Committed) -> None:
        self._commit_listeners.append(listener)

    def on_drop(self, listener: Callable[[bytes], None]) -> None:
        """The listener gets the prefix of a dropped copy, or the key of a dropped database.

        The store itself erases everything under that prefix, in the index LevelDB too.
        """
        self._drop_listeners.append(listener)

    def drop(self, prefix: bytes) -> None:
        """Stage the end of a copy, by its prefix, or of a database's copies, hints and blobs, by its key.

        The caller must have proof that the data is no longer wanted.
        """
        self._recent.pop(prefix, None)
        if copy := self._alive.pop(prefix, None):
            copy.dropped = True
        if self._is_in_trash(prefix):
            return
        self._drops += not is_hint(keys.copy_id(prefix))
        if len(prefix) == keys.DATABASE_KEY_BYTES:
            for each, _ in self.copies_of(prefix):
                self.drop(each)
        else:
            self.journal.staged[keys.META + prefix] = None
        self.journal.staged[keys.TRASH + prefix] = b""
        self.journal.before_commit(lambda: self.trashed.fire)
        for listener in self._drop_listeners:
            listener(prefix)

    def note(self, name: str) -> bytes | None:
        """One of the few things that a node keeps about itself."""
        return self.journal.get(keys.NODE + name.encode())

    async def set_note(self, name: str, value: bytes | None) -> None:
        self.stage_note(name, value)
        await self.journal.durable()

    def stage_note(self, name: str, value: bytes | None) -> None:
        """It is written with the next commit."""
        self.journal.staged[keys.NODE + name.encode()] = value

    def _is_in_trash(self, prefix: bytes) -> bool:
        return self.journal.get(keys.TRASH + prefix) is not None

    def _line_of(self, prefix: bytes) -> int:
        """The same throughout a run, but for a copy that is dropped and made anew, and counts from 1."""
        first = int.from_bytes(blake2b(prefix, key=self._run, digest_size=4).digest())
        stored = self.journal.get(keys.META + prefix)
        written = records.decode_meta(stored).line if stored else 0
        if written and (written - first) % _LINES <= self._drops:
            return written
        return (first + self._drops) % _LINES or 1

    def _open(self, db: Database, prefix: bytes) -> ShardCopy:
        copy = self._alive.get(prefix)
        if copy is None:
            # A catalog that has gone back may name a dropped copy, whose new writes would be erased too.
            hint = is_hint(keys.copy_id(prefix))
            if self._is_in_trash(db.key) or (not hint and self._is_in_trash(prefix)):
                raise Misrouted(f"An earlier copy of {db.name} is still being erased.")
            line = self._line_of(prefix)
            copy = ShardCopy(self.journal, prefix, db.name, db.partitioned, line, self._committed)
            copy.by_document = bool(db.access_key)
            self._alive[prefix] = copy
        self._recent[prefix] = copy
        return copy

    def _committed(self, copy: ShardCopy, ids: list[str]) -> None:
        for listener in self._commit_listeners:
            listener(copy, ids)
