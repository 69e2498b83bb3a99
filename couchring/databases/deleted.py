"""Databases that were deleted under `enable_database_recovery`: listing, restoring and at last erasing them.

Their copies stay where they were, as orphans that a record explains, and come back as orphans do.
"""

import asyncio
import logging
from itertools import islice

from msgspec.structs import replace

from couchring.cluster.catalog import Catalog
from couchring.cluster.etcd.client import MAX_OPERATIONS
from couchring.cluster.mirror import Entry
from couchring.cluster.peers import Peers
from couchring.cluster.tables import DATABASES, DELETED, RETIREMENTS, DeletedDatabase, Retirement
from couchring.databases.orphans import Orphans
from couchring.errors import NotFound, PreconditionFailed, Unavailable
from couchring.partition.shardmap import Database
from couchring.runtime.environment import Environment
from couchring.runtime.tasks import Signal, report, within

log = logging.getLogger(__name__)

_RESTORE_SECONDS = 24 * 3600
"""A database is kept for so long after a restore begins, so that it does not expire halfway."""
_REVIEW_SECONDS = 60
"""The longest sleep, since the clock may be set meanwhile."""
_PAUSE_SECONDS = 1.0
_RECORDS_PER_SLICE = 100
_MAX_RACES = 50


class DeletedDatabases:
    def __init__(self, env: Environment, peers: Peers, catalog: Catalog, orphans: Orphans) -> None:
        self._env, self._peers, self._catalog, self._orphans = env, peers, catalog, orphans
        self._expiries: dict[str, int] = {}
        self._changed = Signal()
        catalog.on_change(DELETED, self._note)

    async def listed(self, name: str | None) -> list[DeletedDatabase]:
        """The latest first."""
        await self._catalog.mirror.journal.durable()
        found = []
        for count, db_id in enumerate(list(self._catalog.names(DELETED)), 1):
            if (kept := self._catalog.get(DELETED, db_id)) and name in (None, kept.db.name):
                found.append(kept)
            if count % _RECORDS_PER_SLICE == 0:
                await asyncio.sleep(0)
        return sorted(found, key=lambda kept: (-kept.deleted, kept.db.name))

    def is_whole(self, kept: DeletedDatabase) -> bool:
        """Whether each shard still has a copy. Nobody moves or refills those of a deleted database."""
        members = self._catalog.members()
        holders = {
            node for node, disk in kept.disks.items() if node in members and members[node].disk == disk
        }
        return all(any(copy.node in holders for copy in shard.copies) for shard in kept.db.shards)

    async def restore(self, db_id: str, name: str | None, merge: bool, partial: bool) -> Database:
        """The old copies go only once the new ones have it all, so a failed attempt can be repeated."""
        kept, until = self._get(db_id), int(self._env.now()) + _RESTORE_SECONDS
        if not (partial or self.is_whole(kept)):
            raise PreconditionFailed(
                f"Every node that had some shard of {kept.db.name} has since been removed or lost its disk. "
                "Ask for a partial restore to get the rest."
            )
        await self._catalog.update(
            DELETED, db_id, lambda now: now and replace(now, expires=max(now.expires, until))
        )
        self._get(db_id)
        db = await self._orphans.copy_back(kept.db, kept.db.name if name is None else name, merge)
        if self._catalog.get(DELETED, db_id) is None:
            raise Unavailable(f"The deleted database was erased meanwhile, so {db.name} may lack documents.")
        await self.discard(db_id)
        log.info("restored the deleted database %s into %s", db_id, db.name)
        return db

    async def discard(self, db_id: str) -> None:
        self._get(db_id)
        for _ in range(_MAX_RACES):
            kept = self._catalog.get(DELETED, db_id)
            if kept is None or await self._catalog.commit(self._erasure(kept)):
                return
        raise Unavailable("Too many changes to the catalog at once.")

    async def run(self) -> None:
        for kept in await self.listed(None):
            self._note(kept.db.id, None, self._catalog.get(DELETED, kept.db.id))
        while True:
            changed, now = self._changed.next(), self._env.now()
            first = min(self._expiries.values(), default=None)
            if first is None or first > now:
                await within(None if first is None else min(first - now, _REVIEW_SECONDS), changed)
            elif await self._expire(now):
                continue
            await asyncio.sleep(_PAUSE_SECONDS)

    async def _expire(self, now: float) -> bool:
        """One commit's worth. It is left to one node, since two at once only waste effort."""
        peers, catalog = self._peers, self._catalog
        if any(node < peers.name and peers.is_up(node) for node in peers.addresses):
            return False
        due = (catalog.get(DELETED, db_id) for db_id, expires in self._expiries.items() if expires <= now)
        batch = islice(filter(None, due), MAX_OPERATIONS // 2)
        try:
            return await catalog.commit([change for kept in batch for change in self._erasure(kept)])
        except Unavailable as error:
            report(error)
            return False

    def _erasure(self, kept: DeletedDatabase) -> list[Entry]:
        catalog, db = self._catalog, kept.db
        changes = [catalog.change(DELETED, db.id, None)]
        # A catalog that has gone back may list the database again, and then its data is in use.
        if (listed := catalog.get(DATABASES, db.name)) is None or listed.id != db.id:
            changes.append(catalog.change(RETIREMENTS, db.id, Retirement(db.name, db.id, catalog.epoch)))
        return changes

    def _get(self, db_id: str) -> DeletedDatabase:
        if (kept := self._catalog.get(DELETED, db_id)) is None:
            raise NotFound("No such deleted database is kept.")
        return kept

    def _note(self, db_id: str, _old: DeletedDatabase | None, new: DeletedDatabase | None) -> None:
        if new is None:
            self._expiries.pop(db_id, None)
        else:
            self._expiries[db_id] = new.expires
        self._changed.fire()
