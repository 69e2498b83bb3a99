"""Removing tombstones without letting anything come back to life.

It takes two steps, and the whole cluster must be settled before each. First the lead empties the tree: by
then every copy has the tombstone and no hint holds an older state. Later each copy drops the empty record:
by then none has the tombstone, which would delete the document if it were made again.
"""

from urllib.parse import unquote

from couchring.cluster.site import Site
from couchring.documents.edits import Edit, Kind
from couchring.documents.model import Document
from couchring.errors import BadRequest
from couchring.handoff.positions import Positions
from couchring.partition.shardmap import Database
from couchring.quorum.coordinator import Coordinator
from couchring.quorum.quorums import DEFAULT
from couchring.quorum.tokens import parse_token
from couchring.quorum.views import BuildIndexes
from couchring.storage.copy import ShardCopy


class Tombstones:
    def __init__(self, site: Site, coordinator: Coordinator, positions: Positions) -> None:
        self._site, self._coordinator, self._positions = site, coordinator, positions

    async def erase(self, db: Database, copy: ShardCopy, docs: list[Document]) -> list[Document]:
        """Returns those that have to wait."""
        if not await self._all_have_passed(db, copy):
            return docs
        replicated = await self._replicated_through(db, copy)
        ready = [doc for doc in docs if doc.seq <= replicated]
        edits = [Edit(doc.id, Kind.ERASE, [leaf.rev for leaf in doc.tree.leaves]) for doc in ready]
        await self._coordinator.writer.submit(db, edits, DEFAULT)
        return [doc for doc in docs if doc.seq > replicated]

    async def forget(self, db: Database, copy: ShardCopy, docs: list[Document]) -> list[Document]:
        """Returns those that have to wait."""
        if not await self._all_have_passed(db, copy):
            return docs
        for doc in docs:
            if (now := copy.staged(doc.id)) and now.seq == doc.seq:
                copy.forget(doc)
        return []

    async def _all_have_passed(self, db: Database, copy: ShardCopy) -> bool:
        site = self._site
        if db.shadow or db.filling or not all(map(site.peers.is_up, site.peers.addresses)):
            return False
        await site.peers.call(site.name, BuildIndexes(db.name, db.map_id, [copy.id]))
        settled: bool = (await self._coordinator.status.cluster())["settled"]
        site.copies.check(db)
        return settled

    async def _replicated_through(self, db: Database, copy: ShardCopy) -> int:
        """How far every running replication out of this database has recorded that it has read this copy."""
        through, span = copy.seq, db.shard_of_copy[copy.id].range
        for task in await self._coordinator.status.active_tasks():
            if (
                task["type"] != "replication"
                or unquote(task["source"].rstrip("/").rpartition("/")[2]) != db.name
            ):
                continue
            token = str(task.get("checkpointed_source_seq") or 0)
            if "-g" in token[:22]:
                continue  # The source is a CouchDB.
            try:
                pieces = [each for piece in parse_token(token) if (each := piece.within(span))]
            except BadRequest:
                continue
            for piece in pieces:
                # One that this copy has never heard of is from a database of the same name elsewhere.
                if await self._positions.knows(db, copy, piece):
                    through = min(
                        through, *(each.seq for each in await self._positions.translate(db, copy, piece))
                    )
        return through
