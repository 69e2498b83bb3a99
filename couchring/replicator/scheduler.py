"""The jobs on this node: which of them run, and when one that crashed starts again."""

import asyncio
import hashlib
import logging
from collections import Counter, deque
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime
from typing import Any, Literal, get_args

import msgspec

from couchring.config import replicator as settings
from couchring.config.values import Config
from couchring.errors import CouchError
from couchring.replicator.job import Origin, Replication, identify
from couchring.replicator.pacing import Logins
from couchring.replicator.spec import Spec
from couchring.runtime.environment import Environment
from couchring.runtime.tasks import within

log = logging.getLogger(__name__)

State = Literal["initializing", "error", "pending", "running", "crashing"]


class Duplicate(CouchError):
    """A document's job is doing the same replication."""

    status = 409
    error = "duplicate_job"


class Event(msgspec.Struct, omit_defaults=True):
    timestamp: str
    type: Literal["added", "started", "stopped", "crashed"]
    reason: str | None = None


def timestamp(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def private_id(job_id: str, user: str | None) -> str:
    """The id of a user's job when another user's, with other options or passwords, has the usual one.

    An id leaves those out, so anyone could otherwise block a job by starting a broken twin of it first.
    """
    base, plus, options = job_id.partition("+")
    return hashlib.sha256(f"{base} {user!r}".encode()).hexdigest()[:32] + plus + options


class ScheduledJob:
    """A replication through all its runs on this node."""

    def __init__(
        self, spec: Spec, user: str | None, *, id: str | None = None, document: tuple[str, str] | None = None
    ) -> None:
        """A request's job has its `id` from the start. The scheduler finds that of a `document`'s."""
        self.spec = spec
        self.user = user
        self.database = document[0] if document else None
        self.doc_id = document[1] if document else None
        self.id = id
        self.state: State = "initializing"
        self.error: str | None = None
        self.error_count = 0
        """Failures in a row."""
        self.history: deque[Event] = deque()
        """Newest first."""
        self.started_on = self.updated_on = 0.0
        self.replication: Replication | None = None
        """The current run, or else the last."""
        self.on_state: Callable[[], Awaitable[None]] | None = None
        self.turn_over = asyncio.Event()
        self._earlier_origin: Origin | None = None

    @property
    def origin(self) -> Origin | None:
        """What the source said when a run last opened it."""
        return (self.replication and self.replication.origin) or self._earlier_origin

    def begin(self, replication: Replication) -> None:
        if self.replication is not None:
            replication.follow(self.replication)
        self._earlier_origin, self.replication = self.origin, replication
        self.state, self.error = "running", None


class Scheduler:
    def __init__(self, config: Config, env: Environment, server_uuid: Callable[[], str]) -> None:
        self.jobs: dict[str, ScheduledJob] = {}
        """By replication id."""
        self._config = config
        self._env = env
        self._server_uuid = server_uuid
        self._logins = Logins()
        self._unfinished: set[ScheduledJob] = set()
        """With those whose id is not known yet."""
        self._running: dict[ScheduledJob, None] = {}
        self._waiting: dict[ScheduledJob, asyncio.Event] = {}
        config.on_change(self._admit)

    async def run(self, job: ScheduledJob) -> dict[str, Any]:
        """See a job through to its result. Cancel this to remove the job.

        A one-shot request fails with its first run, as its client is waiting. Other jobs are tried for ever.
        """
        job.started_on = self._env.now()
        self._note(job, "added")
        self._unfinished.add(job)
        try:
            while True:
                try:
                    if (result := await self._take_turn(job)) is not None:
                        return result
                except Duplicate:
                    raise
                except Exception as error:
                    if job.doc_id is None and not job.spec.continuous:
                        raise
                    await self._back_off(job, error)
        finally:
            self._unfinished.discard(job)
            self.unlist(job)

    def count_by_state(self) -> dict[str, int]:
        counts = Counter(job.state for job in self._unfinished)
        return {state: counts[state] for state in get_args(State)}

    def rotate(self) -> None:
        """Let waiting jobs have the places of the continuous jobs that have run longest."""
        excess = len(self._running) + len(self._waiting) - self._config[settings.MAX_JOBS]
        continuous = [job for job in self._running if job.spec.continuous]
        for job in continuous[: max(0, min(excess, self._config[settings.MAX_CHURN]))]:
            job.turn_over.set()

    async def _take_turn(self, job: ScheduledJob) -> dict[str, Any] | None:
        """None if the job was stopped, and should queue again."""
        replication_id = await self._list(job)
        job.state = "pending"
        self._waiting[job] = admitted = asyncio.Event()
        try:
            self._admit()
            await admitted.wait()
            replication = Replication(
                job.spec, replication_id, self._config, self._env, self._logins_for(job)
            )
            job.begin(replication)
            self._note(job, "started")
            if job.on_state is not None and not job.error_count:
                await job.on_state()
            return await self._until_stopped(job, replication)
        finally:
            self._waiting.pop(job, None)
            self._running.pop(job, None)
            self._admit()

    async def _until_stopped(self, job: ScheduledJob, replication: Replication) -> dict[str, Any] | None:
        job.turn_over.clear()
        work = asyncio.create_task(replication.run())
        watch = asyncio.create_task(self._watch(job))
        try:
            await asyncio.wait((work, watch), return_when=asyncio.FIRST_COMPLETED)
        finally:
            work.cancel()
            watch.cancel()
            await asyncio.gather(work, watch, return_exceptions=True)
        if not work.cancelled():
            return work.result()
        self._note(job, "stopped")
        return None

    async def _watch(self, job: ScheduledJob) -> None:
        """Returns when the run should stop: its turn is over, or its filter function has changed."""
        if job.error_count:
            if await within(self._config[settings.HEALTH_THRESHOLD], job.turn_over):
                return
            job.error_count = 0
            if job.on_state is not None:
                await job.on_state()
        # A client cancels a request's job by its id, so only a document's job may get a new one.
        may_change = job.spec.filter_function is not None and job.doc_id is not None
        while not await within(self._config[settings.INTERVAL] / 1000 if may_change else None, job.turn_over):
            usual = await identify(job.spec, self._server_uuid(), self._config, self._logins)
            if job.id not in (usual, private_id(usual, job.user)):
                return

    async def _list(self, job: ScheduledJob) -> str:
        if job.doc_id is not None or job.id is None:
            self.unlist(job)
            job.state = "initializing"
            job.id = await identify(job.spec, self._server_uuid(), self._config, self._logins_for(job))
        other = self.jobs.setdefault(job.id, job)
        if other.user != job.user and other.spec != job.spec:
            job.id = private_id(job.id, job.user)
            other = self.jobs.setdefault(job.id, job)
        if other is job:
            return job.id
        if other.doc_id is None:
            raise CouchError(
                f"replication `{job.id}` is already running, started through `_replicate`",
                error="duplicate_job",
                status=409,
            )
        raise Duplicate(
            f"replication `{job.id}` is already running, started by document `{other.doc_id}` "
            f"of database `{other.database}`"
        )

    def _logins_for(self, job: ScheduledJob) -> Logins | None:
        """A one-shot request is tried only when its client asks, and that client wants today's answer."""
        return self._logins if job.doc_id is not None or job.spec.continuous else None

    def unlist(self, job: ScheduledJob) -> None:
        """Call this on cancelling `run`, and a successor need not wait for the last checkpoint."""
        if job.id is not None and self.jobs.get(job.id) is job:
            del self.jobs[job.id]

    def _admit(self) -> None:
        while self._waiting and len(self._running) < self._config[settings.MAX_JOBS]:
            # The first job of the user who has the fewest running.
            running = Counter(each.user for each in self._running)
            job = min(self._waiting, key=lambda each: running[each.user])
            self._running[job] = None
            self._waiting.pop(job).set()

    async def _back_off(self, job: ScheduledJob, error: Exception) -> None:
        if isinstance(error, CouchError):
            job.error = f"{error.error}: {error.reason}"
        else:
            log.error("replication %s failed", job.id, exc_info=error)
            job.error = f"internal_server_error: {type(error).__name__}"
        job.state = "error" if job.state == "initializing" else "crashing"
        job.error_count += 1
        self._note(job, "crashed", job.error)
        pause = self._config[settings.MIN_BACKOFF] * 2 ** min(job.error_count - 1, 30)
        # Jobs that one outage brought down should not all come back in the same instant.
        pause = min(pause, self._config[settings.MAX_BACKOFF]) * self._env.random.uniform(0.75, 1)
        log.warning(
            "replication from %s to %s starts again in %.0f s: %r",
            *(job.spec.source.url, job.spec.target.url, pause, job.error),
        )
        if job.on_state is not None:
            await job.on_state()
        await asyncio.sleep(pause)

    def _note(
        self,
        job: ScheduledJob,
        kind: Literal["added", "started", "stopped", "crashed"],
        reason: str | None = None,
    ) -> None:
        job.updated_on = self._env.now()
        job.history.appendleft(Event(timestamp(job.updated_on), kind, reason))
        while len(job.history) > self._config[settings.MAX_HISTORY]:
            job.history.pop()
