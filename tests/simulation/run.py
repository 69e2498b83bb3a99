"""One run: a seed picks the cluster, the faults and the changes of topology, and the checkers judge it."""

import asyncio
import gc
import sys
import warnings
from collections.abc import Awaitable, Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from random import Random
from types import ModuleType
from unittest.mock import patch

from couchring.config.values import Values
from tests.simulation import faults, topology
from tests.simulation.bell import Bell
from tests.simulation.census import count_disks
from tests.simulation.checkers import SIMULATION_CHECKERS, Outcome, no_internal_errors
from tests.simulation.cluster import Cluster, Unsettled
from tests.simulation.echoes import Echoes
from tests.simulation.history import History
from tests.simulation.loop import Stuck, VirtualLoop
from tests.simulation.lost_records import lose_and_restore
from tests.simulation.workload import Workload

STORM_SECONDS = 5
LIMIT_SECONDS = 400
"""A run that is not over by then has a request, a start or a stop that hangs."""
FOLLOWERS = ("eager", "lazy")
_SMALL_PAGE_ROWS = 7
_PAGING_PACKAGES = ("couchring.handoff", "couchring.quorum")
_HINT_SECONDS = 1.1
"""A hint that has been delivered is dropped within two rounds of sync."""

Story = Callable[[Cluster], Awaitable[Outcome | None]]


@dataclass
class Verdict:
    seed: int
    history: History
    findings: dict[str, list[str]] = field(default_factory=dict)
    """By checker."""
    replay: str = ""
    """The options that show this run again."""

    def __str__(self) -> str:
        how = f"; see it with: python -m tests.simulation {self.replay}" if self.replay else ""
        lines = [f"seed {self.seed} fails{how}"]
        return "\n".join(lines + [f"  {name}: {found[0]}" for name, found in self.findings.items()])


def play(seed: int, story: Story, settings: Values) -> Verdict:
    """Run a story on a new cluster, and check the outcome that it returns."""
    verdict = _play(seed, story, settings)
    # Here, and not at some moment in a later test, go the coroutines that dead nodes never got to start.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "coroutine .* was never awaited")
        gc.collect(1)
    return verdict


def _play(seed: int, story: Story, settings: Values) -> Verdict:
    loop, random = VirtualLoop(), Random(seed)
    cluster = Cluster(loop, random, settings)
    verdict = Verdict(seed, cluster.history)

    async def judged() -> None:
        # A password's salt is the one thing that a node does not take from its environment.
        with cluster.capturing_logs(), patch("secrets.token_hex", lambda size: random.randbytes(size).hex()):
            async with asyncio.timeout(LIMIT_SECONDS):
                outcome = await story(cluster)
        for checker in SIMULATION_CHECKERS if outcome else ():
            if found := list(checker(outcome)):
                verdict.findings[checker.__name__] = found

    try:
        loop.run(judged())
    except (Stuck, Unsettled, TimeoutError) as error:
        verdict.findings["liveness"] = [str(error) or "something hangs"]
    if found := list(no_internal_errors(cluster.history)):
        verdict.findings[no_internal_errors.__name__] = found
    return verdict


def simulate(
    seed: int, only_faults: Sequence[str] | None = None, only_changes: Sequence[str] | None = None
) -> Verdict:
    """A run has only a few kinds of fault, so that each kind meets the others often and in depth."""
    random = Random(f"plan {seed}")
    kinds = random.sample(faults.NAMES, random.choice([1, 2, 2, 3, 3, 4, 6]))
    changes = random.choices(topology.NAMES, [3, 3, 4, 1, 1, 1], k=random.choice([0, 1, 1, 2, 3]))
    plan = Plan(
        nodes=random.choice([3, 3, 4, 4, 5]),
        zones=random.choice([1, 1, 3]),
        q=random.randint(1, 3),
        indexed=random.random() < 0.25,
        latency=random.choice([0.0003, 0.002, 0.01]),
        small_pages=random.random() < 0.3,
        faults=kinds if only_faults is None else only_faults,
        changes=changes if only_changes is None else only_changes,
        loses_a_record=seed % 4 == 0,
    )
    if seed % 4 == 3:
        plan = _with_workers(plan, Random(f"workers {seed}"), may_rescale=only_changes is None)
    settings = {"rebalance": {"step_delay": random.choice(["0", "0.05", "0.3"])}}
    with ExitStack() as patches:
        for module, name in _page_sizes() if plan.small_pages else ():
            patches.enter_context(patch.object(module, name, _SMALL_PAGE_ROWS))
        verdict = play(seed, lambda cluster: Storm(cluster, plan).run(), settings)
    verdict.replay = replay_options(seed, only_faults, only_changes)
    return verdict


def replay_options(seed: int, only_faults: Sequence[str] | None, only_changes: Sequence[str] | None) -> str:
    given = {"faults": only_faults, "changes": only_changes}
    options = (f" --{name}={','.join(names)}" for name, names in given.items() if names is not None)
    return f"--show {seed}{''.join(options)}"


def _with_workers(plan: "Plan", random: Random, may_rescale: bool) -> "Plan":
    changes = list(plan.changes)
    if may_rescale and random.random() < 0.5:
        changes.insert(random.randint(0, len(changes)), "rescale")
    workers = (2, *(random.randint(1, topology.MAX_WORKERS) for _ in range(3)))
    return replace(plan, nodes=min(plan.nodes, 4), workers=workers, changes=changes)


def _page_sizes() -> list[tuple[ModuleType, str]]:
    modules = (each for name, each in sys.modules.items() if name.startswith(_PAGING_PACKAGES))
    return [(module, name) for module in modules for name in vars(module) if name.endswith("PAGE_ROWS")]


@dataclass(frozen=True)
class Plan:
    nodes: int
    zones: int
    q: int
    indexed: bool
    latency: float
    small_pages: bool
    """A run writes too little to fill a page of the real size, and so to resume a transfer or a scan."""
    faults: Sequence[str]
    changes: Sequence[str]
    loses_a_record: bool
    workers: tuple[int, ...] = (1,)
    """Of each host in turn."""


class Storm:
    def __init__(self, cluster: Cluster, plan: Plan) -> None:
        self._cluster, self._plan, self._random = cluster, plan, cluster.random
        self._workload, self._echoes = Workload(cluster), Echoes(cluster)
        self._bell = Bell(cluster)
        self._faults = faults.Faults(cluster)
        self._operator = topology.Operator(cluster, self._faults)
        self._raging = True

    async def run(self) -> Outcome:
        cluster, plan, workload = self._cluster, self._plan, self._workload
        cluster.note(str(plan))
        cluster.wires.latency = plan.latency
        await cluster.start(plan.nodes, plan.zones, plan.workers)
        await cluster.settle()
        await workload.prepare(plan.q, plan.indexed)
        await self._echoes.prepare()
        await self._bell.prepare()
        await cluster.settle()
        await self._follow_to_end()
        self._faults.back_up()
        async with asyncio.TaskGroup() as actors:
            for act, pause in (
                (workload.act, 0.4),
                (workload.act, 0.4),
                (self._echoes.act, 1),
                (lambda: workload.follow("eager"), 0.5),
                (lambda: workload.follow("lazy"), 8),
            ):
                actors.create_task(self._repeat(act, pause))
            actors.create_task(self._change_topology())
            await self._inject_faults()
        cluster.note("all faults have ended")
        return await self._conclude()

    async def _repeat(self, act: Callable[[], Awaitable], pause: float) -> None:
        while self._raging:
            seconds = self._random.random() * pause
            if pause > 1:
                await asyncio.sleep(min(seconds, STORM_SECONDS / 2))
            else:
                await self._cluster.idle(seconds)
            await act()

    async def _change_topology(self) -> None:
        for name in self._plan.changes:
            await asyncio.sleep(self._random.random() * STORM_SECONDS / 2 / len(self._plan.changes))
            self._cluster.note(f"operator: {name}")
            await getattr(self._operator, name)()

    async def _inject_faults(self) -> None:
        cluster, random, kinds = self._cluster, self._random, self._plan.faults
        end, pause = cluster.loop.now + STORM_SECONDS, random.choice([1, 2, 4])
        async with asyncio.TaskGroup() as running:
            while (left := end - cluster.loop.now) > 0:
                await asyncio.sleep(min(left, random.random() * pause))
                if random.random() < 0.5:
                    await cluster.idle(0.5)
                count_disks(cluster, self._workload.key, cluster.history.writes)
                if random.random() < 0.3:
                    self._faults.back_up()
                if kinds and cluster.loop.now < end:
                    running.create_task(getattr(self._faults, random.choice(kinds))())
        await asyncio.sleep(0.3)
        self._raging = False

    async def _conclude(self) -> Outcome:
        cluster = self._cluster
        count_disks(cluster, self._workload.key, cluster.history.writes)
        await cluster.settle()
        await self._operator.clear_away_emptied_workers()
        await asyncio.sleep(_HINT_SECONDS)
        await cluster.settle()
        await self._follow_to_end()
        await self._workload.listing()
        await self._echoes.look_again()
        await self._bell.ring()
        if self._plan.loses_a_record:
            await lose_and_restore(cluster)
        return Outcome.of(cluster, self._operator.drained, self._operator.q)

    async def _follow_to_end(self) -> None:
        for follower in FOLLOWERS:
            if not await self._workload.follow(follower, to_end=True):
                raise Unsettled(f"a settled cluster fails a feed: {self._cluster.history.exchanges[-1]}")
