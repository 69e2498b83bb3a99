"""Reasons to rebalance that a node notices by itself: a shard that grows, a database placed too late."""

import asyncio

from msgspec.structs import replace

from couchring.cluster.catalog import Catalog
from couchring.cluster.peers import Peers
from couchring.cluster.tables import DATABASES
from couchring.config.rebalance import AUTO, MAX_SHARD_BYTES, MIN_SPLIT_BYTES
from couchring.config.values import Config
from couchring.errors import Unavailable
from couchring.partition.shardmap import Database
from couchring.partition.workers import nodes_of
from couchring.rebalance.ledger import ONLY, REQUESTS, ROUNDS, Ledger, ReshardRequest, Rounds
from couchring.rebalance.planning.sizing import size_limit
from couchring.rebalance.survey import policy_of
from couchring.runtime.tasks import Tasks
from couchring.storage.copy import ShardCopy
from couchring.storage.store import Store

_RETRY_SECONDS = 1.0
_GROWTH = 1.25
"""A copy that asked for a round and was not split asks again when it has grown by this factor."""


class Triggers:
    def __init__(
        self, config: Config, store: Store, peers: Peers, catalog: Catalog, ledger: Ledger, tasks: Tasks
    ) -> None:
        self._config, self._peers, self._catalog = config, peers, catalog
        self._ledger, self._tasks = ledger, tasks
        self._asked_at: dict[bytes, int] = {}
        self._grown = False
        self._misplaced: dict[str, Database] = {}
        self._telling: asyncio.Task[None] | None = None
        store.on_drop(self._on_drop)

    def start(self) -> None:
        """Not sooner: a node that is still loading the catalog may yet be turned away."""
        self._catalog.on_change(DATABASES, self._on_database)

    @property
    def pending(self) -> bool:
        return self._telling is not None and not self._telling.done()

    def on_commit(self, copy: ShardCopy, _ids: list[str]) -> None:
        config, size = self._config, copy.committed.size
        if size <= config[MIN_SPLIT_BYTES] and size <= config[MAX_SHARD_BYTES]:
            return
        if not config[AUTO] or size < self._asked_at.get(copy.prefix, 0) * _GROWTH:
            return
        db = self._catalog.get(DATABASES, copy.database)
        if db is None or copy.id not in db.shard_of_copy:
            return
        active = self._ledger.active()
        n = min(db.n, len(nodes_of(active)))
        # The cluster's size is that of the last round. If it has grown since, the round only finds that out.
        if size > size_limit(policy_of(config), self._ledger.rounds.cluster_bytes, len(active), n):
            self._asked_at[copy.prefix] = size
            self._grown = True
            self._tell()

    def _on_drop(self, prefix: bytes) -> None:
        self._asked_at.pop(prefix, None)

    def _on_database(self, name: str, old: Database | None, new: Database | None) -> None:
        """A database made just as the members changed may have been missed by the round for that change."""
        if new is None or (old is not None and old.id == new.id):
            return
        holders = [copy.node for shard in new.shards for copy in shard.copies]
        if self._peers.name not in holders:
            return
        active = set(self._ledger.active())
        short = self._config[AUTO] and len(new.shards[0].copies) < min(new.n, len(nodes_of(active)))
        if short or not active.issuperset(holders):
            self._misplaced[name] = new
            self._tell()

    def _tell(self) -> None:
        if not self.pending:
            self._telling = self._tasks.spawn(self._tell_catalog())

    async def _tell_catalog(self) -> None:
        while self._grown or self._misplaced:
            try:
                await (self._ask_for_round() if self._grown else self._ask_for_spread())
            except Unavailable:
                await asyncio.sleep(_RETRY_SECONDS)

    async def _ask_for_round(self) -> None:
        await self._catalog.update(ROUNDS, ONLY, one_more_round)
        self._grown = False

    async def _ask_for_spread(self) -> None:
        name, db = next(iter(self._misplaced.items()))
        await self._catalog.update(
            REQUESTS, name, lambda known: known or ReshardRequest(db.id, False, db.q, db.n)
        )
        del self._misplaced[name]


def one_more_round(rounds: Rounds | None) -> Rounds:
    rounds = rounds or Rounds()
    return replace(rounds, asked=rounds.asked + 1, spared=())
