"""Removing tombstones without letting anything come back to life.

It takes two steps, and the whole cluster must be settled before each. First the lead empties the tree: by
then every copy has the tombstone and no hint holds an older state. Later each copy drops the empty record:
by then none has the tombstone, which would delete the document if it were made again.
"""

import math
from collections.abc import Awaitable, Callable

from couchring.cluster.copies import LocalCopies
from couchring.cluster.peers import Peers
from couchring.documents.edits import Edit, EditKind
from couchring.documents.model import Document
from couchring.feeds.consumers import Consumer, Consumers
from couchring.handoff.translation.seqmap import Piece
from couchring.handoff.translation.translator import Translator
from couchring.partition.shardmap import Database
from couchring.query.upkeep import BuildIndexes
from couchring.quorum.quorums import DEFAULT
from couchring.quorum.writer import Writer
from couchring.retention.holds import Holds
from couchring.runtime.environment import Environment
from couchring.storage.copy import ShardCopy


class Tombstones:
    def __init__(
        self,
        env: Environment,
        peers: Peers,
        copies: LocalCopies,
        writer: Writer,
        is_settled: Callable[[], Awaitable[bool]],
        translator: Translator,
        consumers: Consumers,
        holds: Holds,
        build_indexes: BuildIndexes,
    ) -> None:
        self._build_indexes = build_indexes
        self._env, self._peers, self._copies = env, peers, copies
        self._writer, self._is_settled, self._translator = writer, is_settled, translator
        self._consumers, self._holds = consumers, holds

    async def erase(self, db: Database, copy: ShardCopy, docs: list[Document]) -> list[Document]:
        """Returns those that have to wait."""
        if not await self._all_have_passed(db, copy):
            return docs
        reached = await self._reached(db, copy, await self._consumers.of(db.name))
        latest = max(doc.seq for doc in docs)
        self._holds.note(copy, [each for each, seq in reached if seq < latest], self._env.now())
        consumed = min((seq for _, seq in reached), default=latest)
        ready = [doc for doc in docs if doc.seq <= consumed]
        edits = [Edit(doc.id, EditKind.ERASE, [leaf.rev for leaf in doc.tree.leaves]) for doc in ready]
        await self._writer.submit(db, edits, DEFAULT)
        return [doc for doc in docs if doc.seq > consumed]

    async def forget(self, db: Database, copy: ShardCopy, docs: list[Document]) -> list[Document]:
        """Returns those that have to wait."""
        if not await self._all_have_passed(db, copy):
            return docs
        readers = [each for each in await self._consumers.of(db.name) if each.reads_purges]
        read = min((seq for _, seq in await self._reached(db, copy, readers)), default=math.inf)
        self._copies.check(db)
        for doc in docs:
            if doc.seq <= read and (now := copy.staged(doc.id)) and now.seq == doc.seq:
                copy.forget(doc)
        return [doc for doc in docs if doc.seq > read]

    async def _all_have_passed(self, db: Database, copy: ShardCopy) -> bool:
        if db.shadow or db.filling or not all(map(self._peers.is_up, self._peers.addresses)):
            return False
        await self._build_indexes(db, [copy])
        settled = await self._is_settled()
        self._copies.check(db)
        return settled

    async def _reached(
        self, db: Database, copy: ShardCopy, consumers: list[Consumer]
    ) -> list[tuple[Consumer, int]]:
        """How far each has come in this copy."""
        span, reached = db.shard_of_copy[copy.id].range, []
        places: dict[Piece, int] = {}
        for consumer in consumers:
            pieces = [each for piece in consumer.position or () if (each := piece.within(span))]
            for piece in pieces:
                if piece not in places:
                    places[piece] = min(
                        each.seq for each in await self._translator.translate(db, copy, piece)
                    )
            reached.append((consumer, min((places[piece] for piece in pieces), default=0)))
        return reached
