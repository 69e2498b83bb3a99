"""The one node that plans, starts jobs and ends rounds.

All that it knows is in the catalog or can be planned again, so another node can take over at any moment.
"""

import asyncio
from collections import deque
from typing import NamedTuple

from msgspec.structs import replace

from couchring.cluster.catalog import Catalog
from couchring.cluster.etcd.client import MAX_OPERATIONS
from couchring.config.rebalance import AUTO, DELAY, MAX_JOBS
from couchring.config.values import Config
from couchring.rebalance.committer import JOBS_PER_COMMIT
from couchring.rebalance.ledger import (
    CALLED_OFF,
    JOBS,
    ONLY,
    REQUESTS,
    ROUNDS,
    Ledger,
    ReshardRequest,
    Rounds,
)
from couchring.rebalance.members import Members
from couchring.rebalance.planning.model import Host, LayoutChange, active_nodes
from couchring.rebalance.planning.sizing import is_even
from couchring.rebalance.runner import Runner, new_job
from couchring.rebalance.steps import STEPS, Job, applies
from couchring.rebalance.survey import Outlook, Survey
from couchring.runtime.environment import Environment
from couchring.runtime.tasks import Tasks, report, within

_LOOK_SECONDS = 0.25
_TICK_SECONDS = 0.001
"""The loop's clock is no finer, so a shorter wait might not move it."""


class Premises(NamedTuple):
    """What a plan rests on. When they change, it is made again."""

    hosts: dict[str, Host]
    membership: str
    leavers: str
    requests: dict[str, ReshardRequest]
    whole: bool
    evacuate: bool
    asked: int
    spared: tuple[str, ...]
    edits: int


class Owner:
    def __init__(
        self,
        config: Config,
        env: Environment,
        catalog: Catalog,
        ledger: Ledger,
        survey: Survey,
        members: Members,
        runner: Runner,
    ) -> None:
        self._config, self._env, self._catalog = config, env, catalog
        self._ledger, self._survey = ledger, survey
        self._members, self._runner = members, runner
        self.backlog: deque[LayoutChange] = deque()
        """Planned, but not yet jobs. It is not in the catalog, since it may name every shard there is."""
        self._premises: Premises | None = None
        self._overtaken = False
        """Whether a job has ended, or a change has been passed over, since the plan was made."""
        self._open: set[str] = set()
        self._running: dict[str, asyncio.Task[None]] = {}
        self._tasks = Tasks()
        self._tasks.spawn(self._work())

    async def stop(self) -> None:
        await self._tasks.stop()

    async def _work(self) -> None:
        while True:
            changed = self._ledger.changed.next()
            try:
                await self._sweep()
                self._run_jobs()
                await self._members.replace_overdue()
                await self._plan_if_needed()
                await self._start_jobs()
            except Exception as error:
                report(error)
                self._premises = None
                await asyncio.sleep(_LOOK_SECONDS)
            unsteady = self._seconds_until_steady()
            await within(unsteady + _TICK_SECONDS if 0 < unsteady < _LOOK_SECONDS else _LOOK_SECONDS, changed)

    async def _sweep(self) -> None:
        catalog = self._catalog
        if jobs := self._ledger.expired_jobs()[:MAX_OPERATIONS]:
            await catalog.commit([catalog.change(JOBS, job.id, None) for job in jobs])
        if names := self._ledger.spent_requests()[:MAX_OPERATIONS]:
            await catalog.commit([catalog.change(CALLED_OFF, name, None) for name in names])

    def _run_jobs(self) -> None:
        stopped = self._ledger.rounds.stopped is not None
        jobs = self._ledger.open_jobs()
        was_open, self._open = self._open, {job.id for job in jobs}
        self._overtaken |= not was_open <= self._open
        wanted = [job.id for job in jobs if job.under_way and not (job.paused or stopped)]
        for job_id, task in list(self._running.items()):
            if job_id not in wanted or task.done():
                task.cancel()
                del self._running[job_id]
        for job_id in wanted:
            if job_id not in self._running:
                self._running[job_id] = self._tasks.spawn(self._runner.run(job_id))

    async def _plan_if_needed(self) -> None:
        ledger = self._ledger
        premises = Premises(
            ledger.hosts(),
            ledger.membership(),
            ledger.leavers(),
            dict(ledger.requests),
            ledger.round_due(),
            ledger.evacuation_due(),
            ledger.rounds.asked,
            ledger.rounds.spared,
            ledger.edits,
        )
        if premises == self._premises and (self.backlog or not self._overtaken):
            return
        self._premises, self._overtaken = premises, False
        # Taken before planning: a job that ends meanwhile may have rolled back.
        jobs, before = ledger.open_jobs(), ledger.rounds
        self._open |= {job.id for job in jobs}
        busy = {job.change.db for job in jobs}
        outlook = await self._survey.outlook(premises.whole, premises.evacuate, premises.spared)
        self.backlog = deque(outlook.changes)
        busy |= {change.db for change in outlook.changes}
        await self._close_requests(premises, busy)
        if not busy:
            await self._catalog.update(
                ROUNDS, ONLY, lambda now: _closed(before, now or Rounds(), premises, outlook)
            )

    async def _close_requests(self, premises: Premises, busy: set[str]) -> None:
        active = active_nodes(premises.hosts)
        for name, request in premises.requests.items():
            db = self._ledger.database_of(name, request.db_id)
            if db is not None:
                copies = all(len(shard.copies) == min(db.n, active) for shard in db.shards)
                # An empty plan may also mean that a node is down, and then the request must wait for it.
                if name in busy or not copies or (request.recut and not is_even(db)):
                    continue
            if self._ledger.requests.get(name) is request:
                catalog = self._catalog
                self._overtaken |= not await catalog.commit([catalog.change(REQUESTS, name, None)])

    async def _start_jobs(self) -> None:
        """One commit's worth at a time, so that the premises are checked between any two."""
        ledger = self._ledger
        if ledger.rounds.stopped is not None:
            return
        hosts, jobs = ledger.hosts(), ledger.open_jobs()
        under_way = [job for job in jobs if job.under_way]
        # A job that has switched reads is not counted: it copies no more, and may wait long for a node.
        copying = [job for job in under_way if STEPS[job.step].reversible]
        starting: list[Job] = []

        def start(job: Job) -> None:
            starting.append(job)
            if job.change.kind != "lead":
                copying.append(job)

        for job in jobs:
            ready = job.step == "queued" and not job.paused and len(copying) < self._config[MAX_JOBS]
            if ready and not any(other.touches(job.change) for other in under_way + starting):
                start(job)
        # A request may have been cancelled while its plan was being made.
        current = self._premises is not None and self._premises.edits == ledger.edits
        steady = current and not self._seconds_until_steady()
        for _ in range(min(len(self.backlog), JOBS_PER_COMMIT) if steady else 0):
            if not self._has_room(self.backlog[0], copying, hosts):
                break
            change = self.backlog.popleft()
            if not any(job.touches(change) for job in jobs):
                self._overtaken = True
                db = ledger.database_of(change.db, change.db_id)
                if db is not None and applies(change, db):
                    start(new_job(self._env, self._catalog, change))
            ledger.changed.fire()
        if starting:
            self._overtaken = True
            await self._runner.begin(starting)

    def _has_room(self, change: LayoutChange, copying: list[Job], hosts: dict[str, Host]) -> bool:
        """A missing copy waits for no other kind of job, and evening out waits for it."""
        restoring = [job for job in copying if job.change.restores_copies(hosts)]
        if change.restores_copies(hosts):
            return len(restoring) < self._config[MAX_JOBS]
        at_work = any(not job.paused and job.id not in self._runner.waiting for job in restoring)
        return len(copying) < self._config[MAX_JOBS] and (not at_work or change.db in self._ledger.requests)

    def _seconds_until_steady(self) -> float:
        rounds, config = self._ledger.rounds, self._config
        on_its_own = config[AUTO] and self._ledger.round_due() and rounds.asked == rounds.answered
        return max(0, config[DELAY] - self._members.steady_seconds()) if on_its_own else 0


def _closed(before: Rounds, rounds: Rounds, premises: Premises, outlook: Outlook) -> Rounds:
    # A round that was called off while it was planned must not go back to waiting for absent nodes.
    called_off = (before.answered, before.balanced_for, before.absent) != (
        rounds.answered,
        rounds.balanced_for,
        rounds.absent,
    )
    if premises.whole and not called_off:
        absent = tuple(name for name, host in premises.hosts.items() if host.absent)
        rounds = replace(rounds, answered=premises.asked, balanced_for=premises.membership, absent=absent)
        rounds = replace(rounds, cluster_bytes=outlook.cluster_bytes)
    if premises.evacuate and outlook.evacuated:
        rounds = replace(rounds, evacuated_for=premises.leavers)
    return rounds if premises.evacuate and not outlook.evacuated else replace(rounds, spared=())
