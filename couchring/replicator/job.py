"""One run of a replication, from its last checkpoint to the end of the changes or until it is cancelled."""

import asyncio
import contextlib
from typing import Any

import msgspec

from couchring.config.replicator import MISSING_DOC_RETRY, PARTING_CHECKPOINT_SECONDS
from couchring.config.values import Config
from couchring.errors import CouchError
from couchring.feeds.tokens import is_own_token
from couchring.replicator import feed
from couchring.replicator.checkpoints import Checkpoints, Counts, HistoryEntry, Side, http_date, summary
from couchring.replicator.pacing import Logins
from couchring.replicator.remote import Remote
from couchring.replicator.spec import Seq, Spec, as_parameter, replication_id
from couchring.replicator.transfer import RevisionCopier
from couchring.runtime.environment import Environment


async def identify(spec: Spec, server_uuid: str, config: Config, logins: Logins | None = None) -> str:
    """The replication id. For a job with a filter function, that takes a request to the source."""
    return replication_id(spec, server_uuid, await feed.filter_code(spec, config, logins))


class Origin(msgspec.Struct, frozen=True):
    """What a source has said that it is, which its address cannot tell."""

    is_couchring: bool
    cluster_id: str | None
    database: str


class Replication:
    """Needs no node: `await Replication(parse_spec(fields, config), id, config, env).run()`."""

    def __init__(
        self, spec: Spec, replication_id: str, config: Config, env: Environment, logins: Logins | None = None
    ) -> None:
        self.counts = Counts()
        self.pending: int | None = None
        """Changes on the source that are yet to be copied, if it says."""
        self.through_seq: Seq = 0
        """Every change up to here is on the target."""
        self.origin: Origin | None = None
        """Known once the source has been opened."""
        self._spec = spec
        self._id = replication_id
        self._config = config
        self._env = env
        self._logins = logins or Logins()
        self.session_id = f"{env.random.getrandbits(128):032x}"
        self._start_time = http_date(env.now())
        self._start_seq: Seq = 0
        self._recorded_seq: Seq = 0
        self._saw_changes = False

    async def run(self) -> dict[str, Any]:
        """Returns what `_replicate` answers, or raises CouchError. Cut short, it records how far it got."""
        spec = self._spec
        async with (
            Remote(spec.source, spec, self._config, self._logins) as source,
            Remote(spec.target, spec, self._config, self._logins) as target,
        ):
            checkpoints = await self._begin(source, target)
            try:
                await self._copy_changes(source, target, checkpoints)
            except (asyncio.CancelledError, CouchError):
                with contextlib.suppress(CouchError, TimeoutError):
                    async with asyncio.timeout(PARTING_CHECKPOINT_SECONDS):
                        await self._checkpoint(checkpoints)
                raise
            await self._checkpoint(checkpoints)
            return self._result(checkpoints)

    def follow(self, earlier: "Replication") -> None:
        """Go on counting from the job's last run, which may have ended before it could record its work."""
        if earlier._id == self._id:
            self.counts = msgspec.structs.replace(earlier.counts)

    @property
    def settled_seq(self) -> Seq:
        """The job has no more need of the changes up to here."""
        return self._recorded_seq if self._spec.use_checkpoints else self.through_seq

    def progress(self) -> dict[str, Any]:
        """Under the names that `_scheduler` and `_active_tasks` use."""
        counts = msgspec.structs.asdict(self.counts)
        return {
            "revisions_checked": counts.pop("missing_checked"),
            "missing_revisions_found": counts.pop("missing_found"),
            **counts,
            "changes_pending": self.pending,
            "checkpointed_source_seq": as_parameter(self._recorded_seq),
            "source_seq": as_parameter(self.through_seq),
            "through_seq": as_parameter(self.through_seq),
        }

    async def _begin(self, source: Remote, target: Remote) -> Checkpoints:
        spec = self._spec
        source_info = await source.open()
        name = source_info.db_name if isinstance(source_info.db_name, str) else spec.source.database
        self.origin = Origin(is_own_token(source_info.update_seq), source.cluster_id, name)
        target_info = await target.open(spec.create_target_params if spec.create_target else None)
        checkpoints = Checkpoints(
            Side(source, self._id, source_info.instance_start_time),
            Side(target, self._id, target_info.instance_start_time),
        )
        if spec.use_checkpoints:
            await checkpoints.load()
        recorded = Counts()
        if checkpoints.history and self._may_have_gaps(checkpoints):
            self._start_over(checkpoints)
        elif checkpoints.history:
            recorded = msgspec.convert(msgspec.structs.asdict(checkpoints.history[0]), Counts)
            self._start_seq = checkpoints.history[0].recorded_seq
        elif spec.since_seq is not None:
            self._start_seq = source_info.update_seq if spec.since_seq == "now" else spec.since_seq
        self.through_seq = self._recorded_seq = self._start_seq
        self.counts = _with_writes_of(self.counts, recorded)
        if spec.since_seq == "now" and spec.use_checkpoints and not checkpoints.history:
            # Or a job that restarts would mean a later "now", and skip what came between.
            await self._record(checkpoints)
        return checkpoints

    def _may_have_gaps(self, checkpoints: Checkpoints) -> bool:
        foreign = not is_own_token(checkpoints.history[0].recorded_seq)
        return self._spec.filtered and foreign and not checkpoints.gapless

    def _start_over(self, checkpoints: Checkpoints) -> None:
        """Compare all revisions once, from where the first run began."""
        since = self._spec.since_seq
        self._start_seq = checkpoints.history[-1].start_last_seq if since == "now" else since or 0
        checkpoints.history = []

    async def _copy_changes(self, source: Remote, target: Remote, checkpoints: Checkpoints) -> None:
        """Pages are copied side by side, but count as done only in order."""
        transfer = RevisionCopier(
            source, target, self._spec, self.counts, self._config[MISSING_DOC_RETRY] / 1000
        )
        workers = asyncio.Semaphore(self._spec.worker_processes)

        async def copy(page: feed.ChangesPage, previous: asyncio.Task[None] | None) -> None:
            if page.results:
                self._saw_changes = True
                await transfer.copy(page.leaves())
            if previous is not None:
                await previous
            self.through_seq, self.pending = page.last_seq, page.pending
            workers.release()

        try:
            async with asyncio.TaskGroup() as group:
                timer = group.create_task(self._keep_checkpointing(checkpoints))
                last: asyncio.Task[None] | None = None
                async with contextlib.aclosing(feed.pages(source, self._spec, self._start_seq)) as pages:
                    async for page in pages:
                        await workers.acquire()
                        last = group.create_task(copy(page, last))
                if last is not None:
                    await last
                timer.cancel()
        except ExceptionGroup as failures:
            raise _first(failures) from None

    async def _keep_checkpointing(self, checkpoints: Checkpoints) -> None:
        while True:
            await asyncio.sleep(self._spec.checkpoint_interval / 1000)
            await self._checkpoint(checkpoints)

    async def _checkpoint(self, checkpoints: Checkpoints) -> None:
        # A one-shot run that finds nothing leaves no trace. A continuous one notes what its filter skipped.
        worth_it = self._saw_changes or self._spec.continuous
        if self._spec.use_checkpoints and worth_it and self.through_seq != self._recorded_seq:
            await self._record(checkpoints)

    async def _record(self, checkpoints: Checkpoints) -> None:
        session = HistoryEntry(
            session_id=self.session_id,
            start_time=self._start_time,
            end_time=http_date(self._env.now()),
            start_last_seq=self._start_seq,
            end_last_seq=self.through_seq,
            recorded_seq=self.through_seq,
            **msgspec.structs.asdict(self.counts),
        )
        await checkpoints.record(session)
        self._recorded_seq = session.recorded_seq

    def _result(self, checkpoints: Checkpoints) -> dict[str, Any]:
        result = summary(checkpoints.history)
        if not self._saw_changes:
            return {"no_changes": True} | result
        if not self._spec.use_checkpoints:
            return {"use_checkpoints": False}
        if self._spec.doc_ids is not None:
            names = ("start_time", "end_time", "docs_read", "docs_written", "doc_write_failures")
            result |= {name: getattr(checkpoints.history[0], name) for name in names}
        return result


def _with_writes_of(earlier: Counts, recorded: Counts) -> Counts:
    """All else since the checkpoint is done and counted again, but the target keeps what was written."""
    written = max(0, earlier.docs_written - recorded.docs_written)
    return msgspec.structs.replace(
        recorded,
        missing_found=recorded.missing_found + written,
        docs_read=recorded.docs_read + written,
        docs_written=recorded.docs_written + written,
    )


def _first(failure: Exception) -> Exception:
    return _first(failure.exceptions[0]) if isinstance(failure, ExceptionGroup) else failure
