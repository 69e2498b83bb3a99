"""The parts of rebalancing on one node, put together."""

import asyncio
from collections import Counter

from msgspec import Struct
from msgspec.structs import asdict

from couchring.cluster.catalog import Catalog
from couchring.cluster.copies import LocalCopies
from couchring.cluster.messages import Call
from couchring.cluster.peers import Peers
from couchring.cluster.problems import Problems
from couchring.config.values import Config
from couchring.errors import CouchError
from couchring.handoff.transfer import Transfer
from couchring.handoff.translation.recorder import Recorder
from couchring.partition.workers import node_of
from couchring.query.index_copier import IndexCopier
from couchring.query.upkeep import BuildIndexes
from couchring.rebalance.cancelling import Cancelling
from couchring.rebalance.commands import Commands
from couchring.rebalance.election import Election
from couchring.rebalance.ledger import Ledger
from couchring.rebalance.members import Members
from couchring.rebalance.owner import Owner
from couchring.rebalance.progress import RebalanceProgress, Speedometer, is_copying
from couchring.rebalance.runner import Runner
from couchring.rebalance.survey import Survey
from couchring.rebalance.triggers import Triggers
from couchring.rebalance.undone import Undone
from couchring.rebalance.worker import JobProgress, StepWorker
from couchring.runtime.environment import Environment
from couchring.runtime.tasks import Tasks, report
from couchring.storage.store import Store

_MEASURE_SECONDS = 0.5


class OwnerState(Struct, array_like=True):
    planned: int
    """Changes that wait for their turn to become jobs."""
    waiting: dict[str, str]
    rates: dict[str, int] = {}
    """Bytes a second, by job."""
    planned_bytes: int = 0


class AskOwner(Call[OwnerState | None]):
    wire_name = "AskOwner"


class Rebalancer:
    def __init__(
        self,
        config: Config,
        env: Environment,
        store: Store,
        peers: Peers,
        catalog: Catalog,
        copies: LocalCopies,
        problems: Problems,
        transfer: Transfer,
        recorder: Recorder,
        build_indexes: BuildIndexes,
        index_copier: IndexCopier,
    ) -> None:
        self._peers = peers
        self._tasks = Tasks()
        self._speedometer = Speedometer()
        self.ledger = ledger = Ledger(config, peers, catalog)
        self.survey = Survey(config, store, peers, catalog, ledger)
        self.members = Members(config, peers, catalog, ledger, self.survey)
        self.commands = Commands(config, env, catalog, ledger)
        self.cancelling = Cancelling(env, catalog, ledger, self.commands, self.members)
        self._runner = Runner(config, env, peers, catalog, copies, ledger)
        self._undone = Undone(config, env, catalog, problems, ledger, self._runner.waiting)
        self._worker = StepWorker(
            config,
            store,
            peers,
            catalog,
            ledger,
            transfer,
            recorder,
            copies,
            build_indexes,
            index_copier,
            self._tasks,
        )
        self.triggers = Triggers(config, store, peers, catalog, ledger, self._tasks)
        self._election = Election(
            peers,
            catalog,
            ledger,
            self.members,
            lambda: Owner(config, env, catalog, ledger, self.survey, self.members, self._runner),
        )
        peers.serve(AskOwner, lambda *_: self._owner_state())

    def start(self) -> None:
        self.triggers.start()
        self._tasks.spawn(self._election.run())
        self._tasks.spawn(self._undone.run())
        self._tasks.spawn(self._measure_forever())

    async def stop(self) -> None:
        await self._tasks.stop()

    @property
    def settled(self) -> bool:
        """False from the moment that work is accepted or due until it is done or reported as undone."""
        ledger = self.ledger
        return self._undone.review() and not (
            ledger.plan_due() or ledger.open_jobs() or self.triggers.pending or self.members.overdue()
        )

    async def progress(self) -> RebalanceProgress:
        copied = await self._copied()
        for node, state in (await self._peers.broadcast(AskOwner())).items():
            if state is not None:
                return RebalanceProgress(copied, node_of(node), **asdict(state))
        return RebalanceProgress(copied)

    async def _copied(self) -> Counter[str]:
        nodes = {copy.node for job in self.ledger.open_jobs() for copy in job.fresh_copies}
        copied: Counter[str] = Counter()
        for answer in (await self._peers.tell(sorted(nodes), JobProgress())).values():
            copied.update(answer)
        return copied

    async def _measure_forever(self) -> None:
        """The owner keeps the readings, so that a single question gets the present rate."""
        while True:
            changed = self.ledger.changed.next()
            if not self.ledger.open_jobs():
                await changed.wait()
                continue
            await asyncio.sleep(_MEASURE_SECONDS)
            try:
                jobs = self._copying() if self._election.owner else []
                copied = await self._copied() if jobs else Counter()
                self._speedometer.note(asyncio.get_running_loop().time(), {job: copied[job] for job in jobs})
            except CouchError as error:
                report(error)

    def _copying(self) -> list[str]:
        jobs = self.ledger.open_jobs() if self.ledger.rounds.stopped is None else []
        return [job.id for job in jobs if is_copying(job) and not job.paused]

    def _owner_state(self) -> OwnerState | None:
        owner = self._election.owner
        if owner is None:
            return None
        measured = self._speedometer.rates()
        rates = {job: measured[job] for job in self._copying() if job in measured}
        planned_bytes = sum(change.bytes for change in owner.backlog)
        return OwnerState(len(owner.backlog), dict(self._runner.waiting), rates, planned_bytes)
