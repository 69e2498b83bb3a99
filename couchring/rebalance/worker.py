"""The work of a job's steps, on the node that holds the new copy."""

import asyncio

from msgspec import Struct

from couchring.cluster.messages import Call
from couchring.cluster.site import Site
from couchring.errors import Misrouted
from couchring.handoff.transfer import Transfer
from couchring.partition.shardmap import Copy, Database
from couchring.quorum.views import BuildIndexes
from couchring.rebalance.ledger import JOBS, ONLY, ROUNDS, Ledger
from couchring.rebalance.steps import Step
from couchring.rebalance.throttle import Throttle
from couchring.storage.keys import copy_prefix
from couchring.tasks import Tasks


class Errand(Struct, frozen=True, array_like=True):
    job: str
    step: Step
    copy: int
    against: Copy | None = None
    """Compare the copy with this one, instead of the step's usual work."""


class RunErrand(Call[list[str]]):
    """Answered when the errand is done, with the nodes that it needed and could not reach."""

    errand: Errand


class JobProgress(Call[dict[str, int]]):
    """For each job under way, the bytes in its new copies on the receiver."""


class Worker:
    """An errand outlives the call that began it, so that a new owner joins it rather than starts again."""

    def __init__(self, site: Site, ledger: Ledger, transfer: Transfer, tasks: Tasks) -> None:
        self._site, self._ledger, self._tasks = site, ledger, tasks
        self._transfer = transfer
        self._running: dict[Errand, asyncio.Task[list[str]]] = {}
        self._throttle = Throttle(site.config, site.store.chores)
        site.peers.serve(RunErrand, self._on_errand)
        site.peers.serve(JobProgress, lambda *_: self._progress())
        site.catalog.on_change(JOBS, lambda *_: self._stop_unwanted())
        site.catalog.on_change(ROUNDS, lambda *_: self._stop_unwanted())

    async def _on_errand(self, call: RunErrand, _sender: str) -> list[str]:
        await self._site.catalog.catch_up()
        errand = call.errand
        task = self._running.get(errand)
        if task is None:
            task = self._running[errand] = self._tasks.spawn(self._run(errand))
            task.add_done_callback(lambda _: self._running.pop(errand))
        await asyncio.wait([task])
        if task.cancelled():
            raise Misrouted("The job has been paused, or has moved on.")
        return task.result()

    def _database(self, errand: Errand) -> Database | None:
        """None if the errand is no longer wanted."""
        catalog = self._site.catalog
        job, rounds = catalog.get(JOBS, errand.job), catalog.get(ROUNDS, ONLY)
        if job is None or job.step != errand.step or job.paused or (rounds and rounds.stopped is not None):
            return None
        return self._ledger.database_of(job.change.db, job.change.db_id)

    def _stop_unwanted(self) -> None:
        for errand, task in self._running.items():
            if self._database(errand) is None:
                task.cancel()

    async def _run(self, errand: Errand) -> list[str]:
        db = self._database(errand)
        if db is None:
            raise Misrouted("The job has been paused, or has moved on.")
        if errand.against is not None:
            await self._transfer.verify(db, errand.copy, errand.against)
        elif errand.step in ("copy", "catch_up"):
            await self._transfer.fill(db, errand.copy, self._throttle.pay)
        elif errand.step == "build_indexes":
            await self._site.peers.call(self._site.name, BuildIndexes(db.name, db.map_id, [errand.copy]))
        else:
            unreached = await self._transfer.catch_up(db, errand.copy)
            if errand.step == "write_both":
                await self._transfer.learn_of_siblings(db, errand.copy)
            return [copy.node for copy in unreached]
        return []

    def _progress(self) -> dict[str, int]:
        progress = {}
        for job in self._ledger.open_jobs():
            if db := self._ledger.database_of(job.change.db, job.change.db_id):
                ours = {copy_prefix(db.key, c.id) for c in job.fresh_copies if c.node == self._site.name}
                stored = self._site.store.copies_of(db.key) if ours else ()
                progress[job.id] = sum(meta.size for prefix, meta in stored if prefix in ours)
        return progress
