"""The parts of rebalancing on one node, put together."""

from collections import Counter

from msgspec import Struct

from couchring.cluster.messages import Call
from couchring.cluster.site import Site
from couchring.handoff.transfer import Transfer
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
from couchring.rebalance.worker import JobProgress, Worker
from couchring.tasks import Tasks


class OwnerState(Struct, array_like=True):
    planned: int
    """Changes that wait for their turn to become jobs."""
    waiting: dict[str, str]


class AskOwner(Call[OwnerState | None]):
    pass


class Progress(Struct):
    owner: str | None
    planned: int
    waiting: dict[str, str]
    copied: dict[str, int]


class Rebalancer:
    def __init__(self, site: Site, transfer: Transfer) -> None:
        self._site = site
        self._tasks = Tasks()
        self.ledger = ledger = Ledger(site)
        self.survey = Survey(site, ledger)
        self.members = Members(site, ledger, self.survey)
        self.commands = Commands(site, ledger)
        self.cancelling = Cancelling(site, ledger, self.commands, self.members)
        self._runner = Runner(site, ledger)
        self._undone = Undone(site, ledger, self._runner.waiting)
        self._worker = Worker(site, ledger, transfer, self._tasks)
        self._triggers = Triggers(site, ledger, self._tasks)
        self._election = Election(
            site, ledger, self.members, lambda: Owner(site, ledger, self.survey, self.members, self._runner)
        )
        site.peers.serve(AskOwner, lambda *_: self._owner_state())

    def start(self) -> None:
        self._triggers.start()
        self._tasks.spawn(self._election.run())
        self._tasks.spawn(self._undone.run())

    async def stop(self) -> None:
        await self._tasks.stop()

    @property
    def settled(self) -> bool:
        """False from the moment that work is accepted or due until it is done or reported as undone."""
        ledger = self.ledger
        return self._undone.review() and not (
            ledger.plan_due() or ledger.open_jobs() or self._triggers.pending or self.members.overdue()
        )

    async def progress(self) -> Progress:
        peers = self._site.peers
        copied: Counter[str] = Counter()
        for answer in (await peers.broadcast(JobProgress())).values():
            copied.update(answer)
        for node, state in (await peers.broadcast(AskOwner())).items():
            if state is not None:
                return Progress(node, state.planned, state.waiting, copied)
        return Progress(None, 0, {}, copied)

    def _owner_state(self) -> OwnerState | None:
        owner = self._election.owner
        return None if owner is None else OwnerState(len(owner.backlog), dict(self._runner.waiting))
