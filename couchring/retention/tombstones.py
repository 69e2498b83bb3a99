"""Removing tombstones without letting anything come back to life.

It takes two steps, and the whole cluster must be settled before each. First the lead empties the tree: by
then every copy has the tombstone and no hint holds an older state. Later each copy drops the empty record:
by then none has the tombstone, which would delete the document if it were made again.
"""

from couchring.cluster.site import Site
from couchring.documents.edits import Edit, Kind
from couchring.documents.model import Document
from couchring.handoff.positions import Positions
from couchring.handoff.trails import Piece
from couchring.partition.shardmap import Database
from couchring.quorum.consumers import Consumer, Consumers
from couchring.quorum.coordinator import Coordinator
from couchring.quorum.quorums import DEFAULT
from couchring.quorum.views import BuildIndexes
from couchring.retention.holds import Holds
from couchring.storage.copy import ShardCopy


class Tombstones:
    def __init__(
        self, site: Site, coordinator: Coordinator, positions: Positions, consumers: Consumers, holds: Holds
    ) -> None:
        self._site, self._coordinator, self._positions = site, coordinator, positions
        self._consumers, self._holds = consumers, holds

    async def erase(self, db: Database, copy: ShardCopy, docs: list[Document]) -> list[Document]:
        """Returns those that have to wait."""
        if not await self._all_have_passed(db, copy):
            return docs
        reached = await self._reached(db, copy)
        latest = max(doc.seq for doc in docs)
        self._holds.note(copy, [each for each, seq in reached if seq < latest], self._site.env.now())
        consumed = min((seq for _, seq in reached), default=latest)
        ready = [doc for doc in docs if doc.seq <= consumed]
        edits = [Edit(doc.id, Kind.ERASE, [leaf.rev for leaf in doc.tree.leaves]) for doc in ready]
        await self._coordinator.writer.submit(db, edits, DEFAULT)
        return [doc for doc in docs if doc.seq > consumed]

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

    async def _reached(self, db: Database, copy: ShardCopy) -> list[tuple[Consumer, int]]:
        """How far each consumer of the database has come in this copy."""
        span, reached = db.shard_of_copy[copy.id].range, []
        places: dict[Piece, int] = {}
        for consumer in await self._consumers.of(db.name):
            pieces = [each for piece in consumer.position or () if (each := piece.within(span))]
            for piece in pieces:
                if piece not in places:
                    places[piece] = min(each.seq for each in await self._positions.translate(db, copy, piece))
            reached.append((consumer, min((places[piece] for piece in pieces), default=0)))
        return reached
