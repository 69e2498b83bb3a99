"""What is done to the cluster. Each fault is noted in the history, and undoes itself."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager
from itertools import product
from random import Random

from tests.chaos.cluster import Cluster
from tests.harness.program import Program

NAMES = (
    *("partition", "one_way_partition", "broken_link"),
    *("kill", "pause", "restart", "kill_all"),
    *("etcd_kill", "etcd_pause"),
)
WEIGHTS = (3, 3, 2, 4, 4, 2, 0.5, 1, 1)


class Faults:
    def __init__(self, cluster: Cluster, random: Random) -> None:
        self._cluster, self._random = cluster, random
        self._locks = {name: asyncio.Lock() for name in [*cluster.hosts.nodes, "etcd", "network"]}

    def taking(self, program: Program) -> asyncio.Lock:
        """One thing at a time is done to a program."""
        return self._locks[program.name]

    async def partition(self) -> None:
        one, other = self._sides()
        await self._cut([*product(one, other), *product(other, one)])

    async def one_way_partition(self) -> None:
        await self._cut(product(*self._sides()))

    async def broken_link(self) -> None:
        one, other = self._random.sample([node.name for node in self._cluster.members()], 2)
        await self._cut([(one, other), (other, one)])

    async def kill(self) -> None:
        await self._bounce(self._victim(), "kill -9", Program.kill)

    async def restart(self) -> None:
        await self._bounce(self._victim(), "SIGTERM", Program.stop)

    async def kill_all(self) -> None:
        await asyncio.gather(
            *(self._bounce(node, "kill -9", Program.kill) for node in self._cluster.members())
        )

    async def pause(self) -> None:
        await self._freeze(self._victim())

    async def etcd_kill(self) -> None:
        await self._bounce(self._cluster.hosts.etcd, "kill -9", Program.kill)

    async def etcd_pause(self) -> None:
        await self._freeze(self._cluster.hosts.etcd)

    def _victim(self) -> Program:
        return self._random.choice(self._cluster.members())

    def _sides(self) -> tuple[list[str], list[str]]:
        """etcd is on one of them, or else reaches both."""
        names = [node.name for node in self._cluster.members()]
        self._random.shuffle(names)
        at = self._random.randint(1, len(names) - 1)
        sides = names[:at], names[at:]
        self._random.choice([*sides, []]).append("etcd")
        return sides

    def _while(self) -> float:
        """Some end before the other nodes can notice."""
        return self._random.choice([0.7, 1.5, 3, 5, 8]) * self._random.uniform(0.8, 1.2)

    async def _cut(self, pairs: Iterable[tuple[str, str]]) -> None:
        cluster, network, seconds = self._cluster, self._cluster.hosts.network, self._while()
        unheard: dict[str, list[str]] = {}
        for sender, receiver in pairs:
            unheard.setdefault(receiver, []).append(sender)
        async with self._locks["network"]:
            cluster.note(f"these hosts drop what those send: {unheard}")
            trouble = cluster.begin("split")
            await asyncio.gather(*(asyncio.to_thread(network.deafen, *each) for each in unheard.items()))
            await asyncio.sleep(seconds)
            await asyncio.gather(*(asyncio.to_thread(network.deafen, host, []) for host in unheard))
            cluster.end(trouble)
            cluster.note("the network is whole")

    async def _bounce(self, program: Program, how: str, end: Callable[[Program], None]) -> None:
        seconds = self._while() / 2
        async with self._away(program, how):
            await asyncio.to_thread(end, program)
            await asyncio.sleep(seconds)
            await self._cluster.start(program)

    async def _freeze(self, program: Program) -> None:
        seconds = self._while()
        async with self._away(program, "SIGSTOP"):
            program.pause()
            await asyncio.sleep(seconds)
            program.resume()
            self._cluster.note(f"SIGCONT to {program.name}")

    @asynccontextmanager
    async def _away(self, program: Program, how: str) -> AsyncIterator[None]:
        cluster = self._cluster
        async with self.taking(program):
            assert program.running, f"{program.name} has exited:\n{program.log()[-4000:]}"
            cluster.note(f"{how} to {program.name}")
            # Trouble with etcd excuses nothing.
            trouble = None if program is cluster.hosts.etcd else cluster.begin("away", program.name)
            yield
            if trouble:
                cluster.end(trouble)
