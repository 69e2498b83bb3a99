"""The faults. Each lasts a while and then undoes itself, so the cluster is whole once they have all ended."""

import asyncio
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, nullcontext
from itertools import product

from couchring.cluster.etcd.backend import HEAD
from couchring.cluster.messages import State
from tests.simulation.cluster import Cluster
from tests.simulation.etcd import Snapshot
from tests.simulation.history import Trouble
from tests.simulation.machine import Images, Machine

NAMES = (
    *("crash", "power_cut", "blackout", "restart", "pause", "wipe", "roll_back", "slow_disk", "clock_jump"),
    *("partition", "one_way_partition", "broken_links", "packet_loss", "stall"),
    "twin",
    *("etcd_outage", "etcd_flaky", "etcd_emptied", "etcd_restored"),
)


class Faults:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster, self._random = cluster, cluster.random
        self._taken: set[str] = set()
        self._cuts: list[set[tuple[str, str]]] = []
        self._stalling = self._twinned = False
        self._backups: dict[str, Images] = {}
        self._snapshots: list[Snapshot] = []
        self.disk_lost = False
        """Two of three copies keep a write through the loss of one disk, so a run loses no more."""

    def back_up(self) -> None:
        if HEAD in self._cluster.etcd.pairs:
            self._snapshots.append(self._cluster.etcd.snapshot())
        machine = self._cluster.any()
        if not machine.is_blank:
            self._backups[machine.name] = machine.backup()

    @contextmanager
    def taking(self, *machines: Machine) -> Iterator[None]:
        """No other fault stops or starts them meanwhile."""
        names = {machine.name for machine in machines}
        self._taken |= names
        try:
            yield
        finally:
            self._taken -= names

    def free(self) -> list[Machine]:
        machines = self._cluster.machines.values()
        return [machine for machine in machines if machine.running and machine.name not in self._taken]

    def free_hosts(self) -> list[str]:
        free, cluster = self.free(), self._cluster
        return [host for host in cluster.hosts() if all(each in free for each in cluster.workers_of(host))]

    async def boot(self, machine: Machine) -> None:
        # A node with an empty disk that finds an empty etcd founds a cluster of its own.
        while machine.is_blank and HEAD not in self._cluster.etcd.pairs:
            await asyncio.sleep(0.1)
        await self._cluster.boot(machine)

    # Nodes

    async def crash(self, power_lost: bool = False) -> None:
        await asyncio.gather(*(self._crash(machine, power_lost) for machine in self._victims(power_lost)))

    async def power_cut(self) -> None:
        await self.crash(power_lost=True)

    async def blackout(self) -> None:
        await asyncio.gather(*(self._crash(machine, True) for machine in self.free()))

    async def restart(self) -> None:
        if machines := [machine for machine in self._victims() if machine.serving]:
            async with self.away(machines, "shuts down"):
                await asyncio.gather(*(machine.shut_down() for machine in machines))
                await self._last()
                await asyncio.gather(*map(self.boot, machines))

    async def pause(self) -> None:
        if machines := self._victims():
            async with self.away(machines, "is frozen"):
                for machine in machines:
                    machine.process.freeze()
                await self._last()
                for machine in machines:
                    self._cluster.note(f"{machine.name} thaws")
                    machine.process.thaw()

    async def wipe(self) -> None:
        if machines := self._victims():
            await self._replace_disk(machines, None)

    async def roll_back(self) -> None:
        machines = [machine for machine in self.free() if machine.name in self._backups]
        for machine in self._random.sample(machines, min(1, len(machines))):
            await self._replace_disk([machine], self._backups[machine.name])

    async def twin(self) -> None:
        """A copy of a disk starts on another host. No cut lies between the two, so it must be refused."""
        cluster = self._cluster
        for original in self._victim():
            if not original.serving or self._twinned or len(cluster.workers_of(original.host)) > 1:
                return
            self._twinned = True
            twin, frozen = cluster.twin_of(original), self._random.random() < 0.3
            async with self.away([original], "is frozen") if frozen else nullcontext():
                with nullcontext() if frozen else self.taking(original):
                    cluster.note(f"a twin of {original.name} starts")
                    if frozen:
                        original.process.freeze()
                    await twin.boot()
                    original.process.thaw()
                    if twin.serving:
                        cluster.history.errors.append(f"{original.name} and its twin both serve")
                    twin.crash()
            self._twinned = False

    async def slow_disk(self) -> None:
        machine = self._cluster.any()
        disk, seconds = machine.disks.data, self._random.choice([0.02, 0.1, 0.3])
        self._cluster.note(f"{machine.name} takes up to {seconds} s to sync")
        usual, disk.sync_seconds = type(disk).sync_seconds, seconds
        await self._last()
        disk.sync_seconds = usual

    async def clock_jump(self) -> None:
        machine = self._cluster.any()
        machine.clock_offset = self._random.choice([-1, 1]) * self._random.choice([0.5, 60, 86_400])
        self._cluster.note(f"the clock of {machine.name} is off by {machine.clock_offset} s")
        self._cluster.begin("clock", machine.name)

    # The network

    async def partition(self, both_ways: bool = True) -> None:
        """Nodes that are on neither side still reach everyone."""
        cluster, random = self._cluster, self._random
        hosts = random.sample(cluster.hosts(), len(cluster.hosts()))
        edge = random.randint(1, len(hosts) - 1)
        sides = hosts[:edge], hosts[edge : random.choice([edge + 1, None, None])]
        one, other = ([each.name for host in side for each in cluster.workers_of(host)] for side in sides)
        cut = set(product(one, other)) | set(product(other, one) if both_ways else ())
        cluster.note(f"cut {one} {'<' * both_ways}-> {other}")
        trouble = cluster.begin("split")
        with self._cutting(cut):
            await self._last()
        cluster.note(f"healed {one} and {other}")
        cluster.end(trouble)

    async def one_way_partition(self) -> None:
        await self.partition(both_ways=False)

    async def broken_links(self) -> None:
        """Connections are reset, and what was on its way is lost."""
        cluster = self._cluster
        trouble = cluster.begin("split")
        for _ in range(self._random.randint(1, 6)):
            ends = list(cluster.wires.ends)
            for end in self._random.sample(ends, min(2, len(ends))):
                cluster.note(f"reset {end.process.name} -> {end.other.process.name}")
                end.abort()
            await asyncio.sleep(self._random.random() ** 2 * 0.3)
        cluster.end(trouble)

    async def stall(self) -> None:
        """One link after another holds its bytes back, too briefly for anyone to be taken for dead."""
        cluster, random = self._cluster, self._random
        if self._stalling:
            return
        self._stalling = True
        for _ in range(random.randint(1, 4)):
            source, target = random.sample(list(cluster.machines), 2)
            cluster.note(f"{source} -> {target} stalls")
            with self._cutting({(source, target)}):
                await asyncio.sleep(random.uniform(0.2, 0.7))
            await asyncio.sleep(0.25)
        self._stalling = False

    async def packet_loss(self) -> None:
        self._cluster.wires.loss = self._random.choice([0.02, 0.1, 0.3])
        self._cluster.note(f"{self._cluster.wires.loss} of packets are lost")
        await self._last()
        self._cluster.wires.loss = 0

    # etcd

    async def etcd_outage(self) -> None:
        cluster, random = self._cluster, self._random
        names = [name for name in cluster.machines if random.random() < 0.8]
        cluster.note(f"etcd is out of reach of {names}")
        cluster.etcd.hangs = random.random() < 0.5
        cluster.etcd.set_unreachable(set(names))
        await self._last()
        if random.random() < 0.5:
            cluster.etcd.compact()
        cluster.note("etcd is back")
        cluster.etcd.set_unreachable(set())

    async def etcd_flaky(self) -> None:
        etcd = self._cluster.etcd
        self._cluster.note("etcd loses answers, and its watches lag")
        etcd.lost_answers, etcd.repeats, etcd.watch_latency = 0.1, 0.2, 0.5
        await self._last()
        etcd.lost_answers, etcd.repeats, etcd.watch_latency = 0, 0, etcd.latency

    async def etcd_emptied(self) -> None:
        if not any(machine.running and machine.is_blank for machine in self._cluster.machines.values()):
            self._cluster.note("etcd is emptied")
            self._cluster.etcd.empty()
            self._cluster.stirred.fire()

    async def etcd_restored(self) -> None:
        """Its revision ends up below that of the nodes, about the same, or far above."""
        cluster, random = self._cluster, self._random
        for snapshot in random.sample(self._snapshots, min(1, len(self._snapshots))):
            lost = max(0, cluster.etcd.revision - snapshot.revision)
            bump, compacted = random.choice([0, lost // 2, lost, lost + 3, 10**6]), random.random() < 0.5
            cluster.note(f"etcd goes back to revision {snapshot.revision}, plus {bump}; {compacted=}")
            cluster.etcd.restore(snapshot, bump, compacted)
            cluster.stirred.fire()

    # Parts

    @contextmanager
    def _cutting(self, cut: set[tuple[str, str]]) -> Iterator[None]:
        self._cuts.append(cut)
        self._cluster.cut(set().union(*self._cuts))
        yield
        self._cuts.remove(cut)
        self._cluster.cut(set().union(*self._cuts))

    def _victim(self) -> list[Machine]:
        free = self.free()
        return self._random.sample(free, min(1, len(free)))

    def _victims(self, whole_host: bool = False) -> list[Machine]:
        """One worker, or all those of its host."""
        victims = self._victim()
        host = [machine for machine in self.free() if victims and machine.host == victims[0].host]
        return host if len(host) > 1 and (whole_host or self._random.random() < 0.5) else victims

    async def _last(self) -> None:
        """Some faults end before anyone notices, some just as they do, and some long after."""
        low, high = self._random.choice([(0, 0.3), (0.8, 1.8), (1.8, 5)])
        await asyncio.sleep(self._random.uniform(low, high))

    @asynccontextmanager
    async def away(self, machines: list[Machine], how: str) -> AsyncIterator[None]:
        """They are all of one host."""
        with self.taking(*machines):
            self._cluster.note(f"{' and '.join(machine.name for machine in machines)} {how}")
            trouble = self._cluster.begin("away", machines[0].name)
            yield
            self._cluster.end(trouble)

    async def _crash(self, machine: Machine, power_lost: bool) -> None:
        if machine in self.free():
            async with self.away([machine], "loses power" if power_lost else "is killed"):
                machine.crash(power_lost)
                await self._last()
                await self.boot(machine)

    async def _replace_disk(self, machines: list[Machine], images: Images | None) -> None:
        if self.disk_lost:
            return
        self.disk_lost = True
        async with self.away(machines, "goes back to a snapshot" if images else "loses its disk"):
            trouble, power_lost = self._cluster.begin("disk", machines[0].name), self._random.random() < 0.5
            for machine in machines:
                machine.crash(power_lost)
                machine.restore(images)
            await self._last()
            await asyncio.gather(*map(self.boot, machines))
        self._cluster.loop.create_task(self._end_when_refilled(machines, trouble))

    async def _end_when_refilled(self, machines: list[Machine], trouble: Trouble) -> None:
        def refilled(machine: Machine) -> bool:
            peers = machine.node.peers
            return peers.state is State.SERVING and all(map(peers.is_up, peers.addresses))

        while not all(
            each.serving and refilled(each) for each in machines if each.name in self._cluster.machines
        ):
            await asyncio.sleep(0.25)
        self._cluster.end(trouble)
