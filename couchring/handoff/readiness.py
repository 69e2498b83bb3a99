"""Whether this node has caught up, which decides whether it leads."""

import asyncio
import logging

from couchring.cluster.catalog import Catalog
from couchring.cluster.membership import REFILLING_NOTE
from couchring.cluster.messages import State
from couchring.cluster.peers import Peers
from couchring.cluster.problems import Problems
from couchring.cluster.tables import DATABASES, MEMBERS
from couchring.errors import DiskDamaged, Unavailable
from couchring.handoff.audit import Auditor
from couchring.handoff.messages import Surveyed
from couchring.partition.ring import range_name
from couchring.partition.workers import is_majority, nodes_of
from couchring.runtime.tasks import Signal, Tasks
from couchring.storage.store import Store

log = logging.getLogger(__name__)

LOSS_ACCEPTED_NOTE = "loss_accepted"
"""The operator's word that this refill may end without a good copy of every shard."""
SALVAGED_NOTE = "salvaged"
"""The copies may have holes that their checkpoints know nothing of."""

_DATABASES_PER_SLICE = 200
_RETRY_SECONDS = 1.0


class Readiness:
    def __init__(
        self, store: Store, peers: Peers, catalog: Catalog, problems: Problems, auditor: Auditor
    ) -> None:
        self._store, self._peers, self._catalog = store, peers, catalog
        self._problems, self._auditor = problems, auditor
        self._surveyed: set[str] = set()
        """The peers whose backlog this node has pulled since their link was made."""
        self._tasks = Tasks()
        self._started = False
        self._reviewed = Signal()
        peers.serve(Surveyed, self._on_surveyed)
        peers.on_link(self._surveyed.discard)
        peers.on_view(self.review)
        catalog.on_change(MEMBERS, lambda *_: self.review())
        catalog.on_change(DATABASES, lambda *_: self._reviewed.fire())

    def start(self) -> None:
        self._started = True
        if self._store.note(REFILLING_NOTE):
            self._tasks.spawn(self._refill())
        elif self._store.note(LOSS_ACCEPTED_NOTE):
            self._tasks.spawn(self._store.set_note(LOSS_ACCEPTED_NOTE, None))
        self.review()

    async def stop(self) -> None:
        self._started = False
        await self._tasks.stop()

    def _on_surveyed(self, _call: Surveyed, sender: str) -> None:
        self._surveyed.add(sender)
        self.review()

    def review(self) -> None:
        peers = self._peers
        if not self._started or peers.state is State.LEAVING:
            return
        self._reviewed.fire()
        up = peers.addresses.keys() & peers.up()
        majority = is_majority({peers.name, *up}, [peers.name, *peers.addresses])
        if trouble := self._store.trouble:
            self._report_damage()
            # Alone, it goes on answering what it still can.
            damaged = isinstance(trouble, DiskDamaged) and len(nodes_of([peers.name, *peers.addresses])) > 1
            peers.set_state(max(peers.state, State.REFILLING if damaged else State.CATCHING_UP))
        elif peers.name not in self._catalog.members():
            # A removed node gets no more writes. It may pass requests on, but its copies must never be read.
            peers.set_state(State.REFILLING)
        elif self._store.note(REFILLING_NOTE):
            peers.set_state(State.REFILLING)
        elif peers.state is State.REFILLING:
            # It is a member again, and any other may hold writes that it was not sent.
            if self._surveyed.issuperset(peers.addresses):
                peers.set_state(State.SERVING)
        elif not majority:
            peers.set_state(State.CATCHING_UP)
        elif self._surveyed.issuperset(up):
            peers.set_state(State.SERVING)

    def _report_damage(self) -> None:
        if isinstance(trouble := self._store.trouble, DiskDamaged):
            advice = "Unless it refills from other nodes, restore a backup or start it once with --salvage."
            self._problems.report("damaged_disk", "", f"{trouble.reason}. {advice}")

    async def _refill(self) -> None:
        while not await self._is_refilled():
            pass
        if not self._store.trouble and self._peers.state is State.REFILLING:
            log.info("this node has been refilled")
            self._problems.replace("lost_shard", {})
            for note in (LOSS_ACCEPTED_NOTE, SALVAGED_NOTE, REFILLING_NOTE):
                await self._store.set_note(note, None)
            if not self._store.trouble and self._peers.state is State.REFILLING:
                self._peers.set_state(State.CATCHING_UP)

    async def _is_refilled(self) -> bool:
        """If not, this returns when there is reason to ask again."""
        peers, reviewed = self._peers, self._reviewed.next()
        view, accepted = peers.view, self._store.note(LOSS_ACCEPTED_NOTE)
        # Any member may hold the only other copy of a write that this node once acknowledged.
        sources = [node for node in peers.addresses if peers.is_up(node) or not accepted]
        pulled = self._surveyed.issuperset(sources)
        if (accepted or await self._has_good_sources()) and pulled and view == peers.view:
            return not self._store.note(SALVAGED_NOTE) or await self._fill_holes()
        await reviewed.wait()
        return False

    async def _has_good_sources(self) -> bool:
        """Whether each shard here has a copy on a node that kept its data. Reports those that cannot."""
        state_of = self._peers.state_of
        lost: dict[str, str] = {}
        good = True
        # The catalog lists only what is on disk.
        await self._store.journal.durable()
        for count, name in enumerate(self._catalog.names(DATABASES), 1):
            db = self._catalog.get(DATABASES, name)
            for shard in db.shards if db else ():
                if shard.copy_on(self._peers.name):
                    states = {state_of(copy.node) for copy in shard.copies}
                    good &= min(states) < State.REFILLING
                    if states == {State.REFILLING}:
                        lost[name] = (
                            f"Every copy of shard {range_name(shard.range)} of {name} is lost or damaged, so "
                            f"it answers 503. Start node {self._peers.node} once with --salvage if it has a "
                            "damaged-TIME folder, or once with --accept-loss to go on without the data."
                        )
            if count % _DATABASES_PER_SLICE == 0:
                await asyncio.sleep(0)
        self._problems.replace("lost_shard", lost)
        return good

    async def _fill_holes(self) -> bool:
        catalog = self._catalog
        try:
            for name in list(catalog.names(DATABASES)):
                if db := catalog.get(DATABASES, name):
                    await self._auditor.audit(db)
        except Unavailable:
            await asyncio.sleep(_RETRY_SECONDS)
            return False
        return True
