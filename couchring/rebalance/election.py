"""Who owns rebalancing. Nodes stand only while there is work, so an idle cluster holds no lease.

The lease only keeps two owners from wasting effort. What keeps them safe is that each step is a
compare-and-swap.
"""

import asyncio
from collections.abc import Callable

from couchring.cluster.catalog import Catalog
from couchring.cluster.messages import State
from couchring.cluster.peers import Peers
from couchring.config.rebalance import LEASE_SECONDS
from couchring.errors import Unavailable
from couchring.rebalance.ledger import Ledger
from couchring.rebalance.members import Members
from couchring.rebalance.owner import Owner
from couchring.runtime.tasks import within

_ROLE = "rebalance"
_RENEW_SECONDS = LEASE_SECONDS / 4


class Election:
    def __init__(
        self, peers: Peers, catalog: Catalog, ledger: Ledger, members: Members, new_owner: Callable[[], Owner]
    ) -> None:
        self._peers, self._catalog, self._ledger = peers, catalog, ledger
        self._members, self._new_owner = members, new_owner
        self.owner: Owner | None = None

    async def run(self) -> None:
        try:
            while True:
                changed = self._ledger.changed.next()
                if not self._stands():
                    await self._resign()
                    await within(self._members.seconds_until_overdue(), changed)
                    continue
                if await self._is_elected():
                    self.owner = self.owner or self._new_owner()
                else:
                    await self._resign()
                await asyncio.sleep(_RENEW_SECONDS * (1 if self.owner else self._place_in_line()))
        finally:
            await self._resign()

    def _stands(self) -> bool:
        """A node serves only while it sees most of the cluster. Any other would keep a better owner out."""
        ledger = self._ledger
        member = ledger.members.get(self._peers.name)
        if self._peers.state != State.SERVING or member is None or member.state == "removed":
            return False
        expired_jobs = ledger.expired_jobs() or ledger.spent_requests()
        return bool(ledger.plan_due() or ledger.open_jobs() or expired_jobs or self._members.overdue())

    def _place_in_line(self) -> int:
        """Those further back ask less often, so that etcd's load hardly grows with the cluster."""
        return 1 + sum(node < self._peers.name for node in self._peers.up())

    async def _is_elected(self) -> bool:
        try:
            return await self._catalog.hold(_ROLE, LEASE_SECONDS)
        except Unavailable:
            return False

    async def _resign(self) -> None:
        if self.owner is not None:
            owner, self.owner = self.owner, None
            await owner.stop()
