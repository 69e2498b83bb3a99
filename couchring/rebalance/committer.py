"""Recording the steps of jobs in the catalog. Those that are ready at one time share a commit."""

import asyncio
import logging
from collections.abc import Callable, Mapping

from msgspec.structs import replace

from couchring.cluster.catalog import Catalog
from couchring.cluster.etcd.client import MAX_OPERATIONS
from couchring.cluster.mirror import Entry
from couchring.cluster.tables import DATABASES, RETIREMENTS, Retirement
from couchring.partition.ring import range_name
from couchring.partition.shardmap import Database
from couchring.rebalance.ledger import JOBS, Ledger
from couchring.rebalance.steps import Job, spare_copies
from couchring.runtime.environment import Environment

log = logging.getLogger(__name__)

JOBS_PER_COMMIT = MAX_OPERATIONS // 4
"""Each changes up to three records."""
_COMMIT_BYTES = 256 << 10
"""A commit takes no further job once it is this large, which keeps it well within what etcd accepts."""

Transition = Callable[[Database], tuple[Job, Database] | None]
"""What becomes of a job and its database, worked out as the commit is made. None if it has been overtaken."""


def entries(env: Environment, catalog: Catalog, job: Job, db: Database) -> list[Entry]:
    """The job, its shard map and what it retires, to be committed together.

    Make them with no await after reading the job or the map.
    """
    before = catalog.current(db)
    if (before.shards, before.shadow, before.filling) != (db.shards, db.shadow, db.filling):
        db = replace(db, map_id=env.random.getrandbits(53))
    changes = [catalog.change(JOBS, job.id, job), catalog.change(DATABASES, db.name, db)]
    # The job's own record may be deleted long before a node that is down has seen it.
    if proof := retirement(catalog, job):
        changes.append(catalog.change(RETIREMENTS, f"{db.id}-{job.id}", proof))
    return changes


def retirement(catalog: Catalog, job: Job) -> Retirement | None:
    spare = spare_copies(job, catalog.members()) if job.finished else ()
    return Retirement(job.change.db, job.change.db_id, catalog.epoch, spare) if spare else None


class StepCommitter:
    """The jobs of one database all rewrite its record, and each new map interrupts the work of the others."""

    def __init__(self, env: Environment, catalog: Catalog, ledger: Ledger) -> None:
        self._env, self._catalog, self._ledger = env, catalog, ledger
        self._ready: dict[Job, Transition] = {}
        self._committing = asyncio.Lock()

    async def commit(self, transitions: Mapping[Job, Transition]) -> None:
        """Try each once. The ledger then shows which were made."""
        self._ready.update(transitions)
        try:
            async with self._committing:
                while any(job in self._ready for job in transitions):
                    await self._commit_some()
        finally:
            for job in transitions:
                self._ready.pop(job, None)

    async def _commit_some(self) -> None:
        changes: dict[str, Entry] = {}
        maps: dict[str, Database] = {}
        jobs = []
        for job in list(self._ready)[:JOBS_PER_COMMIT]:
            transition, change = self._ready.pop(job), job.change
            db = maps.get(change.db_id) or self._ledger.database_of(change.db, change.db_id)
            if db is not None and (after := transition(db)):
                jobs.append(after[0])
                maps[change.db_id] = after[1]
                changes.update((each.key, each) for each in entries(self._env, self._catalog, *after))
                if sum(len(each.value or b"") for each in changes.values()) > _COMMIT_BYTES:
                    break
        try:
            if changes:
                await self._catalog.commit(list(changes.values()))
        finally:
            # The owner cancels the task of a job as soon as its end shows, which is before `commit` returns.
            for job in jobs:
                if job.finished and self._ledger.jobs.get(job.id) == job:
                    _log_end(job)


def _log_end(job: Job) -> None:
    what = f"{job.change.kind} of {job.change.db} {range_name(job.change.range)}"
    if job.step == "failed":
        log.warning("%s has rolled back: %s", what, job.reason)
    else:
        log.info("%s is done", what)
