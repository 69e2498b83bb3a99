"""One round: a new database, a storm of faults and changes under load, healing, and the checks."""

import asyncio
import shutil
from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from random import Random

from tests.chaos import faults
from tests.chaos.cluster import HANG_SECONDS, Cluster
from tests.chaos.logs import read_logs
from tests.chaos.remains import copy_disks, outcome_of
from tests.chaos.workload import Workload
from tests.simulation.checkers import CHECKERS, no_internal_errors
from tests.simulation.cluster import MAIN, Unsettled
from tests.simulation.echoes import Echoes

MIN_NODES = 3
FOLLOWERS = ("eager", "lazy")
_HINT_SECONDS = 2
"""A hint that has been delivered is dropped within two rounds of sync."""


class Round:
    def __init__(self, cluster: Cluster, seed: str, seconds: float, kinds: Sequence[str]) -> None:
        self.cluster = cluster
        self.findings: dict[str, list[str]] = {}
        self.counts: Counter[str] = Counter()
        self._seconds, self._kinds = seconds, kinds
        self._random = Random(f"faults {seed}")
        self._faults = faults.Faults(cluster, Random(f"victims {seed}"))
        self._workload, self._echoes = Workload(cluster), Echoes(cluster)
        self._q = self._random.randint(1, 4)
        self._drained: list[str] = []
        self._raging = True

    async def play(self) -> None:
        cluster = self.cluster
        try:
            await self._prepare()
            await self._storm()
            await self._heal()
            settled = True
        except* (Unsettled, AssertionError) as group:
            self.findings["liveness"], settled = [str(each) for each in group.exceptions], False
        logs = {name: node.unread_log() for name, node in cluster.hosts.nodes.items()}
        self.counts["false deaths"] = len(read_logs(cluster.history, logs, cluster.began))
        if settled:
            self._check()
        self._find("no_internal_errors", list(no_internal_errors(cluster.history)))
        self._count()

    async def tidy(self) -> None:
        """Retire the nodes that were drained, so that their hosts can join anew, and drop the databases."""
        cluster = self.cluster
        for name in await cluster.demand("GET", "/_all_dbs"):
            if not name.startswith("_"):
                await cluster.demand("DELETE", f"/{name}", done=404)
        await cluster.settle()
        for name in self._drained:
            await cluster.demand("DELETE", f"/_cluster/nodes/{name}", done=404)
            await asyncio.to_thread(cluster.hosts.nodes[name].stop)
            shutil.rmtree(cluster.hosts.nodes[name].data)

    async def _prepare(self) -> None:
        await self.cluster.settle()
        await self._workload.prepare(self._q)
        await self.cluster.settle()
        await self._follow_to_end()

    async def _storm(self) -> None:
        workload = self._workload
        async with asyncio.TaskGroup() as actors:
            for act, pause in (
                (workload.act, 0.5),
                (workload.act, 0.5),
                (self._echoes.act, 3),
                (lambda: workload.follow("eager"), 1),
                (lambda: workload.follow("lazy"), 8),
            ):
                actors.create_task(self._repeat(act, pause))
            async with asyncio.TaskGroup() as harm:
                self._schedule(harm)
                await asyncio.sleep(self._seconds)
            self._raging = False
        self.cluster.note("all faults have ended")

    async def _repeat(self, act: Callable[[], Awaitable], pause: float) -> None:
        while self._raging:
            await asyncio.sleep(self.cluster.random.random() * pause)
            await act()

    def _schedule(self, harm: asyncio.TaskGroup) -> None:
        """Faults come in bursts, with calm between, since most promises are for a connected cluster."""
        random, seconds = self._random, self._seconds
        weights = [faults.WEIGHTS[faults.NAMES.index(kind)] for kind in self._kinds]
        at = random.uniform(1, 4)
        while at < seconds and self._kinds:
            harm.create_task(self._do(at, getattr(self._faults, random.choices(self._kinds, weights)[0])))
            at += random.uniform(0, 3) if random.random() < 0.35 else random.uniform(8, 20)
        nodes = len(self.cluster.members())
        grows = nodes == MIN_NODES or (nodes < len(self.cluster.hosts.nodes) and random.random() < 0.25)
        for change in (self.join if grows else self.drain, self.reshard):
            harm.create_task(self._do(random.uniform(0, 0.7 * seconds), change))

    async def _do(self, delay: float, harm: Callable[[], Awaitable]) -> None:
        await asyncio.sleep(delay)
        self.counts[harm.__name__] += 1
        await harm()

    async def join(self) -> None:
        node = next(node for node in self.cluster.hosts.nodes.values() if not node.data.exists())
        async with self._faults.taking(node):
            await self.cluster.start(node)

    async def drain(self) -> None:
        self._drained.append(name := self._random.choice(self.cluster.members()).name)
        await self.cluster.demand("POST", f"/_cluster/nodes/{name}/drain")

    async def reshard(self) -> None:
        self._q = self._random.choice([q for q in range(1, 7) if q != self._q])
        await self.cluster.demand("POST", f"/{MAIN}/_reshard", {"q": self._q})

    async def _heal(self) -> None:
        await self.cluster.settle()
        await asyncio.sleep(_HINT_SECONDS)
        await self.cluster.settle()
        await self._follow_to_end()
        await self._workload.listing()
        await self._echoes.look_again()

    async def _follow_to_end(self) -> None:
        for follower in FOLLOWERS:
            if not await self._workload.follow(follower, to_end=True):
                raise Unsettled(f"a settled cluster fails a feed: {self.cluster.history.exchanges[-1]}")

    def _check(self) -> None:
        cluster, copies = self.cluster, self.cluster.hosts.directory / "disks"
        copy_disks(cluster.members(), copies)
        with outcome_of(cluster, copies, self._drained, self._q) as outcome:
            for checker in CHECKERS:
                self._find(checker.__name__, list(checker(outcome)))
        hung = [each for each in cluster.history.exchanges if each.end - each.start >= HANG_SECONDS]
        self._find("liveness", [f"a request hangs: {each}" for each in hung])

    def _find(self, checker: str, found: list[str]) -> None:
        if found:
            self.findings.setdefault(checker, []).extend(found)

    def _count(self) -> None:
        history, counts = self.cluster.history, self.counts
        counts["requests"] = len(history.on_data_path)
        counts["while connected"] = sum(history.connected(e.start, e.end) for e in history.on_data_path)
        counts["while steady"] = sum(history.steady(e.start, e.end) for e in history.on_data_path)
        counts["writes with 201"] = sum(write.status == 201 for write in history.writes)
