"""When a node compacts: on request, when old revisions pile up, and after a copy has been dropped."""

import asyncio
from collections.abc import Iterator
from typing import Any

from couchring.cluster.catalog import Catalog
from couchring.cluster.messages import Call
from couchring.cluster.peers import Peers
from couchring.cluster.tables import DATABASES
from couchring.config.core import AUTO_COMPACT_BYTES, AUTO_COMPACT_RATIO, AUTO_COMPACT_SECONDS
from couchring.config.values import Config
from couchring.partition.shardmap import Database
from couchring.runtime.environment import Environment
from couchring.runtime.tasks import Signal, Tasks, report, within
from couchring.storage.compaction import compact, drop_unused_blobs
from couchring.storage.copy import ShardCopy
from couchring.storage.store import Store
from couchring.storage.trash import empty_trash

_TRASH_SECONDS = 1.0
"""Trash waits this long, so that many small drops are erased together."""


class Compact(Call[None]):
    wire_name = "Compact"
    db: str


class Compactor:
    """One database at a time, so that requests keep most of the disk."""

    def __init__(
        self, config: Config, env: Environment, store: Store, peers: Peers, catalog: Catalog
    ) -> None:
        self._config, self._env, self._store = config, env, store
        self._peers, self._catalog = peers, catalog
        self.requested: dict[str, int] = {}
        """The databases being compacted or next in turn, the first being the one at work, with when."""
        self._again: set[str] = set()
        self._stale: dict[str, None] = {}
        self._uploaded_to: dict[str, None] = {}
        self._wanted = Signal()
        self._tasks = Tasks()
        peers.serve(Compact, lambda call, _: self._request(call.db))
        config.on_change(self._wanted.fire)

    def start(self) -> None:
        self._tasks.spawn(self._compact_forever())
        self._tasks.spawn(self._empty_trash_forever())

    async def stop(self) -> None:
        await self._tasks.stop()

    async def compact(self, db: Database) -> None:
        """Start it on every node. A node without a copy may still hold uploads."""
        await self._peers.broadcast(Compact(db.name))

    def note_upload(self, db: Database) -> None:
        """A blob that this node stores for a write is left over if the write fails or goes elsewhere."""
        self._uploaded_to[db.name] = None

    def active_tasks(self) -> Iterator[dict[str, Any]]:
        for name, since in self.requested.items():
            now = int(self._env.now())
            yield {"type": "database_compaction", "database": name, "started_on": since, "updated_on": now}

    def _request(self, name: str) -> None:
        if name in self.requested:
            self._again.add(name)
        self.requested.setdefault(name, int(self._env.now()))
        self._wanted.fire()

    def on_commit(self, copy: ShardCopy, _ids: list[str]) -> None:
        meta, config = copy.committed, self._config
        if (
            meta.stale_size > config[AUTO_COMPACT_BYTES]
            and 0 < config[AUTO_COMPACT_RATIO] * (meta.size + 1) < meta.stale_size
        ):
            self._stale[copy.database] = None

    async def _compact_forever(self) -> None:
        while True:
            if not self.requested and not await within(
                max(self._config[AUTO_COMPACT_SECONDS], 0.1), self._wanted.next()
            ):
                await self._look_around()
            for name in list(self.requested)[:1]:
                self._again.discard(name)
                try:
                    await compact(self._store, self._catalog.database(name))
                except Exception as error:
                    report(error)
                if name not in self._again:
                    del self.requested[name]

    async def _look_around(self) -> None:
        stale, self._stale = self._stale, {}
        uploaded_to, self._uploaded_to = self._uploaded_to, {}
        for name in stale:
            self._request(name)
        for name in uploaded_to:
            if name not in stale and (db := self._catalog.get(DATABASES, name)):
                await drop_unused_blobs(self._store, db.key)

    async def _empty_trash_forever(self) -> None:
        while True:
            trashed = self._store.trashed.next()
            try:
                for hole in await empty_trash(self._store):
                    self._tasks.spawn(hole.close_later())
            except Exception as error:
                report(error)
            await trashed.wait()
            await asyncio.sleep(_TRASH_SECONDS)
