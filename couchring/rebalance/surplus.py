"""Workers that a node no longer wants, because it has been started with fewer.

Such a worker is drained like a node. Once it holds nothing it removes itself, and its directory goes.
"""

import asyncio
import logging

from msgspec.structs import replace

from couchring.cluster.catalog import Catalog
from couchring.cluster.membership import NodeProfile
from couchring.cluster.orphans import PROBLEM as ORPHANED
from couchring.cluster.problems import Problems
from couchring.cluster.tables import DELETED
from couchring.errors import Conflict, NotFound, Unavailable
from couchring.partition.workers import node_of, number_of, workers_of
from couchring.rebalance.ledger import ONLY, ROUNDS, Ledger, Rounds
from couchring.rebalance.members import Members
from couchring.storage.keys import DATABASE_KEY_BYTES
from couchring.storage.store import Store

log = logging.getLogger(__name__)

_LOOK_SECONDS = 0.5
_ASK_AGAIN_SECONDS = 10.0
_PROBLEM = "missing_worker"


class Surplus:
    def __init__(
        self,
        profile: NodeProfile,
        store: Store,
        catalog: Catalog,
        problems: Problems,
        ledger: Ledger,
        members: Members,
    ) -> None:
        self._profile, self._store, self._catalog = profile, store, catalog
        self._problems, self._ledger, self._members = problems, ledger, members
        self.emptied = asyncio.Event()
        """This worker is no member any more and holds nothing, so its directory may be erased."""
        self._lingers = False

    def is_busy(self) -> bool:
        return self._is_unwanted() and not self._lingers

    def _is_unwanted(self) -> bool:
        name = self._profile.name
        return self._stays(node_of(name)) and number_of(name) > self._profile.workers

    async def run(self) -> None:
        await (self._remove_missing() if number_of(self._profile.name) == 1 else self._leave_if_unwanted())

    async def _remove_missing(self) -> None:
        """Those whose directories are gone, as with a new disk, will never come back to be drained."""
        profile = self._profile
        while missing := [
            worker
            for worker in workers_of(profile.name, self._catalog.members())
            if number_of(worker) > profile.workers and number_of(worker) not in profile.surplus
        ]:
            for worker in missing:
                try:
                    await self._members.remove_worker(worker)
                except Conflict as refusal:
                    number = number_of(worker)
                    self._problems.report(
                        _PROBLEM,
                        worker,
                        f"The directory workers/{number} is missing. {refusal.reason} "
                        f"To go on without its data, start once with --workers {number} --accept-loss.",
                    )
                except (NotFound, Unavailable):
                    pass
            await asyncio.sleep(
                _ASK_AGAIN_SECONDS if self._problems.counts().get(_PROBLEM) else _LOOK_SECONDS
            )
        self._problems.replace(_PROBLEM, {})

    async def _leave_if_unwanted(self) -> None:
        name = self._profile.name
        while not self.emptied.is_set():
            changed = self._ledger.changed.next()
            # One that is wanted again may have been stopped between its removal and the end of its directory.
            if not self._stays(node_of(name)) or (self._stays(name) and not self._is_unwanted()):
                await changed.wait()
                continue
            await asyncio.sleep(_LOOK_SECONDS)
            try:
                await self._step_out()
            except (Conflict, NotFound, Unavailable):
                continue

    async def _step_out(self) -> None:
        name, ledger = self._profile.name, self._ledger
        await self._store.journal.durable()
        is_empty = next(self._store.copies(), None) is None
        if not self._stays(name):
            if is_empty:
                log.info("this worker has handed over all that it held")
                self.emptied.set()
        elif ledger.members[name].state == "draining" and not (ledger.evacuation_due() or ledger.open_jobs()):
            if await self._members.holds_copies(name):
                # An earlier drain of the same workers looks like this one, and is on record as done.
                await self._catalog.update(
                    ROUNDS, ONLY, lambda now: replace(now or Rounds(), evacuated_for="?")
                )
                await asyncio.sleep(_ASK_AGAIN_SECONDS)
            elif is_empty:
                await self._members.remove_worker(name)
            else:
                self._note_what_keeps_it()

    def _note_what_keeps_it(self) -> None:
        """No job moves a deleted database or an orphan. Any other copy or hint is about to go."""
        prefix, _ = next(self._store.copies(), (b"", None))
        is_deleted = self._catalog.get(DELETED, prefix[:DATABASE_KEY_BYTES].hex()) is not None
        lingers = is_deleted or bool(self._problems.counts().get(ORPHANED))
        if lingers and not self._lingers:
            log.info("this worker stays for as long as it keeps deleted databases or orphans")
        self._lingers = lingers

    def _stays(self, name: str) -> bool:
        member = self._ledger.members.get(name)
        return member is not None and member.state != "removed"
