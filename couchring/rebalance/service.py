"""The parts of rebalancing on one node, put together."""

from collections import Counter

from msgspec import Struct

from couchring.cluster.catalog import Catalog
from couchring.cluster.copies import LocalCopies
from couchring.cluster.messages import Call
from couchring.cluster.peers import Peers
from couchring.cluster.problems import Problems
from couchring.config.values import Config
from couchring.handoff.transfer import Transfer
from couchring.handoff.translation.recorder import Recorder
from couchring.query.upkeep import BuildIndexes
from couchring.rebalance.cancelling import Cancelling
from couchring.rebalance.commands import Commands
from couchring.rebalance.election import Election
from couchring.rebalance.ledger import Ledger
from couchring.rebalance.members import Members
from couchring.rebalance.owner import Owner
from couchring.rebalance.runner import Runner
from couchring.rebalance.survey import Survey
from couchring.rebalance.triggers import Triggers
from couchring.rebalance.undone import Undone
from couchring.rebalance.worker import JobProgress, StepWorker
from couchring.runtime.environment import Environment
from couchring.runtime.tasks import Tasks
from couchring.storage.store import Store


class OwnerState(Struct, array_like=True):
    planned: int
    """Changes that wait for their turn to become jobs."""
    waiting: dict[str, str]


class AskOwner(Call[OwnerState | None]):
    wire_name = "AskOwner"


class RebalanceProgress(Struct):
    owner: str | None
    planned: int
    waiting: dict[str, str]
    copied: dict[str, int]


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
    ) -> None:
        self._peers = peers
        self._tasks = Tasks()
        self.ledger = ledger = Ledger(config, peers, catalog)
        self.survey = Survey(config, store, peers, catalog, ledger)
        self.members = Members(config, peers, catalog, ledger, self.survey)
        self.commands = Commands(config, env, catalog, ledger)
        self.cancelling = Cancelling(env, catalog, ledger, self.commands, self.members)
        self._runner = Runner(config, env, peers, catalog, copies, ledger)
        self._undone = Undone(config, env, catalog, problems, ledger, self._runner.waiting)
        self._worker = StepWorker(
            config, store, peers, catalog, ledger, transfer, recorder, copies, build_indexes, self._tasks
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
        peers = self._peers
        copied: Counter[str] = Counter()
        for answer in (await peers.broadcast(JobProgress())).values():
            copied.update(answer)
        for node, state in (await peers.broadcast(AskOwner())).items():
            if state is not None:
                return RebalanceProgress(node, state.planned, state.waiting, copied)
        return RebalanceProgress(None, 0, {}, copied)

    def _owner_state(self) -> OwnerState | None:
        owner = self._election.owner
        return None if owner is None else OwnerState(len(owner.backlog), dict(self._runner.waiting))
