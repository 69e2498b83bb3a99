"""Work on the layout that will not get done without an operator, reported as problems.

Each kind is one problem that names a few examples, since it may be true of every database there is.
"""

import asyncio
from collections.abc import Collection, Iterable, Mapping
from itertools import islice

from couchring.cluster.catalog import Catalog
from couchring.cluster.problems import WHOLE_CLUSTER, Problems
from couchring.config.rebalance import PATIENCE
from couchring.config.values import Config
from couchring.partition.workers import nodes_of
from couchring.rebalance.ledger import Ledger
from couchring.rebalance.orders import Order, leaving, open_orders
from couchring.rebalance.shortfalls import Names, Shortfalls
from couchring.rebalance.steps import STEPS, Job
from couchring.runtime.environment import Environment
from couchring.runtime.tasks import within

_EXAMPLES = 10
_REST_SECONDS = 0.05
_REVIEW_SECONDS = 1.0
_SIBLING_SECONDS = 10.0
"""A node's workers start and stop one after another. What that holds up needs no operator."""
_FAILURES = 2
"""A change that has rolled back so often in a row is not likely to succeed by itself."""


class Undone:
    def __init__(
        self,
        config: Config,
        env: Environment,
        catalog: Catalog,
        problems: Problems,
        ledger: Ledger,
        waiting: Mapping[str, str],
    ) -> None:
        """`waiting` says why the jobs that this node runs make no progress, by id."""
        self._config, self._env, self._problems = config, env, problems
        self._ledger, self._waiting = ledger, waiting
        self._shortfalls = Shortfalls(config, catalog, ledger)

    async def run(self) -> None:
        now = asyncio.get_running_loop().time
        whole_at = now()
        while True:
            changed = self._ledger.changed.next()
            await self._shortfalls.refresh()
            if is_whole := not self._ledger.lacks_sibling():
                whole_at = now()
            if is_whole or now() - whole_at > _SIBLING_SECONDS:
                self.review()
            await asyncio.sleep(_REST_SECONDS)
            # A new database, or a job that has been stuck for long, is no change to the ledger.
            await within(_REVIEW_SECONDS, changed)

    def review(self) -> bool:
        """Bring the problems up to date. False if that has to wait until the databases have been read."""
        if self._shortfalls.stale:
            return False
        ledger, found = self._ledger, self._shortfalls
        orders, jobs = open_orders(ledger), ledger.open_jobs()
        active = len(nodes_of(ledger.active()))
        draining = ", ".join(leaving(ledger.hosts()))
        self._tell(
            "too_few_nodes",
            _some(found.lack_nodes),
            f"These databases are below their N, with room for {active} of each shard's copies",
            "Add a node, or lower N with 'couchring reshard DB_URL --n'.",
        )
        self._tell(
            "missing_copies",
            self._unattended(found.lack_copies, jobs),
            "These databases are below their N, and no copies are being made",
            "Run 'couchring rebalance', with every node up.",
        )
        self._tell(
            "unfinished_drain",
            self._unattended(found.on_draining, jobs),
            f"The drain of {draining} has not moved the copies of these databases",
            "Run 'couchring drain' again with every node up, or call it off with --cancel.",
        )
        abandoned = [name for name in ledger.called_off if name not in ledger.requests]
        self._tell(
            "unfinished_reshard",
            _some([name for name in abandoned if ledger.is_half_done(name)]),
            "A reshard of these databases was cancelled halfway",
            "Run 'couchring reshard' with the Q and N that each should have.",
        )
        self._tell(
            "waiting_request",
            _some([_wait(order) for order in orders if order.waits_for]),
            "Nodes that are down hold up these requests",
            "Start or remove the nodes, or cancel the requests; see 'couchring jobs'.",
        )
        stopped = ledger.rounds.stopped is not None
        paused = [f"job {job.id}" for job in jobs if job.paused or stopped]
        self._tell(
            "paused_jobs",
            _some([order.title for order in orders if stopped] + paused),
            "This work is paused",
            "Run 'couchring jobs URL resume', with the job if it was paused by itself.",
        )
        self._tell(
            "failing_job",
            _some([f"{job.id} of {job.change.db} ({why})" for job in jobs if (why := self._failure(job))]),
            "These jobs keep failing",
            "Mend the cause, or cancel them; see 'couchring jobs --all'.",
        )
        return True

    def _tell(self, kind: str, examples: str, what: str, advice: str) -> None:
        if examples:
            self._problems.report(kind, WHOLE_CLUSTER, f"{what}: {examples}. {advice}")
        else:
            self._problems.clear(kind, WHOLE_CLUSTER)

    def _unattended(self, names: Names, jobs: list[Job]) -> str:
        """Those of the databases that no work which is due will see to."""
        ledger = self._ledger
        if not names:
            return ""
        attended = {job.change.db for job in jobs}
        held_up = not jobs and any(host.absent for host in ledger.hosts().values())
        if not held_up:
            attended.update(ledger.requests)
            if ledger.round_due() or ledger.evacuation_due():
                return _some(sorted(names.keys() & set(ledger.rounds.spared) - attended))
        left = len(names) - sum(name in names for name in attended)
        return _first((name for name in names if name not in attended), left)

    def _failure(self, job: Job) -> str | None:
        if not STEPS[job.step].reversible:
            stuck = self._env.now() - job.history[-1][0] > self._config[PATIENCE] + 1
            return self._waiting.get(job.id) if stuck else None
        earlier = [each for each in self._ledger.jobs.values() if each.finished and each.touches(job.change)]
        last = sorted(earlier, key=lambda each: each.id)[-_FAILURES:]
        alike = sum(each.step == "failed" and each.change.new == job.change.new for each in last)
        return last[-1].reason if alike == _FAILURES else None


def _wait(order: Order) -> str:
    return f"{order.title} waits for {' and '.join(order.waits_for)}"


def _some(names: Collection[str]) -> str:
    return _first(names, len(names))


def _first(names: Iterable[str], total: int) -> str:
    more = f" and {total - _EXAMPLES:,} more" if total > _EXAMPLES else ""
    return ", ".join(islice(names, _EXAMPLES)) + more
