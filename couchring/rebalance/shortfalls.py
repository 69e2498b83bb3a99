"""The databases whose copies are not where they should be.

They are all read only at the start and when the members change. Otherwise each is judged as it changes.
"""

from couchring.cluster.catalog import Catalog
from couchring.cluster.tables import DATABASES, MEMBERS
from couchring.config.core import N
from couchring.config.values import Config
from couchring.partition.shardmap import Database
from couchring.partition.workers import nodes_of
from couchring.rebalance.ledger import Ledger
from couchring.rebalance.planning.model import Sliced
from couchring.rebalance.survey import in_slices

Names = dict[str, None]


class Shortfalls:
    def __init__(self, config: Config, catalog: Catalog, ledger: Ledger) -> None:
        self._config, self._catalog, self._ledger = config, catalog, ledger
        self.lack_nodes: Names = {}
        """Below an N that is more than there are nodes to take copies."""
        self.lack_copies: Names = {}
        """With fewer copies than the nodes could hold."""
        self.on_draining: Names = {}
        self._states: dict[str, str] = {}
        self._active = self._nodes = 0
        self._read_for: dict[str, str] | None = None
        self._note_members()
        catalog.on_change(MEMBERS, self._note_members)
        catalog.on_change(DATABASES, lambda name, _, db: self._judge(name, db))

    @property
    def stale(self) -> bool:
        return self._read_for is not self._states

    async def refresh(self) -> None:
        while self.stale:
            states = self._states
            await self._catalog.mirror.journal.durable()
            await in_slices(self._read_all(states))

    def _read_all(self, states: dict[str, str]) -> Sliced[None]:
        catalog = self._catalog
        for name in catalog.names(DATABASES):
            if states is not self._states:
                return
            self._judge(name, catalog.get(DATABASES, name))
            yield
        self._read_for = states

    def _note_members(self, *_: object) -> None:
        states: dict[str, str] = {name: member.state for name, member in self._ledger.members.items()}
        if states != self._states:
            self._states, self._active = states, len(nodes_of(self._ledger.active()))
            self._nodes = len(nodes_of(states))

    def _judge(self, name: str, db: Database | None) -> None:
        for names in (self.lack_nodes, self.lack_copies, self.on_draining):
            names.pop(name, None)
        if db is None:
            return
        held = [[self._states.get(copy.node, "removed") for copy in shard.copies] for shard in db.shards]
        fewest = min(len(states) - states.count("removed") for states in held)
        # A node that has always been alone is meant to be, and the default N only lets it grow.
        alone = self._nodes == 1 and db.n <= max(N.default, self._config[N])
        if fewest < min(db.n, self._active):
            self.lack_copies[name] = None
        elif fewest < db.n and not alone:
            self.lack_nodes[name] = None
        if any("draining" in states for states in held):
            self.on_draining[name] = None
