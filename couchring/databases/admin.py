"""Whole databases: making, deleting and describing them."""

import re
from collections.abc import Callable
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from couchring.cluster.catalog import Catalog
from couchring.cluster.copies import LocalCopies
from couchring.cluster.messages import DatabaseCall
from couchring.cluster.mirror import Entry
from couchring.cluster.pages import ShardSeq
from couchring.cluster.releases import Releases
from couchring.cluster.tables import DATABASES, DELETED, RETIREMENTS, DeletedDatabase, Retirement
from couchring.config.core import MAX_DATABASE_NAME, MIN_NODES, Q
from couchring.config.disk import DATABASE_RECOVERY, NEVER, RECOVERY_PERIOD
from couchring.config.values import Config
from couchring.databases.compactor import Compactor
from couchring.documents.audience import Viewer
from couchring.errors import BadRequest, NoSuchDatabase, PreconditionFailed, Unavailable
from couchring.partition.placement import place
from couchring.partition.shardmap import Database
from couchring.partition.workers import most_workers, nodes_of
from couchring.query.listing import mark_of
from couchring.quorum.leads import Leads
from couchring.runtime.environment import Environment
from couchring.storage.audiences import ViewerReader
from couchring.storage.records import Totals

SYSTEM_DATABASES = ("_users", "_replicator", "_global_changes")

_NAME = re.compile(r"[a-z][a-z0-9_$()+/-]*")
_BYTES_PER_DOCUMENT = 250
_BYTES_PER_SHARD = 200
_MAX_RACES = 50
_KEEPS_DELETED = 2
"""The protocol from which a node keeps the copies of a deleted database."""
_ACCESS_PROTOCOL = 2


class DatabaseInfo(Struct, array_like=True):
    doc_count: int = 0
    deleted_count: int = 0
    size: int = 0
    stale_size: int = 0
    purge_count: int = 0
    compacting: bool = False
    seqs: list[ShardSeq] = []

    @property
    def active_size(self) -> int:
        """An estimate of the bytes that one copy of the current revisions takes, before compression."""
        return self.size + _BYTES_PER_DOCUMENT * (self.doc_count + self.deleted_count)

    @property
    def file_size(self) -> int:
        """The same with old revisions. All databases share a node's files, so none has a size on disk."""
        return self.active_size + self.stale_size + _BYTES_PER_SHARD * len(self.seqs)


class Describe(DatabaseCall[DatabaseInfo]):
    wire_name = "Describe"
    copies: list[int]
    force_lead: bool
    partition: str | None
    viewer: Viewer | None = None


def is_system_database(name: str) -> bool:
    return name.rpartition("/")[2] in SYSTEM_DATABASES


def check_name(name: str) -> None:
    if name not in SYSTEM_DATABASES and not _NAME.fullmatch(name):
        raise BadRequest(
            f"Name: '{name}'. Only lowercase characters (a-z), digits (0-9), and any of the characters "
            "_, $, (, ), +, -, and / are allowed. Must begin with a letter.",
            error="illegal_database_name",
        )
    if len(name) > MAX_DATABASE_NAME:
        raise BadRequest(name, error="database_name_too_long")


class Databases:
    def __init__(
        self,
        config: Config,
        env: Environment,
        catalog: Catalog,
        releases: Releases,
        copies: LocalCopies,
        leads: Leads,
        compactor: Compactor,
    ) -> None:
        self._config, self._env, self._catalog = config, env, catalog
        self._releases, self._leads, self._compactor = releases, leads, compactor
        copies.serve(Describe, self._on_describe)

    async def create(
        self,
        name: str,
        q: int,
        n: int,
        security: dict[str, Any],
        partitioned: bool = False,
        by_document: bool = False,
    ) -> Database:
        """When this returns or says that the name is taken, every node that is up knows the database."""
        check_name(name)
        if partitioned and is_system_database(name):
            raise BadRequest("Cannot partition a system database")
        if by_document:
            if is_system_database(name):
                raise BadRequest("A system database cannot have access by document.")
            self._releases.require(_ACCESS_PROTOCOL, "Access by document")
        made = (
            self.lay_out(name, q, n, security, partitioned)
            if not self._catalog.get(DATABASES, name)
            else None
        )
        if made and by_document:
            made = replace(made, access_key=self._env.random.randbytes(16).hex())
        db = await self._catalog.update(DATABASES, name, lambda existing: existing or made)
        if db is None or made is None or db.id != made.id:
            await self._catalog.spread()
            raise PreconditionFailed(
                "The database could not be created, the file already exists.", error="file_exists"
            )
        return db

    def default_q(self) -> int:
        """Unless Q is set, enough shards to give every worker of a node some of the work."""
        if self._config.text(Q.section, Q.key):
            return self._config[Q]
        active = (name for name, member in self._catalog.members().items() if member.state == "active")
        return max(Q.default, most_workers(active))

    async def delete(self, name: str) -> None:
        catalog = self._catalog
        db = catalog.database(name)
        for _ in range(_MAX_RACES):
            if await catalog.commit(self.deletion(catalog.current(db))):
                return
            now = catalog.get(DATABASES, name)
            if now is None or now.id != db.id:
                # The change that came between may be this very one, sent to etcd twice.
                await catalog.spread()
                return
        raise Unavailable(f"Too many changes to {name} at once.")

    def deletion(self, db: Database) -> list[Entry]:
        """The changes that delete the database, to be committed together."""
        catalog = self._catalog
        if self._config[DATABASE_RECOVERY]:
            self._releases.require(_KEEPS_DELETED, "Deleting a database with enable_database_recovery")
            now, period = int(self._env.now()), self._config[RECOVERY_PERIOD]
            disks = {node: member.disk for node, member in catalog.members().items() if db.copies_on(node)}
            kept = DeletedDatabase(db, now, NEVER if period is None else min(now + period, NEVER), disks)
            fate = catalog.change(DELETED, db.id, kept)
        else:
            fate = catalog.change(RETIREMENTS, db.id, Retirement(db.name, db.id, catalog.epoch))
        return [catalog.change(DATABASES, db.name, None), fate]

    async def amend(self, db: Database, change: Callable[[Database], Database]) -> None:
        """Change a database's settings, on every node at once."""

        def edit(now: Database | None) -> Database:
            if now is None or now.id != db.id:
                raise NoSuchDatabase
            return change(now)

        await self._catalog.update(DATABASES, db.name, edit)

    async def info(
        self, db: Database, partition: str | None = None, viewer: Viewer | None = None
    ) -> DatabaseInfo:
        def make(db: Database, copies: list[int], force_lead: bool) -> Describe:
            return Describe(db.name, db.map_id, copies, force_lead, partition, viewer)

        at = None if partition is None else db.hash_of(partition + ":")
        total = DatabaseInfo()
        for info in await self._leads.ask(db, make, at):
            _add(total, Totals(info.doc_count, info.deleted_count, info.size))
            total.stale_size += info.stale_size
            total.purge_count += info.purge_count
            total.compacting |= info.compacting
            total.seqs += info.seqs
        return total

    def lay_out(self, name: str, q: int, n: int, security: dict[str, Any], partitioned: bool) -> Database:
        """The record of a new database, which exists once that is committed."""
        random = self._env.random
        zones = {
            node: member.zone for node, member in self._catalog.members().items() if member.state == "active"
        }
        if (nodes := len(nodes_of(zones))) < self._config[MIN_NODES]:
            least = self._config[MIN_NODES]
            raise Unavailable(f"The cluster has {nodes} nodes, and [cluster] min_nodes is {least}.")
        shards = place(q, n, zones, random.getrandbits(32))
        return Database(
            name=name,
            id=random.randbytes(8).hex(),
            created=int(self._env.now()),
            q=q,
            n=n,
            partitioned=partitioned,
            map_id=random.getrandbits(53),
            next_copy_id=shards[-1].copies[-1].id + 1,
            shards=shards,
            security=security,
        )

    async def _on_describe(self, db: Database, call: Describe, _sender: str) -> DatabaseInfo:
        info = DatabaseInfo(compacting=db.name in self._compactor.requested)
        for copy in await self._leads.claim(db, call.copies, call.force_lead):
            if call.viewer is not None:
                info.seqs.append(mark_of(db, copy))
                _add(
                    info, await ViewerReader(copy.snapshot(), call.viewer).totals(copy.reads, call.partition)
                )
                continue
            _add(info, copy.committed if call.partition is None else copy.partition(call.partition))
            info.stale_size += copy.committed.stale_size
            info.purge_count += copy.committed.purge_count
            info.seqs.append(mark_of(db, copy))
        return info


def _add(info: DatabaseInfo, totals: Totals) -> None:
    info.doc_count += totals.doc_count
    info.deleted_count += totals.deleted_count
    info.size += totals.size
