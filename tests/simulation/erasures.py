"""Noting all that the nodes erase, to judge it by what clients asked for and what jobs did."""

from collections.abc import Iterator
from dataclasses import dataclass

from couchring.cluster.tables import DATABASES
from couchring.partition.shardmap import Database, is_hint
from couchring.rebalance.ledger import JOBS
from couchring.rebalance.steps import Job
from couchring.storage import keys
from tests.simulation.history import History
from tests.simulation.loop import VirtualLoop
from tests.simulation.machine import Machine


@dataclass(frozen=True)
class Erasure:
    at: float
    node: str
    db_id: str
    copy: int
    """0 for the whole database."""


class Erasures:
    def __init__(self, loop: VirtualLoop, history: History) -> None:
        self._loop, self._history = loop, history
        self._erasures: list[Erasure] = []
        self._made: dict[str, tuple[str, float]] = {}
        """For each database's id, its name and when a node first knew it."""
        self._freed: set[tuple[str, int]] = set()
        """The copies that finished jobs left out."""
        self.mishandled: list[str] = []
        """What went wrong with a database whose record was lost."""

    def watch(self, machine: Machine) -> None:
        def on_drop(prefix: bytes) -> None:
            if not is_hint(copy := keys.copy_id(prefix)):
                db_id = prefix[: keys.DATABASE_KEY_BYTES].hex()
                self._erasures.append(Erasure(self._loop.now, machine.name, db_id, copy))

        machine.node.store.on_drop(on_drop)
        machine.node.catalog.on_change(DATABASES, self._on_database)
        machine.node.catalog.on_change(JOBS, self._on_job)

    def unwarranted(self) -> Iterator[str]:
        deletions = [each for each in self._history.exchanges if each.method != "GET"]
        for erasure in self._erasures:
            name, made = self._made[erasure.db_id]
            orphan = f"/_cluster/orphans/{erasure.db_id}"
            orders = {("DELETE", f"/{name}"), ("DELETE", orphan), ("POST", f"{orphan}/restore")}
            asked = (each for each in deletions if each.start <= erasure.at and each.end >= made)
            if (erasure.db_id, erasure.copy) not in self._freed and not any(
                (each.method, each.target) in orders for each in asked
            ):
                yield f"nobody deleted {name}, and no job freed the copy: {erasure}"

    def _on_database(self, name: str, _old: Database | None, new: Database | None) -> None:
        if new is not None:
            self._made.setdefault(new.id, (name, self._loop.now))

    def _on_job(self, _name: str, _old: Job | None, job: Job | None) -> None:
        if job is not None and job.finished:
            old, new = ({copy.id for shard in each for copy in shard.copies} for each in (job.old, job.new))
            freed = old - new if job.step == "done" else new - old
            self._freed.update((job.change.db_id, copy) for copy in freed)
