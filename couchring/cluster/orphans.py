"""Orphans: copies on this node that the catalog does not list, and that no record has retired."""

import asyncio
from contextlib import suppress
from itertools import islice

from msgspec import Struct

from couchring.cluster.catalog import Catalog
from couchring.cluster.copies import orphan_note
from couchring.cluster.messages import Call
from couchring.cluster.peers import Peers
from couchring.cluster.problems import Problems
from couchring.cluster.tables import DATABASES, DELETED, RETIREMENTS, Retirement
from couchring.errors import DiskError
from couchring.partition.shardmap import Database, is_hint
from couchring.runtime.tasks import Signal
from couchring.storage import keys
from couchring.storage.compaction import drop_unused_blobs
from couchring.storage.disk import prefix_end
from couchring.storage.records import Meta
from couchring.storage.store import Store

PROBLEM = "orphaned_copy"

_COPIES_PER_SLICE = 100


class Orphan(Struct, array_like=True):
    """What one node keeps of one database."""

    db: str
    db_id: str
    copies: list[int]
    """Hints too, if the whole database is missing from the catalog."""
    doc_count: int
    size: int
    record: bytes | None
    """The database as the catalog last had it, if this node saw it go."""


class ListOrphans(Call[list[Orphan]]):
    wire_name = "ListOrphans"


class FindOrphan(Call[Orphan | None]):
    """It finds the copies of a deleted database too, which `ListOrphans` leaves out."""

    wire_name = "FindOrphan"
    db_id: str


class LocalOrphans:
    def __init__(self, store: Store, peers: Peers, catalog: Catalog, problems: Problems) -> None:
        self._store, self._peers, self._catalog, self._problems = store, peers, catalog, problems
        self._suspects: dict[bytes, None] = {}
        """The keys of the databases that have, or may have, orphans here."""
        self._due: dict[bytes, None] = {}
        self._swept = False
        self._changed, self._reviewed = Signal(), Signal()
        catalog.on_change(DATABASES, self._on_database)
        catalog.on_change(RETIREMENTS, self._on_retirement)
        catalog.on_change(DELETED, lambda db_id, *_: self._look_at(bytes.fromhex(db_id)))
        peers.serve(ListOrphans, lambda *_: self._list())
        peers.serve(FindOrphan, self._on_find)

    @property
    def busy(self) -> bool:
        """Whether there may be an orphan that has not been reported yet."""
        return bool(self._due) or not self._swept

    async def run(self) -> None:
        # A disk that has failed is reported as such, and is swept again when the node next starts.
        with suppress(DiskError):
            await self._sweep()
        self._swept = True
        while True:
            changed = self._changed.next()
            while self._due:
                with suppress(DiskError):
                    await self._review(next(iter(self._due)))
                await asyncio.sleep(0)
            self._reviewed.fire()
            await changed.wait()

    def find(self, key: bytes) -> Orphan | None:
        store = self._store
        found = [(prefix, meta) for prefix, meta in store.copies_of(key) if self._is_orphan(prefix, meta)]
        if not found:
            return None
        return Orphan(
            db=found[0][1].database,
            db_id=key.hex(),
            copies=[keys.copy_id(prefix) for prefix, _ in found],
            doc_count=sum(meta.doc_count for _, meta in found),
            size=sum(meta.size for _, meta in found),
            record=store.note(orphan_note(key.hex())),
        )

    async def _list(self) -> list[Orphan]:
        await self._catalog.catch_up()
        while self.busy:
            await self._reviewed.next().wait()
        return [orphan for key in self._suspects if (orphan := self.find(key))]

    async def _on_find(self, call: FindOrphan, _sender: str) -> Orphan | None:
        await self._catalog.catch_up()
        await self._store.journal.durable()
        return self.find(bytes.fromhex(call.db_id))

    def _is_orphan(self, prefix: bytes, meta: Meta) -> bool:
        db, copy_id = self._catalog.get(DATABASES, meta.database), keys.copy_id(prefix)
        # A hint goes to whichever copies have its range.
        if db is not None and prefix.startswith(db.key) and (is_hint(copy_id) or copy_id in db.shard_of_copy):
            return False
        return self._store.journal.get(keys.META + prefix) is not None

    def _on_database(self, _name: str, old: Database | None, new: Database | None) -> None:
        if old is not None and (new is None or new.map_id != old.map_id):
            self._look_at(old.key)
        if new is not None and new.key in self._suspects:
            self._look_at(new.key)

    def _on_retirement(self, _name: str, _old: Retirement | None, new: Retirement | None) -> None:
        if new is not None and (key := bytes.fromhex(new.db_id)) in self._suspects:
            self._look_at(key)

    def _look_at(self, key: bytes) -> None:
        self._due[key] = None
        self._changed.fire()

    async def _sweep(self) -> None:
        start = b""
        while page := list(islice(self._store.copies(start), _COPIES_PER_SLICE)):
            start = prefix_end(page[-1][0])
            for prefix, meta in page:
                if self._is_orphan(prefix, meta):
                    self._look_at(prefix[: keys.DATABASE_KEY_BYTES])
            await self._store.chores.rest()
        notes = keys.NODE + orphan_note("").encode()
        for note in self._store.disks.data.keys(notes, prefix_end(notes)):
            self._look_at(bytes.fromhex(note[len(notes) :].decode()))

    async def _review(self, key: bytes) -> None:
        try:
            # A copy's first write may still be on its way to the disk.
            await self._store.journal.durable()
        finally:
            del self._due[key]
        recoverable = self._catalog.get(DELETED, key.hex()) is not None
        if not recoverable and (orphan := self.find(key)):
            self._suspects[key] = None
            self._problems.report(PROBLEM, orphan.db_id, _message(self._peers.name, orphan))
            return
        self._suspects.pop(key, None)
        self._problems.clear(PROBLEM, key.hex())
        if not recoverable and self._store.note(note := orphan_note(key.hex())) is not None:
            await self._store.set_note(note, None)
            await drop_unused_blobs(self._store, key)


def _message(node: str, orphan: Orphan) -> str:
    return (
        f"Node {node} keeps data of the database {orphan.db} that the catalog does not list, and no record "
        "says that it was deleted or moved. "
        f"Bring it back with 'couchring orphans URL restore {orphan.db_id}', "
        f"or erase it with 'couchring orphans URL discard {orphan.db_id}'."
    )
