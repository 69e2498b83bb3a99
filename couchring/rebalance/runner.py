"""Taking one job through its steps, on the owner."""

import asyncio
from collections import deque
from collections.abc import Iterable
from functools import partial

from couchring.cluster.catalog import Catalog
from couchring.cluster.copies import LocalCopies
from couchring.cluster.messages import State
from couchring.cluster.peers import Peers
from couchring.config.rebalance import PATIENCE, STEP_DELAY
from couchring.config.values import Config
from couchring.errors import CouchError, Misrouted, Unavailable
from couchring.partition.shardmap import Copy, Database
from couchring.rebalance.committer import StepCommitter, retirement
from couchring.rebalance.ledger import JOBS, Ledger
from couchring.rebalance.planning.model import GONE, LayoutChange
from couchring.rebalance.steps import (
    STEPS,
    Job,
    advance,
    applies,
    comparisons,
    copies_of,
    obstacle,
    roll_back,
    with_unused_ids,
)
from couchring.rebalance.worker import RunStepTask, StepTask
from couchring.runtime.environment import Environment

_LANES = 4
_RETRY_SECONDS = 0.25
_REROUTE_SECONDS = 0.02


def new_job(env: Environment, catalog: Catalog, change: LayoutChange, by_hand: bool = False) -> Job:
    """Ids sort by age."""
    job_id = f"{catalog.epoch:014x}-{change.range[0]:08x}-{env.random.getrandbits(32):08x}"
    return Job(id=job_id, change=change, by_hand=by_hand, history=((int(env.now()), "queued"),))


def _step_tasks(job: Job, copies: Iterable[Copy]) -> list[tuple[str, StepTask]]:
    return [(copy.node, StepTask(job.id, job.step, copy.id)) for copy in copies]


class Runner:
    def __init__(
        self,
        config: Config,
        env: Environment,
        peers: Peers,
        catalog: Catalog,
        copies: LocalCopies,
        ledger: Ledger,
    ) -> None:
        self._config, self._env, self._peers = config, env, peers
        self._catalog, self._copies, self._ledger = catalog, copies, ledger
        self.waiting: dict[str, str] = {}
        """Why a job is making no progress, by its id."""
        self._committer = StepCommitter(env, catalog, ledger)
        catalog.on_change(JOBS, self._on_job)

    async def begin(self, jobs: Iterable[Job]) -> None:
        """Start jobs that are queued in the catalog, or that are not there yet."""
        await self._committer.commit(
            {job: partial(self._started, job, job.id in self._ledger.jobs) for job in jobs}
        )

    def _started(self, job: Job, recorded: bool, db: Database) -> tuple[Job, Database] | None:
        if recorded and self._ledger.jobs.get(job.id) != job:
            return None
        if applies(job.change, db):
            return advance(job, with_unused_ids(db, job.change, self._env.random), self._now())
        return roll_back(job, db, "failed", "The shard has changed.", self._now()) if recorded else None

    async def run(self, job_id: str) -> None:
        try:
            while (job := self._ledger.jobs.get(job_id)) and job.under_way:
                if not self._ledger.database_of(job.change.db, job.change.db_id):
                    return
                await asyncio.sleep(self._config[STEP_DELAY])
                await self._finish_step(job, await self._work_until_done(job))
        finally:
            self.waiting.pop(job_id, None)

    def _on_job(self, _name: str, _old: Job | None, job: Job | None) -> None:
        """An owner of an earlier release writes no retirement, but its finished job says the same."""
        if job is not None and (proof := retirement(self._catalog, job)):
            self._copies.retire(proof)

    async def _work_until_done(self, job: Job) -> str | None:
        """Returns why the job must roll back, if it must."""
        loop = asyncio.get_running_loop()
        done: dict[StepTask, list[str]] = {}
        stuck_since = failed_at = -float("inf")
        while True:
            try:
                await self._work(job, done)
                self.waiting.pop(job.id, None)
                return None
            except Misrouted:
                if self._ledger.jobs.get(job.id) != job:
                    raise
                await asyncio.sleep(_REROUTE_SECONDS)
            except CouchError as error:
                self.waiting[job.id] = str(error.reason)
                patience = self._config[PATIENCE]
                # A long spell of work between two failures starts the count again.
                stuck_since = loop.time() if loop.time() - failed_at > patience + 1 else stuck_since
                failed_at = loop.time()
                if STEPS[job.step].reversible and (
                    failed_at - stuck_since >= patience or self._is_futile(job)
                ):
                    return str(error.reason)
                await asyncio.sleep(_RETRY_SECONDS)

    def _is_futile(self, job: Job) -> bool:
        hosts = self._ledger.hosts()
        return any(hosts.get(copy.node, GONE).state == "removed" for copy in job.fresh_copies)

    async def _work(self, job: Job, done: dict[StepTask, list[str]]) -> None:
        if STEPS[job.step].reversible and self._is_futile(job):
            raise Unavailable("The node of a new copy has been removed.")
        if STEPS[job.step].new == "filling":
            await self._send(_step_tasks(job, job.fresh_copies), done)
            return
        await self._level(job)
        if job.step == "write_both":
            pairs = comparisons(job, self._ledger.hosts())
            step_tasks = [(new.node, StepTask(job.id, job.step, new.id, old)) for new, old in pairs]
            # Each keeps a snapshot of two whole copies, and with it LevelDB's write buffer.
            await self._send(step_tasks, done, lanes=1)

    async def _level(self, job: Job) -> None:
        """Bring the new layout level with every copy of the range, which also fences those to this map."""
        hosts = self._ledger.hosts()
        missed = [node for node, host in hosts.items() if not host.readable]
        if not (reason := obstacle(job, hosts, missed)):
            present = [copy for copy in copies_of(job.new) if copy.node not in missed]
            missed += await self._send(_step_tasks(job, present), {})
            # A node that has lost its disk answers, but with nothing.
            missed += [node for node in hosts if self._peers.state_of(node) == State.REFILLING]
            reason = obstacle(job, hosts, missed)
        if reason:
            raise Unavailable(reason)

    async def _send(
        self, step_tasks: Iterable[tuple[str, StepTask]], done: dict[StepTask, list[str]], lanes: int = _LANES
    ) -> list[str]:
        """Run the step_tasks that are not yet `done`, and return the nodes that any could not reach.

        Nodes work side by side, each on only `lanes` tasks at a time: a job may have hundreds for a node.
        """
        queues: dict[str, deque[StepTask]] = {}
        for node, step_task in step_tasks:
            if step_task not in done:
                queues.setdefault(node, deque()).append(step_task)

        async def work_through(node: str) -> None:
            while queues[node]:
                step_task = queues[node].popleft()
                done[step_task] = await self._peers.call(node, RunStepTask(step_task))

        tasks = [asyncio.create_task(work_through(node)) for node in queues for _ in range(lanes)]
        try:
            await asyncio.gather(*tasks)
        finally:
            for task in tasks:
                task.cancel()
        return [node for missed in done.values() for node in missed]

    async def _finish_step(self, job: Job, failure: str | None) -> None:
        ledger = self._ledger

        def finished(db: Database) -> tuple[Job, Database] | None:
            if ledger.jobs.get(job.id) != job:
                return None
            if failure is None:
                return advance(job, db, self._now())
            return roll_back(job, db, "failed", failure, self._now())

        while ledger.jobs.get(job.id) == job and ledger.database_of(job.change.db, job.change.db_id):
            await self._committer.commit({job: finished})

    def _now(self) -> int:
        return int(self._env.now())
