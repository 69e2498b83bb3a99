"""Forgetting old retirements, so that the catalog does not grow with every deletion and every move."""

import asyncio

from couchring.cluster.catalog import Catalog
from couchring.cluster.etcd.client import MAX_OPERATIONS
from couchring.cluster.peers import Peers
from couchring.cluster.tables import RETIREMENTS, Retirement
from couchring.errors import Unavailable
from couchring.runtime.tasks import Signal, report
from couchring.storage.store import Store

KEPT = 1000
"""The latest stay although every member has seen them, for a disk that is restored from a snapshot."""
KEPT_FOR_ABSENT = 50_000
"""So many wait for a member that is down. If it misses more, it reports what it then holds as orphans."""

_PAUSE_SECONDS = 1.0


class RetirementPruner:
    def __init__(self, store: Store, peers: Peers, catalog: Catalog) -> None:
        self._store, self._peers, self._catalog = store, peers, catalog
        self._count = sum(1 for _ in catalog.names(RETIREMENTS))
        self._changed = Signal()
        catalog.on_change(RETIREMENTS, self._on_retirement)
        peers.on_view(self._changed.fire)

    async def run(self) -> None:
        while True:
            changed = self._changed.next()
            # With some slack, so that one reading of the table serves many deletions.
            if self._count > self._wanted() * 5 // 4 and self._is_our_turn():
                try:
                    await self._prune()
                except Unavailable as error:
                    report(error)
                await asyncio.sleep(_PAUSE_SECONDS)
            else:
                await changed.wait()

    def _on_retirement(self, _name: str, old: Retirement | None, new: Retirement | None) -> None:
        self._count += (new is not None) - (old is not None)
        self._changed.fire()

    def _wanted(self) -> int:
        peers = self._peers
        return KEPT if all(map(peers.is_up, peers.addresses)) else KEPT_FOR_ABSENT

    def _is_our_turn(self) -> bool:
        """Two that prune at once only waste effort."""
        peers = self._peers
        return not any(node < peers.name and peers.is_up(node) for node in peers.addresses)

    async def _prune(self) -> None:
        catalog, peers = self._catalog, self._peers
        epoch, by_age = catalog.epoch, []
        for count, name in enumerate(catalog.names(RETIREMENTS), 1):
            if (proof := catalog.get(RETIREMENTS, name)) and proof.epoch < epoch:
                by_age.append((proof.epoch, name))
            if count % MAX_OPERATIONS == 0:
                await self._store.chores.rest()
        await catalog.spread()
        # A member that has only just come back is up, but may not have read the records yet.
        seen = all(peers.epoch_of(node) >= epoch for node in peers.addresses)
        oldest = [name for _, name in sorted(by_age)[: -(KEPT if seen else KEPT_FOR_ABSENT)]]
        for at in range(0, len(oldest), MAX_OPERATIONS):
            names = oldest[at : at + MAX_OPERATIONS]
            await catalog.commit([catalog.change(RETIREMENTS, name, None) for name in names])
