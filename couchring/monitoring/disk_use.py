"""Which databases and indexes take up the nodes' disks."""

import asyncio
from collections import Counter
from contextlib import suppress
from typing import Any

from msgspec import Struct

from couchring.cluster.catalog import Catalog
from couchring.cluster.messages import Call
from couchring.cluster.peers import Peers
from couchring.cluster.releases import Releases
from couchring.cluster.tables import DATABASES, DELETED
from couchring.errors import CouchError, Unavailable
from couchring.indexing.index import stored_signatures, stored_size
from couchring.partition.workers import node_of, nodes_of, workers_of
from couchring.query.upkeep import Upkeep
from couchring.search.index import search_signatures
from couchring.search.kind import search_size
from couchring.storage import keys
from couchring.storage.disk import prefix_end
from couchring.storage.store import Store

_PROTOCOL = 2
_DATABASES_PER_CALL = 500
_DATABASES_PER_SLICE = 10
_FLUSH_SECONDS = 2
"""A flush may wait for a long compaction, and then the latest writes go uncounted."""


class Footprint(Struct, array_like=True):
    """The bytes of one database on one node."""

    db: str
    key: bytes
    documents: int
    attachments: int
    indexes: dict[bytes, int]
    """By signature."""

    @property
    def total(self) -> int:
        return self.documents + self.attachments + sum(self.indexes.values())


class ReadFootprints(Call[list[Footprint]]):
    """The next databases in order of key. An empty answer ends them."""

    wire_name = "ReadFootprints"
    stoppable = True
    after: bytes
    db: str | None


class DiskUse:
    def __init__(
        self, store: Store, peers: Peers, catalog: Catalog, releases: Releases, upkeep: Upkeep
    ) -> None:
        self._store, self._peers, self._catalog = store, peers, catalog
        self._releases, self._upkeep = releases, upkeep
        peers.serve(ReadFootprints, self._measure_page)

    async def report(self, name: str | None, limit: int) -> dict[str, Any]:
        """The largest databases first, with all copies added up."""
        members = sorted(self._catalog.members())
        answers = await asyncio.gather(*(self._ask(node, name) for node in members))
        by_database: dict[bytes, dict[str, Footprint]] = {}
        sizes: Counter[bytes] = Counter()
        nodes: Counter[str] = Counter()
        for node, footprints in zip(members, answers, strict=True):
            if footprints is not None:
                nodes[node_of(node)] += 0
            for count, each in enumerate(footprints or (), 1):
                by_database.setdefault(each.key, {})[node] = each
                sizes[each.key] += each.total
                nodes[node_of(node)] += each.total
                if count % _DATABASES_PER_CALL == 0:
                    await asyncio.sleep(0)
        return {
            "bytes": sum(nodes.values()),
            "nodes": dict(nodes),
            "missing_nodes": nodes_of(
                node for node, each in zip(members, answers, strict=True) if each is None
            ),
            "total": len(sizes),
            "databases": [await self._row(by_database[key]) for key, _ in sizes.most_common(limit)],
        }

    async def _ask(self, node: str, name: str | None) -> list[Footprint] | None:
        if not self._releases.speaks(node, _PROTOCOL):
            return None
        found: list[Footprint] = []
        try:
            while page := await self._peers.call(node, ReadFootprints(found[-1].key if found else b"", name)):
                found += page
        except Unavailable:
            return None
        return found

    async def _row(self, by_node: dict[str, Footprint]) -> dict[str, Any]:
        first, parts = next(iter(by_node.values())), by_node.values()
        db, names = self._catalog.get(DATABASES, first.db), {}
        indexes: Counter[bytes] = Counter()
        for each in parts:
            indexes.update(each.indexes)
        if db is None or db.key != first.key:
            state = "deleted" if self._catalog.get(DELETED, first.key.hex()) else "orphaned"
        else:
            state = "live"
            # The sizes are still worth having while a shard with design documents is down.
            with suppress(CouchError):
                names = await self._upkeep.names(db) if indexes else {}
        await asyncio.sleep(0)
        return {
            "db": first.db,
            "id": first.key.hex(),
            "state": state,
            "bytes": sum(each.total for each in parts),
            "documents": sum(each.documents for each in parts),
            "attachments": sum(each.attachments for each in parts),
            "indexes": [
                {"names": names.get(signature, []), "signature": signature.hex(), "bytes": size}
                for signature, size in indexes.most_common()
            ],
            "nodes": {
                node: sum(by_node[each].total for each in workers_of(node, by_node))
                for node in nodes_of(by_node)
            },
        }

    # On each node

    async def _measure_page(self, call: ReadFootprints, _sender: str) -> list[Footprint]:
        store, page, seen = self._store, list[Footprint](), 0
        if not call.after and store.trouble is None and not store.no_room_to_index:
            with suppress(TimeoutError):
                async with asyncio.timeout(_FLUSH_SECONDS):
                    for disk in (store.disks.data, store.disks.attachments, store.disks.indexes):
                        await disk.flush()
        start = call.after and prefix_end(call.after)
        while len(page) < _DATABASES_PER_CALL and (first := next(store.copies(start), None)):
            key, name = first[0][: keys.DATABASE_KEY_BYTES], first[1].database
            if call.db in (None, name):
                page.append(await self._measure(key, name))
            start, seen = prefix_end(key), seen + 1
            if seen % _DATABASES_PER_SLICE == 0:
                await asyncio.sleep(0)
        return page

    async def _measure(self, key: bytes, name: str) -> Footprint:
        store, disks = self._store, self._store.disks
        indexes: Counter[bytes] = Counter()
        for prefix, _ in list(store.copies_of(key)):
            for signature in stored_signatures(disks.indexes, prefix):
                indexes[signature] += stored_size(disks.indexes, prefix, signature)
            for signature in search_signatures(disks.indexes, prefix):
                if disks.search is not None:
                    indexes[signature] += await asyncio.to_thread(
                        search_size, disks.search, prefix, signature
                    )
        documents = disks.data.size(keys.DATA + key, prefix_end(keys.DATA + key))
        return Footprint(name, key, documents, store.blobs.size(key), dict(indexes))
