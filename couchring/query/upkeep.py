"""What every node does for its own copies' indexes unasked: keep them warm, and remove the unused."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterator
from itertools import islice
from typing import Any
from weakref import WeakKeyDictionary

from couchring.cluster.catalog import Catalog
from couchring.cluster.copies import LocalCopies
from couchring.cluster.peers import Peers
from couchring.cluster.tables import DATABASES
from couchring.config.views import SWEEP_COPIES, WARM_DATABASES, WARM_SECONDS
from couchring.documents.model import DESIGN
from couchring.errors import BadRequest, CouchError, Misrouted, Unavailable
from couchring.indexing.design import ViewGroup, parse_design
from couchring.indexing.indexes import Indexes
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

_parsed: WeakKeyDictionary[designs.DesignDocument, ViewGroup] = WeakKeyDictionary()


def parsed(db: Database, stored: designs.DesignDocument) -> ViewGroup:
    """The views of a cached design document, worked out once for each revision."""
    design = _parsed.get(stored)
    if design is None:
        design = _parsed[stored] = parse_design(stored.fields, partitioned=db.partitioned)
    return design


class Upkeep:
    def __init__(
        self,
        env: Environment,
        store: Store,
        peers: Peers,
        catalog: Catalog,
        copies: LocalCopies,
        indexes: Indexes,
        cache: designs.DesignCache,
        notices: Notices,
    ) -> None:
        self._env, self._store, self._peers, self._catalog = env, store, peers, catalog
        self._copies, self._indexes, self._cache = copies, indexes, cache
        self._due: dict[str, bool] = {}
        """Databases that have changed, and whether their design documents may have."""
        self._busy: set[str] = set()
        self._turns = asyncio.Semaphore(WARM_DATABASES)
        self._wanted = Signal()
        self._tasks = Tasks()
        notices.watch(_design_ids, lambda name, _ids: self._note(name, True), lambda: None)

    def start(self) -> None:
        self._tasks.spawn(self._warm_forever())
        self._tasks.spawn(self._sweep())

    async def stop(self) -> None:
        await self._tasks.stop()

    async def build(self, db: Database, copies: list[ShardCopy]) -> None:
        """Bring these copies' indexes up to date, except those that cannot be built anywhere."""
        for stored in (await self._cache.get(db)).values():
            design = _with_views(db, stored)
            if design is None or not design.autoupdate:
                continue
            try:
                for copy in copies:
                    if await self._still_defined(db, design):
                        await self._indexes.warm(copy, design.definition, design.id)
            except Unavailable:
                raise
            except CouchError as failure:
                log.warning("cannot index %r: %r", f"{db.name}/{design.id}", failure.reason)

    async def clean(self, db: Database) -> None:
        """Remove the indexes that no design document defines."""
        defined = [_with_views(db, stored) for stored in (await self._cache.get(db)).values()]
        wanted = {design.definition.signature for design in defined if design}
        copies = self._copies.of(self._catalog.current(db))
        # Listed at once: an index that appears during the removals belongs to a newer design document.
        unused = [
            (copy, each) for copy in copies for each in self._indexes.stored(copy) if each not in wanted
        ]
        for copy, signature in unused:
            if not await self._indexes.remove(copy, signature):
                self._note(db.name, True)

    def clean_soon(self, db: Database) -> None:
        self._tasks.spawn(self.clean(db))

    def active_tasks(self) -> Iterator[dict[str, Any]]:
        for running in self._indexes.running.values():
            db = self._catalog.get(DATABASES, running.copy.database)
            if db is None or (shard := db.shard_of_copy.get(running.copy.id)) is None:
                continue
            done, total = running.progress.done, running.progress.total
            yield {
                "type": "indexer",
                "database": f"shards/{range_name(shard.range)}/{db.name}.{db.created}",
                "design_document": running.design_id,
                "changes_done": done,
                "total_changes": total,
                "progress": 100 * done // max(1, total),
                "started_on": int(running.started),
                "updated_on": int(self._env.now()),
            }

    async def _still_defined(self, db: Database, design: ViewGroup) -> bool:
        stored = (await self._cache.get(db)).get(design.id)
        now = None if stored is None else _with_views(db, stored)
        return now is not None and now.definition.signature == design.definition.signature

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
                await self.build(db, self._copies.of(self._catalog.current(db)))
        except Misrouted:
            self._note(name, redesigned)
        except CouchError as error:
            report(error)
        finally:
            self._busy.remove(name)
            self._turns.release()

    async def _sweep(self) -> None:
        """Look once, slowly, at every database: the node may have stopped with work due, or missed some."""
        start = b""
        while page := list(islice(self._store.copies(start), SWEEP_COPIES)):
            start = prefix_end(page[-1][0][:DATABASE_KEY_BYTES])
            for _, meta in page:
                self._note(meta.database, True)
            await asyncio.sleep(WARM_SECONDS)


def _with_views(db: Database, stored: designs.DesignDocument) -> ViewGroup | None:
    try:
        design = parsed(db, stored)
    except BadRequest:
        return None
    return design if design.views else None


def _design_ids(_db: str, ids: list[str]) -> list[str]:
    return [doc_id for doc_id in ids if doc_id.startswith(DESIGN)]


BuildIndexes = Callable[[Database, list[ShardCopy]], Awaitable[None]]
"""`Upkeep.build`, for the parts that need nothing else of it."""
