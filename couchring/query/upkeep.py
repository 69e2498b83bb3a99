"""What every node does for its own copies' indexes unasked: keep them warm, and remove the unused."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterator, Sequence
from itertools import islice
from typing import Any
from weakref import WeakKeyDictionary

from couchring.cluster.catalog import Catalog
from couchring.cluster.copies import LocalCopies
from couchring.cluster.messages import DatabaseCall
from couchring.cluster.peers import Peers
from couchring.cluster.tables import DATABASES
from couchring.config.views import SWEEP_COPIES, WARM_DATABASES, WARM_SECONDS
from couchring.errors import CouchError, Misrouted, Unavailable
from couchring.indexing.kind import IndexKind, Signed
from couchring.partition.ring import range_name
from couchring.partition.shardmap import Database
from couchring.query import designs
from couchring.quorum.notices import Notices
from couchring.runtime.environment import Environment
from couchring.runtime.tasks import Signal, Tasks, report
from couchring.storage.copy import ShardCopy
from couchring.storage.disk import prefix_end
from couchring.storage.keys import DATABASE_KEY_BYTES
from couchring.storage.store import Store

log = logging.getLogger(__name__)

_Defined = list[tuple[IndexKind[Any, Any], Signed]]


class CleanIndexes(DatabaseCall[None]):
    wire_name = "CleanIndexes"


class Upkeep:
    def __init__(
        self,
        env: Environment,
        store: Store,
        peers: Peers,
        catalog: Catalog,
        copies: LocalCopies,
        kinds: Sequence[IndexKind[Any, Any]],
        cache: designs.DesignCache,
        notices: Notices,
    ) -> None:
        self._env, self._store, self._peers, self._catalog = env, store, peers, catalog
        self._copies, self._kinds, self._cache = copies, kinds, cache
        self._known: WeakKeyDictionary[designs.DesignDocument, _Defined] = WeakKeyDictionary()
        self._due: dict[str, bool] = {}
        """Databases that have changed, and whether their design documents may have."""
        self._busy: set[str] = set()
        self._turns = asyncio.Semaphore(WARM_DATABASES)
        self._wanted = Signal()
        self._tasks = Tasks()
        notices.watch(designs.design_ids, lambda name, _ids: self._note(name, True), lambda: None)
        copies.serve(CleanIndexes, lambda db, _call, _sender: self.clean_soon(db))

    def start(self) -> None:
        for kind in self._kinds:
            kind.start()
        self._tasks.spawn(self._warm_forever())
        self._tasks.spawn(self._sweep())

    async def stop(self) -> None:
        await self._tasks.stop()
        for kind in self._kinds:
            await kind.stop()

    async def build(self, db: Database, copies: list[ShardCopy]) -> None:
        """Bring these copies' indexes up to date, except those that cannot be built anywhere."""
        for stored in (await self._cache.get(db)).values():
            if stored.fields.get("autoupdate") is False:
                continue
            for kind, definition in self._defined(db, stored):
                try:
                    for copy in copies:
                        if await self._still_defined(db, stored.id, definition):
                            await kind.warm(copy, definition, stored.id)
                except Unavailable:
                    raise
                except CouchError as failure:
                    log.warning("cannot index %r: %r", f"{db.name}/{stored.id}", failure.reason)

    async def clean(self, db: Database) -> None:
        """Remove the indexes that no design document defines."""
        stored = (await self._cache.get(db)).values()
        wanted = {(kind, each.signature) for design in stored for kind, each in self._defined(db, design)}
        copies = self._copies.of(self._catalog.current(db))
        # Listed at once: an index that appears during the removals belongs to a newer design document.
        unused = [
            (kind, copy, each)
            for kind in self._kinds
            for copy in copies
            for each in kind.stored(copy)
            if (kind, each) not in wanted
        ]
        for kind, copy, signature in unused:
            if not await kind.remove(copy, signature):
                self._note(db.name, True)

    async def names(self, db: Database) -> dict[bytes, list[str]]:
        """By signature, the design documents that define an index, each with the name of a search index."""
        names: dict[bytes, list[str]] = {}
        for design in (await self._cache.get(db)).values():
            for kind, each in self._defined(db, design):
                index = kind.describe(each).get("index")
                names.setdefault(each.signature, []).append(f"{design.id}/{index}" if index else design.id)
        return names

    async def clean_everywhere(self, db: Database) -> None:
        await self._peers.broadcast(CleanIndexes(db.name, db.map_id))

    def clean_soon(self, db: Database) -> None:
        self._tasks.spawn(self.clean(db))

    def active_tasks(self) -> Iterator[dict[str, Any]]:
        for running in [each for kind in self._kinds for each in kind.running.values()]:
            db = self._catalog.get(DATABASES, running.copy.database)
            if db is None or (shard := db.shard_of_copy.get(running.copy.id)) is None:
                continue
            done, total = running.progress.done, running.progress.total
            yield {
                **running.description,
                "database": f"shards/{range_name(shard.range)}/{db.name}.{db.created}",
                "design_document": running.design_id,
                "changes_done": done,
                "total_changes": total,
                "progress": 100 * done // max(1, total),
                "started_on": int(running.started),
                "updated_on": int(self._env.now()),
            }

    def _defined(self, db: Database, stored: designs.DesignDocument) -> _Defined:
        """Worked out once for each revision."""
        if stored not in self._known:
            self._known[stored] = [
                (kind, each) for kind in self._kinds for each in kind.defined(stored.fields, db.partitioned)
            ]
        return self._known[stored]

    async def _still_defined(self, db: Database, design_id: str, definition: Signed) -> bool:
        stored = (await self._cache.get(db)).get(design_id)
        now = [] if stored is None else self._defined(db, stored)
        return any(each.signature == definition.signature for _, each in now)

    def on_commit(self, copy: ShardCopy, ids: list[str]) -> None:
        if ids and copy.database not in self._due:
            self._note(copy.database, False)

    def _note(self, name: str, redesigned: bool) -> None:
        self._due[name] = redesigned or self._due.get(name, False)
        self._wanted.fire()

    async def _warm_forever(self) -> None:
        while True:
            if not self._due:
                await self._wanted.next().wait()
            await asyncio.sleep(WARM_SECONDS)
            for name in list(self._due):
                if name not in self._busy:
                    await self._turns.acquire()
                    self._busy.add(name)
                    self._tasks.spawn(self._tend(name, self._due.pop(name)))
                elif self._due[name] and (db := self._catalog.get(DATABASES, name)):
                    # The build that keeps it busy may be of an index that is no longer wanted.
                    self._due[name] = False
                    self.clean_soon(db)

    async def _tend(self, name: str, redesigned: bool) -> None:
        try:
            db = self._catalog.get(DATABASES, name)
            if db is not None and db.copies_on(self._peers.name):
                if redesigned:
                    await self.clean(db)
                if self._store.indexes_in_background:
                    await self.build(db, self._written_copies(self._catalog.current(db)))
                else:
                    self._note(name, False)
        except Misrouted:
            self._note(name, redesigned)
        except CouchError as error:
            report(error)
        finally:
            self._busy.remove(name)
            self._turns.release()

    def _written_copies(self, db: Database) -> list[ShardCopy]:
        """A copy that is being filled gets its indexes from its job, which may be able to copy them."""
        written = {copy.id for shard in db.shards + db.shadow for copy in shard.copies}
        return [copy for copy in self._copies.of(db) if copy.id in written]

    async def _sweep(self) -> None:
        """Look once, slowly, at every database: the node may have stopped with work due, or missed some."""
        start = b""
        while page := list(islice(self._store.copies(start), SWEEP_COPIES)):
            start = prefix_end(page[-1][0][:DATABASE_KEY_BYTES])
            for _, meta in page:
                self._note(meta.database, True)
            await asyncio.sleep(WARM_SECONDS)


BuildIndexes = Callable[[Database, list[ShardCopy]], Awaitable[None]]
"""`Upkeep.build`, for the parts that need nothing else of it."""
