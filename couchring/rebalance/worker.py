"""The work of a job's steps, on the node that holds the new copy."""

import asyncio
from contextlib import suppress

from msgspec import Struct

from couchring.cluster.catalog import Catalog
from couchring.cluster.copies import LocalCopies
from couchring.cluster.messages import Call
from couchring.cluster.peers import Peers
from couchring.config.values import Config
from couchring.errors import Misrouted, PeerDown
from couchring.handoff.transfer import Transfer
from couchring.handoff.translation.recorder import Recorder
from couchring.partition.shardmap import Copy, Database
from couchring.query.index_copier import IndexCopier
from couchring.query.upkeep import BuildIndexes
from couchring.rebalance.ledger import JOBS, ONLY, ROUNDS, Ledger
from couchring.rebalance.steps import Step, best_sources
from couchring.rebalance.throttle import Throttle
from couchring.runtime.tasks import Tasks
from couchring.storage.keys import copy_prefix
from couchring.storage.store import Store


class StepTask(Struct, frozen=True, array_like=True):
    job: str
    step: Step
    copy: int
    against: Copy | None = None
    """Compare the copy with this one, instead of the step's usual work."""


class RunStepTask(Call[list[str]]):
    """Answered when the task is done, with the nodes that it needed and could not reach."""

    wire_name = "RunErrand"
    step_task: StepTask


class JobProgress(Call[dict[str, int]]):
    """For each job under way, the bytes in its new copies on the receiver."""

    wire_name = "JobProgress"


class StepWorker:
    """A task outlives the call that began it, so that a new owner joins it rather than starts again."""

    def __init__(
        self,
        config: Config,
        store: Store,
        peers: Peers,
        catalog: Catalog,
        ledger: Ledger,
        transfer: Transfer,
        recorder: Recorder,
        copies: LocalCopies,
        build_indexes: BuildIndexes,
        index_copier: IndexCopier,
        tasks: Tasks,
    ) -> None:
        self._copies, self._build_indexes = copies, build_indexes
        self._index_copier = index_copier
        self._store, self._peers, self._catalog = store, peers, catalog
        self._ledger, self._tasks = ledger, tasks
        self._transfer, self._recorder = transfer, recorder
        self._running: dict[StepTask, asyncio.Task[list[str]]] = {}
        self._throttle = Throttle(config, store.chores)
        peers.serve(RunStepTask, self._on_step_task)
        peers.serve(JobProgress, lambda *_: self._progress())
        catalog.on_change(JOBS, lambda *_: self._stop_unwanted())
        catalog.on_change(ROUNDS, lambda *_: self._stop_unwanted())

    async def _on_step_task(self, call: RunStepTask, _sender: str) -> list[str]:
        await self._catalog.catch_up()
        step_task = call.step_task
        task = self._running.get(step_task)
        if task is None:
            task = self._running[step_task] = self._tasks.spawn(self._run(step_task))
            task.add_done_callback(lambda _: self._running.pop(step_task))
        await asyncio.wait([task])
        if task.cancelled():
            raise Misrouted("The job has been paused, or has moved on.")
        return task.result()

    def _database(self, step_task: StepTask) -> Database | None:
        """None if the task is no longer wanted."""
        catalog = self._catalog
        job, rounds = catalog.get(JOBS, step_task.job), catalog.get(ROUNDS, ONLY)
        if job is None or job.step != step_task.step or job.paused or (rounds and rounds.stopped is not None):
            return None
        return self._ledger.database_of(job.change.db, job.change.db_id)

    def _stop_unwanted(self) -> None:
        for step_task, task in self._running.items():
            if self._database(step_task) is None:
                task.cancel()

    async def _run(self, step_task: StepTask) -> list[str]:
        db = self._database(step_task)
        if db is None:
            raise Misrouted("The job has been paused, or has moved on.")
        if step_task.against is not None:
            if not self._transfer.has_streamed(db, step_task.copy, step_task.against):
                await self._transfer.verify(db, step_task.copy, step_task.against)
        elif step_task.step in ("copy", "catch_up"):
            await self._transfer.fill(db, step_task.copy, self._throttle.pay, self._sources(step_task))
        elif step_task.step == "build_indexes":
            await self._copy_indexes(db, step_task)
            await self._build_indexes(db, [self._copies.open(db, step_task.copy)])
        else:
            unreached = await self._transfer.catch_up(db, step_task.copy)
            if step_task.step == "write_both":
                await self._recorder.learn_of_siblings(db, step_task.copy)
            return [copy.node for copy in unreached]
        return []

    async def _copy_indexes(self, db: Database, step_task: StepTask) -> None:
        transfer, copy_id, pay = self._transfer, step_task.copy, self._throttle.pay
        source = transfer.moved_from(db, copy_id)

        async def catch_up() -> bool:
            await transfer.fill(db, copy_id, pay)
            return transfer.moved_from(db, copy_id) == source

        # Without the source, the indexes are built.
        if source is not None:
            with suppress(PeerDown):
                await self._index_copier.copy(db, self._copies.open(db, copy_id), source, catch_up, pay)

    def _sources(self, step_task: StepTask) -> list[Copy]:
        job = self._ledger.jobs[step_task.job]
        return best_sources(job, self._ledger.hosts(), Copy(step_task.copy, self._peers.name))

    def _progress(self) -> dict[str, int]:
        progress = {}
        for job in self._ledger.open_jobs():
            if db := self._ledger.database_of(job.change.db, job.change.db_id):
                ours = {copy_prefix(db.key, c.id) for c in job.fresh_copies if c.node == self._peers.name}
                stored = self._store.copies_of(db.key) if ours else ()
                progress[job.id] = sum(meta.size for prefix, meta in stored if prefix in ours)
        return progress
