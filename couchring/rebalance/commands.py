"""What an operator can ask of jobs, from any node. Each changes the catalog, and the owner acts on that."""

from collections.abc import Callable

from msgspec.structs import replace

from couchring.cluster.mirror import Entry
from couchring.cluster.site import Site
from couchring.cluster.tables import DATABASES
from couchring.config.core import MAX_Q
from couchring.config.rebalance import MAX_SPLIT_JOBS
from couchring.errors import Conflict, NotFound, Unavailable
from couchring.partition.shardmap import Database, Shard
from couchring.rebalance.ledger import JOBS, ONLY, REQUESTS, ROUNDS, Ledger, Request
from couchring.rebalance.model import Change, Target
from couchring.rebalance.runner import entries, new_job
from couchring.rebalance.sizing import halves
from couchring.rebalance.steps import STEPS, Job, roll_back
from couchring.rebalance.triggers import one_more_round

_MAX_RACES = 50


class Commands:
    def __init__(self, site: Site, ledger: Ledger) -> None:
        self._site, self._ledger = site, ledger
        self._change = site.catalog.change

    def job(self, job_id: str) -> Job:
        job = self._ledger.jobs.get(job_id)
        if job is None or job.forgotten:
            raise NotFound("No job has that id.")
        return job

    def jobs(self) -> list[Job]:
        return [job for _, job in sorted(self._ledger.jobs.items()) if not job.forgotten]

    async def rebalance(self) -> None:
        await self._site.catalog.update(ROUNDS, ONLY, one_more_round)

    async def reshard(self, db: Database, q: int | None, n: int | None) -> None:
        def changes() -> list[Entry]:
            now = self._site.catalog.current(db)
            earlier = self._ledger.requests.get(db.name)
            if earlier is None or earlier.db_id != db.id:
                earlier = Request(db.id, False, now.q, now.n)
            return [
                self._change(DATABASES, db.name, replace(now, q=q or now.q, n=n or now.n)),
                self._change(REQUESTS, db.name, replace(earlier, recut=earlier.recut or q is not None)),
            ]

        await self._commit(changes)

    async def split(self, db: Database, shard: Shard, size: int) -> Job:
        """Queue a job that halves the shard where it is."""
        old = Target.of(shard)
        new = tuple(Target(*half, old.nodes) for half in halves(shard.range))
        job = new_job(self._site, Change(db.name, db.id, (old,), new, size * len(old.nodes)), by_hand=True)

        def changes() -> list[Entry]:
            jobs = self._ledger.jobs.values()
            splitting = sum(each.change.db_id == db.id for each in self._ledger.open_jobs() if each.by_hand)
            if sum(each.by_hand for each in jobs) >= self._site.config[MAX_SPLIT_JOBS]:
                raise Conflict("max_jobs_exceeded")
            if any(each.touches(job.change) and not each.finished for each in jobs):
                raise Conflict("job_already_exists")
            if len(self._site.catalog.current(db).shards) + splitting >= MAX_Q or shard.begin == shard.end:
                raise Conflict(f"A database has at most {MAX_Q} shards, each of at least one hash.")
            return [self._change(JOBS, job.id, job)]

        await self._commit(changes)
        return job

    async def pause_all(self, reason: str | None) -> None:
        """With no reason, go on again."""
        await self._commit(lambda: [self._change(ROUNDS, ONLY, replace(self._ledger.rounds, stopped=reason))])

    async def pause(self, job_id: str, reason: str | None) -> None:
        """With no reason, go on again. A finished job stays as it is."""

        def changes() -> list[Entry]:
            job = self.job(job_id)
            paused = replace(job, paused=reason is not None, reason=reason)
            return [] if job.finished else [self._change(JOBS, job_id, paused)]

        await self._commit(changes)

    async def cancel(self, job_id: str) -> None:
        def changes() -> list[Entry]:
            job = self.job(job_id)
            if not (STEPS[job.step].reversible or job.step == "cancelled"):
                raise Conflict(
                    "The job has ended." if job.finished else "Reads have switched; the job will end."
                )
            return self._cancellation(job)

        await self._commit(changes)

    async def forget(self, job_id: str) -> None:
        """Cancel a job and take it off the list. One that has switched reads runs on, unlisted."""

        def changes() -> list[Entry]:
            job = self.job(job_id)
            if job.under_way and not STEPS[job.step].reversible:
                return [self._change(JOBS, job_id, replace(job, forgotten=True, paused=False))]
            return [*self._cancellation(job)[1:], self._change(JOBS, job_id, None)]

        await self._commit(changes)

    def _cancellation(self, job: Job) -> list[Entry]:
        """The job's entry comes first. What asked for it is withdrawn too, lest it be planned again."""
        db = self._ledger.database_of(job.change.db, job.change.db_id)
        if db is None or job.finished:
            return []
        job, db = roll_back(job, db, "cancelled", "Cancelled by the operator.", int(self._site.env.now()))
        if job.by_hand:
            return entries(self._site, job, db)
        withdrawals = []
        if request := self._ledger.requests.get(db.name):
            db = replace(db, q=min(request.former_q, len(db.shards)), n=request.former_n)
            withdrawals.append(self._change(REQUESTS, db.name, None))
        if self._ledger.round_due() or self._ledger.evacuation_due():
            rounds = self._ledger.rounds
            spared = tuple(sorted({*rounds.spared, db.name}))
            withdrawals.append(self._change(ROUNDS, ONLY, replace(rounds, spared=spared)))
        return entries(self._site, job, db) + withdrawals

    async def _commit(self, changes: Callable[[], list[Entry]]) -> None:
        for _ in range(_MAX_RACES):
            made = changes()
            if not made or await self._site.catalog.commit(made):
                return
        raise Unavailable("Too many changes to the catalog at once.")
