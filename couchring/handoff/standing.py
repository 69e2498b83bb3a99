"""Whether this node has caught up, which decides whether it leads."""

import logging

from couchring.cluster.membership import REFILLING_NOTE
from couchring.cluster.messages import State
from couchring.cluster.site import Site
from couchring.cluster.tables import MEMBERS
from couchring.errors import DiskDamaged
from couchring.handoff.messages import Surveyed
from couchring.tasks import Tasks

log = logging.getLogger(__name__)


class Standing:
    def __init__(self, site: Site) -> None:
        self._site = site
        self._surveyed: set[str] = set()
        """The peers whose backlog this node has pulled since their link was made."""
        self._tasks = Tasks()
        self._started = False
        site.peers.serve(Surveyed, self._on_surveyed)
        site.peers.on_link(self._surveyed.discard)
        site.peers.on_view(self.review)
        site.catalog.on_change(MEMBERS, lambda *_: self.review())

    def start(self) -> None:
        self._started = True
        self.review()

    async def stop(self) -> None:
        self._started = False
        await self._tasks.stop()

    def _on_surveyed(self, _call: Surveyed, sender: str) -> None:
        self._surveyed.add(sender)
        self.review()

    def review(self) -> None:
        peers = self._site.peers
        if not self._started or peers.state is State.LEAVING:
            return
        up = [node for node in peers.addresses if peers.is_up(node)]
        majority = 2 * (len(up) + 1) > len(peers.addresses) + 1
        if trouble := self._site.store.trouble:
            # Alone, it goes on answering what it still can.
            damaged = isinstance(trouble, DiskDamaged) and bool(peers.addresses)
            peers.set_state(max(peers.state, State.REFILLING if damaged else State.CATCHING_UP))
        elif peers.name not in self._site.catalog.members():
            # A removed node gets no more writes. It may pass requests on, but its copies must never be read.
            peers.set_state(State.REFILLING)
        elif peers.state is State.REFILLING:
            # Any member may hold the only other copy of a write that this node once acknowledged.
            if self._surveyed.issuperset(peers.addresses):
                log.info("this node has been refilled")
                self._tasks.spawn(self._site.store.set_note(REFILLING_NOTE, None))
                peers.set_state(State.SERVING)
        elif not majority:
            peers.set_state(State.CATCHING_UP)
        elif self._surveyed.issuperset(up):
            peers.set_state(State.SERVING)
