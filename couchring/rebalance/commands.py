"""What an operator can ask of jobs, from any node. Each changes the catalog, and the owner acts on that."""

from collections.abc import Callable

from msgspec.structs import replace

from couchring.cluster.catalog import Catalog
from couchring.cluster.mirror import Entry
from couchring.cluster.tables import DATABASES
from couchring.config.core import MAX_Q
from couchring.config.rebalance import MAX_SPLIT_JOBS
from couchring.config.values import Config
from couchring.errors import Conflict, NotFound, Unavailable
from couchring.partition.shardmap import Database, Shard
from couchring.rebalance.ledger import JOBS, ONLY, REQUESTS, ROUNDS, Ledger, ReshardRequest, edges_of
from couchring.rebalance.planning.model import LayoutChange, PlannedShard
from couchring.rebalance.planning.sizing import halves
from couchring.rebalance.runner import new_job
from couchring.rebalance.steps import Job
from couchring.rebalance.triggers import one_more_round
from couchring.runtime.environment import Environment

_MAX_RACES = 50


class Commands:
    def __init__(self, config: Config, env: Environment, catalog: Catalog, ledger: Ledger) -> None:
        self._config, self._env, self._catalog, self._ledger = config, env, catalog, ledger
        self._change = catalog.change

    def job(self, job_id: str) -> Job:
        job = self._ledger.jobs.get(job_id)
        if job is None or job.forgotten:
            raise NotFound("No job has that id.")
        return job

    def jobs(self) -> list[Job]:
        return [job for _, job in sorted(self._ledger.jobs.items()) if not job.forgotten]

    async def rebalance(self) -> None:
        await self._catalog.update(ROUNDS, ONLY, one_more_round)

    async def reshard(self, db: Database, q: int | None, n: int | None) -> None:
        def changes() -> list[Entry]:
            now = self._catalog.current(db)
            earlier = self._ledger.requests.get(db.name)
            if earlier is None or earlier.db_id != db.id:
                earlier = ReshardRequest(db.id, False, now.q, now.n, edges_of(now))
            return [
                self._change(DATABASES, db.name, replace(now, q=q or now.q, n=n or now.n)),
                self._change(REQUESTS, db.name, replace(earlier, recut=earlier.recut or q is not None)),
            ]

        await self.commit(changes)

    async def split(self, db: Database, shard: Shard, size: int) -> Job:
        """Queue a job that halves the shard where it is."""
        old = PlannedShard.of(shard)
        new = tuple(PlannedShard(*half, old.nodes) for half in halves(shard.range))
        job = new_job(
            self._env,
            self._catalog,
            LayoutChange(db.name, db.id, (old,), new, size * len(old.nodes)),
            by_hand=True,
        )

        def changes() -> list[Entry]:
            jobs = self._ledger.jobs.values()
            splitting = sum(each.change.db_id == db.id for each in self._ledger.open_jobs() if each.by_hand)
            if sum(each.by_hand for each in jobs) >= self._config[MAX_SPLIT_JOBS]:
                raise Conflict("max_jobs_exceeded")
            if any(each.touches(job.change) and not each.finished for each in jobs):
                raise Conflict("job_already_exists")
            if len(self._catalog.current(db).shards) + splitting >= MAX_Q or shard.begin == shard.end:
                raise Conflict(f"A database has at most {MAX_Q} shards, each of at least one hash.")
            return [self._change(JOBS, job.id, job)]

        await self.commit(changes)
        return job

    async def pause_all(self, reason: str | None) -> None:
        """With no reason, go on again."""
        await self.commit(lambda: [self._change(ROUNDS, ONLY, replace(self._ledger.rounds, stopped=reason))])

    async def pause(self, job_id: str, reason: str | None) -> None:
        """With no reason, go on again. A finished job stays as it is."""

        def changes() -> list[Entry]:
            job = self.job(job_id)
            paused = replace(job, paused=reason is not None, reason=reason)
            return [] if job.finished else [self._change(JOBS, job_id, paused)]

        await self.commit(changes)

    async def commit(self, changes: Callable[[], list[Entry]]) -> None:
        """The changes are worked out again whenever another comes between."""
        for _ in range(_MAX_RACES):
            made = changes()
            if not made or await self._catalog.commit(made):
                return
        raise Unavailable("Too many changes to the catalog at once.")
