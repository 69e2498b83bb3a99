"""What an operator can do with orphans: list them, bring their documents back, or have them erased."""

import asyncio
import logging
from collections.abc import AsyncIterator, Iterator
from itertools import chain

from msgspec import Struct
from msgspec.structs import replace

from couchring.cluster.catalog import Catalog
from couchring.cluster.messages import Call
from couchring.cluster.orphans import FindOrphan, ListOrphans, LocalOrphans, Orphan
from couchring.cluster.peers import Peers
from couchring.cluster.releases import Releases
from couchring.cluster.tables import DATABASES, RETIREMENTS, Retirement
from couchring.config.core import ATTACHMENT_CHUNK_BYTES, PAGE_BYTES, N, Q
from couchring.config.values import Config
from couchring.databases.admin import Databases
from couchring.documents.model import Attachment, Document
from couchring.errors import Misrouted, NotFound, PreconditionFailed, Unavailable
from couchring.handoff.messages import CopyWrites, Replicate
from couchring.partition.shardmap import Copy, Database
from couchring.quorum.notices import Notices
from couchring.storage import keys
from couchring.storage.reader import CopyReader
from couchring.storage.store import Store

log = logging.getLogger(__name__)

_ADMINS_ONLY = {"admins": {"roles": ["_admin"]}, "members": {"roles": ["_admin"]}}
_DOCUMENTS_PER_SLICE = 64
_REROUTES = 100
_REROUTE_SECONDS = 0.1
_MAX_RACES = 50
_KEEPS_ORPHANS = 2
"""The protocol that brought orphans."""

Holdings = dict[str, Orphan]
"""One database's orphans, by node."""


class OrphanCensus(Struct):
    orphans: dict[str, Holdings]
    """By database id."""
    down: list[str]
    """The members that could not be asked."""


class SendOrphans(Call[None]):
    """Answered once every copy of the database `into` has what the receiver's orphans hold."""

    wire_name = "SendOrphans"
    db_id: str
    copies: list[int]
    into: str
    into_id: str


class Orphans:
    def __init__(
        self,
        config: Config,
        store: Store,
        peers: Peers,
        catalog: Catalog,
        releases: Releases,
        local: LocalOrphans,
        databases: Databases,
        notices: Notices,
    ) -> None:
        self._config, self._store, self._peers, self._catalog = config, store, peers, catalog
        self._local, self._databases, self._notices = local, databases, notices
        self._releases = releases
        peers.serve(SendOrphans, self._send_all)

    async def census(self) -> OrphanCensus:
        """A removed node that is running is asked too."""
        census = OrphanCensus({}, [])
        for node in sorted({self._peers.name, *self._catalog.members(), *self._peers.up()}):
            # A node of the first release keeps no orphans.
            if self._peers.is_up(node) and not self._releases.speaks(node, _KEEPS_ORPHANS):
                continue
            try:
                for orphan in await self._peers.call(node, ListOrphans()):
                    census.orphans.setdefault(orphan.db_id, {})[node] = orphan
            except Unavailable:
                census.down.append(node)
        return census

    async def restore(self, db_id: str, name: str | None, merge: bool) -> Database:
        """The orphans go only once every copy has their documents, so a failed attempt can be repeated."""
        census = await self.census()
        held = _holdings(census, db_id)
        if census.down:
            raise _is_down(census.down[0])
        first = next(iter(held.values()))
        records = (DATABASES.decode(each.record) for each in held.values() if each.record)
        former = self._listed(first) or next(records, None)
        db = await self._destination(db_id, former, first.db if name is None else name, merge)
        await self._send_from(held, db)
        await self._retire(held)
        log.info("restored the orphans of %s into %s", db_id, db.name)
        return db

    async def copy_back(self, former: Database, name: str, merge: bool) -> Database:
        """Put what the members keep of a deleted database into the one of that name, and erase nothing."""
        self._releases.require(_KEEPS_ORPHANS, "Bringing back a deleted database")
        held: Holdings = {}
        for node in self._catalog.members():
            try:
                orphan = await self._peers.call(node, FindOrphan(former.id))
            except Unavailable:
                raise _is_down(node) from None
            if orphan is not None:
                held[node] = orphan
        db = await self._destination(former.id, former, name, merge)
        await self._send_from(held, db)
        return db

    async def discard(self, db_id: str) -> None:
        await self._retire(_holdings(await self.census(), db_id), everywhere=True)
        log.info("discarded the orphans of %s", db_id)

    async def _send_from(self, held: Holdings, db: Database) -> None:
        for node, orphan in held.items():
            await self._peers.call(node, SendOrphans(orphan.db_id, orphan.copies, db.name, db.id))

    async def _destination(self, db_id: str, former: Database | None, name: str, merge: bool) -> Database:
        catalog, config = self._catalog, self._config
        if db := catalog.get(DATABASES, name):
            if db.id != db_id and not merge:
                raise PreconditionFailed(
                    f"Another database is named {name}. Give a new name, or ask to merge into that one.",
                    error="file_exists",
                )
            if db.partitioned and not (former and former.partitioned):
                raise PreconditionFailed(f"{name} is partitioned, and the database to restore was not.")
            if former and bool(former.access_key) != bool(db.access_key):
                raise PreconditionFailed(
                    f"Only one of {name} and the database to restore has access by document."
                )
            return db
        if former is None:
            return await self._databases.create(name, config[Q], config[N], _ADMINS_ONLY)
        db = await self._databases.create(
            name, former.q, former.n, former.security, former.partitioned, bool(former.access_key)
        )
        await self._databases.amend(db, lambda now: _with_settings_of(former, now))
        return db

    def _listed(self, orphan: Orphan) -> Database | None:
        db = self._catalog.get(DATABASES, orphan.db)
        return db if db is not None and db.id == orphan.db_id else None

    async def _retire(self, held: Holdings, everywhere: bool = False) -> None:
        """`everywhere` includes what nodes that were not asked keep of a database that is gone."""
        catalog, first = self._catalog, next(iter(held.values()))
        copies = tuple(Copy(copy_id, node) for node, orphan in held.items() for copy_id in orphan.copies)
        for _ in range(_MAX_RACES):
            proof, name = Retirement(first.db, first.db_id, catalog.epoch), first.db_id
            if self._listed(first) or not everywhere:
                proof, name = replace(proof, copies=copies), f"{name}-{proof.epoch:014x}"
            if await catalog.commit([catalog.change(RETIREMENTS, name, proof)]):
                return
        raise Unavailable("Too many changes to the catalog at once.")

    # On a node that keeps orphans

    async def _send_all(self, call: SendOrphans, _sender: str) -> None:
        key = bytes.fromhex(call.db_id)
        await self._catalog.catch_up()
        db = self._catalog.database(call.into)
        if db.id != call.into_id:
            raise Unavailable(f"The database {call.into} has been deleted meanwhile.")
        for copy_id in call.copies:
            for docs in _slices(
                CopyReader(self._store.disks.data.snapshot(), keys.copy_prefix(key, copy_id))
            ):
                await self._send(key, db, docs)
                await self._store.chores.rest()
        orphan = self._local.find(key)
        if orphan is None or not set(call.copies) <= set(orphan.copies):
            raise Unavailable(f"The orphans on node {self._peers.name} have changed meanwhile.")

    async def _send(self, source_key: bytes, db: Database, docs: list[Document]) -> None:
        blobs = self._store.blobs
        attachments = {each.blob: each for doc in docs for rev in doc.revisions for each in rev.attachments}
        with blobs.pinned(db.key + blob for blob in attachments):
            for blob, attachment in attachments.items():
                if not blobs.has(db.key + blob):
                    await blobs.write(db.key + blob, self._chunks(source_key, attachment))
            for reroutes_left in reversed(range(_REROUTES)):
                try:
                    await self._replicate(self._catalog.current(db), docs)
                    break
                except Misrouted:
                    if not reroutes_left:
                        raise
                    await asyncio.sleep(_REROUTE_SECONDS)
        if news := self._notices.concerning(db.name, [doc.id for doc in docs]):
            await self._notices.spread(db.name, news)

    async def _chunks(self, source_key: bytes, attachment: Attachment) -> AsyncIterator[bytes]:
        for index in range(-(-attachment.stored_length // ATTACHMENT_CHUNK_BYTES)):
            chunk = self._store.blobs.chunk(source_key + attachment.blob, index)
            if chunk is None:
                raise Unavailable(f"Node {self._peers.name} lacks the attachment {attachment.name}.")
            yield chunk

    async def _replicate(self, db: Database, docs: list[Document]) -> None:
        """As states from another copy, so that conflicts, purges and stale orphans are all reconciled."""
        members = self._catalog.members()
        by_copy: dict[Copy, list[Document]] = {}
        for doc in docs:
            position = db.hash_of(doc.id)
            copies = [copy for copy in db.written_copies((position, position)) if copy.node in members]
            if not copies:
                raise Unavailable(f"A shard of {db.name} has no copy on any member.")
            for copy in copies:
                by_copy.setdefault(copy, []).append(doc)
        parcels: dict[str, list[CopyWrites]] = {}
        for copy, share in by_copy.items():
            parcels.setdefault(copy.node, []).append(CopyWrites(copy.id, 0, 0, share))
        for node, each in parcels.items():
            await self._peers.call(node, Replicate(db.name, db.map_id, each))


def _is_down(node: str) -> Unavailable:
    return Unavailable(f"Node {node} is down, and may keep a part of the database. Start it, or remove it.")


def _holdings(census: OrphanCensus, db_id: str) -> Holdings:
    if db_id not in census.orphans:
        raise NotFound("No node that is up keeps an orphan with that id.")
    return census.orphans[db_id]


def _with_settings_of(former: Database, db: Database) -> Database:
    return replace(
        db,
        revs_limit=former.revs_limit,
        purged_infos_limit=former.purged_infos_limit,
        expiry_field=former.expiry_field,
        tombstone_ttl=former.tombstone_ttl,
    )


def _slices(reader: CopyReader) -> Iterator[list[Document]]:
    """Every document with the contents of its leaves; deleted, purged and local ones too."""
    docs: list[Document] = []
    size = 0
    for _, doc in chain(reader.documents(), reader.documents(local=True)):
        docs.append(reader.add_revisions(doc, [leaf.rev for leaf in doc.tree.leaves]))
        size += sum(revision.size for revision in doc.revisions)
        if len(docs) == _DOCUMENTS_PER_SLICE or size > PAGE_BYTES:
            yield docs
            docs, size = [], 0
    if docs:
        yield docs
