"""An operator who grows, shrinks and reshards the cluster, whatever else is going on."""

import asyncio
from typing import Any

from couchring.partition.workers import number_of
from tests.simulation.cluster import MAIN, Cluster
from tests.simulation.faults import Faults

NAMES = ("join", "drain", "reshard", "recopy", "replace", "cancel")
MIN_NODES = 3
MAX_NODES = 6
MAX_WORKERS = 3


class Operator:
    def __init__(self, cluster: Cluster, faults: Faults) -> None:
        self._cluster, self._faults, self._random = cluster, faults, cluster.random
        self.leaving: list[str] = []
        """Nodes that may have been told to drain."""
        self.drained: list[str] = []
        """Nodes whose drain was acknowledged."""
        self.q: int | None = None
        """The number of shards that must result, where that is known."""
        self._cancelled = False

    async def join(self) -> None:
        cluster = self._cluster
        if len(cluster.hosts()) < MAX_NODES:
            model = self._random.choice(list(cluster.machines.values()))
            first = cluster.add(model.zone)
            others = cluster.staff(first.name, model.workers)
            with self._faults.taking(first, *others):
                await self._faults.boot(first)
                await asyncio.gather(*map(self._faults.boot, others))

    async def rescale(self) -> None:
        """A node starts again with another number of workers."""
        cluster, faults = self._cluster, self._faults
        hosts = [
            host for host in faults.free_hosts() if all(each.serving for each in cluster.workers_of(host))
        ]
        for host in self._random.sample(hosts, min(1, len(hosts))):
            old, count = cluster.workers_of(host), self._random.randint(1, MAX_WORKERS)
            async with faults.away(old, f"will start with {count} workers"):
                await asyncio.gather(*(machine.shut_down() for machine in old))
                new = cluster.staff(host, count)
                with faults.taking(*new):
                    await faults.boot(old[0])
                    await asyncio.gather(*map(faults.boot, old[1:] + new))

    async def clear_away_emptied_workers(self) -> None:
        """What a supervisor does, once the cluster has settled."""
        cluster = self._cluster
        for machine in [each for each in cluster.machines.values() if number_of(each.name) > each.workers]:
            await machine.node.surplus.emptied.wait()
            await machine.shut_down()
            del cluster.machines[machine.name]

    async def drain(self) -> None:
        if len(self._staying()) <= MIN_NODES:
            await self.join()
        name = self._random.choice(self._staying())
        if len(self._staying()) > MIN_NODES:
            self.leaving.append(name)
            if await self._ask("POST", f"/_cluster/nodes/{name}/drain"):
                self.drained.append(name)

    async def reshard(self) -> None:
        q = self._random.randint(1, 4)
        self.q = q if await self._ask("POST", f"/{MAIN}/_reshard", {"q": q}) and not self._cancelled else None

    async def recopy(self) -> None:
        """A fourth copy of every shard, and perhaps three again."""
        for n in (4, 3)[: self._random.randint(1, 2)]:
            await self._ask("POST", f"/{MAIN}/_reshard", {"n": n})
            await asyncio.sleep(self._random.random())

    async def replace(self) -> None:
        """A machine dies for good, and is removed from the cluster."""
        cluster, faults = self._cluster, self._faults
        if len(self._staying()) <= MIN_NODES:
            await self.join()
        hosts = [host for host in faults.free_hosts() if host in self._staying()]
        if faults.disk_lost or len(self._staying()) <= MIN_NODES or not hosts:
            return
        faults.disk_lost, host = True, self._random.choice(hosts)
        cluster.note(f"{host} is gone for good")
        cluster.begin("disk", host)
        power_lost = self._random.random() < 0.5
        for machine in cluster.workers_of(host):
            machine.crash(power_lost)
            del cluster.machines[machine.name]
        for _ in range(100):
            await asyncio.sleep(self._random.random())
            if (await cluster.request("DELETE", f"/_cluster/nodes/{host}")).status in (200, 404):
                return

    async def cancel(self) -> None:
        """Start a change, and call off one of its jobs."""
        self._cancelled = True
        await self.reshard()
        await self._cluster.idle(2)
        listed = await self._cluster.request("GET", "/_cluster/jobs")
        jobs = listed.json["jobs"] if listed.status == 200 else []
        if running := [job["id"] for job in jobs if job["state"] == "running"]:
            await self._ask("DELETE", f"/_cluster/jobs/{self._random.choice(running)}")
            # A cancelled job keeps its database out of the round, drains included.
            for _ in range(100):
                if await self._ask("POST", "/_cluster/rebalance"):
                    return
                await asyncio.sleep(0.3)

    def _staying(self) -> list[str]:
        return [name for name in self._cluster.hosts() if name not in self.leaving]

    async def _ask(self, method: str, path: str, body: Any = None) -> bool:
        return 200 <= (await self._cluster.request(method, path, body)).status < 300
