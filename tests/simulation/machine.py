"""One worker of a host: its disks, its clock, and its process. Most hosts have only one."""

import asyncio
import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from random import Random

from couchring.cluster.membership import NodeProfile
from couchring.config.values import Config, Values
from couchring.errors import StartupError
from couchring.node.node import Node
from couchring.node.routes import app_of
from couchring.partition.workers import node_of
from couchring.runtime.environment import Environment
from couchring.storage.store import Disks
from tests.simulation.disk import Image, MemoryDisk
from tests.simulation.etcd import EtcdClient, EtcdServer
from tests.simulation.loop import Process, VirtualLoop
from tests.simulation.network import Port, Wires

ADMIN = ("admin", "password")
_EPOCH_SECONDS = 1_800_000_000

Images = tuple[Image, Image, Image]


@dataclass(frozen=True)
class World:
    loop: VirtualLoop
    random: Random
    wires: Wires
    etcd: EtcdServer
    settings: Values


async def _call_here(function: Callable[..., bytes], *arguments: object) -> bytes:
    """A worker process lives in real time, so what Mango would hand to one is run in place."""
    await asyncio.sleep(0.001)
    return function(*arguments)


class Machine:
    def __init__(self, world: World, name: str, zone: str = "") -> None:
        self.name, self.zone, self._world = name, zone, world
        self.member = name
        """The name that its node runs under. A twin has another host's."""
        self.secret, self.previous_secret = b"secret", b""
        self.workers = 1
        """How many its node is started with."""
        self.surplus: tuple[int, ...] = ()
        self.lone_cluster: str | None = None
        """If it has no etcd: for a further worker the first's cluster, and for the first anything."""
        self.clock_offset = 0.0
        self.process: Process | None = None
        self.node: Node | None = None
        self.serving = False
        """Whether it takes requests. A frozen node does, and answers them late."""
        self.requests: dict[asyncio.Future, None] = {}
        self._started: asyncio.Future[None] | None = None
        self.restore(None)

    @property
    def host(self) -> str:
        return node_of(self.name)

    @property
    def running(self) -> bool:
        return self.process is not None

    @property
    def is_blank(self) -> bool:
        """It has yet to learn which cluster it belongs to."""
        return self.disks.data.durable.get(b"ccluster/identity") is None

    def boot(self) -> asyncio.Future[None]:
        """The future is done when the node serves, has died first, or is a twin and has been refused."""
        world = self._world
        world.wires.power_on(self.name)
        self.process = process = Process(world.loop, self.name)
        self._started = started = world.loop.create_future()
        env = Environment(
            now=lambda: _EPOCH_SECONDS + world.loop.now + self.clock_offset,
            random=Random(world.random.getrandbits(64)),
            network=Port(world.wires, process),
            siblings=None if self.lone_cluster is None else Port(world.wires, process),
            slow_hash=lambda secret, salt: hashlib.sha256(secret + salt).digest(),
        )
        profile = NodeProfile(self.member, f"http://{self.host}", self.name, 1, self.zone)
        profile = replace(
            profile, workers=self.workers, surplus=self.surplus, cluster=self.lone_cluster or ""
        )
        parts = (
            profile,
            Config(world.settings),
            self.disks,
            env,
            self.secret,
            EtcdClient(world.etcd, self.name) if self.lone_cluster is None else None,
            self.previous_secret,
        )
        self.node = node = process.context.run(Node, *parts)
        self.app = process.context.run(app_of, node)
        node.js.call = _call_here

        async def start() -> None:
            try:
                await node.start(ADMIN, lambda _: None)
            except StartupError:
                if self.member == self.name:
                    raise
            else:
                self.serving = True
            started.set_result(None)

        process.spawn(start())
        return started

    def crash(self, power_lost: bool = False) -> None:
        process, self.process, self.node, self.serving = self.process, None, None, False
        process.kill()
        self._world.wires.process_died(process, power_lost)
        self.restore(tuple(disk.crash(power_lost) for disk in self.each_disk()))
        for waiting in (self._started, *self.requests):
            if not waiting.done():
                waiting.set_result(None)

    async def shut_down(self) -> None:
        """As on SIGTERM."""
        node, process, self.serving = self.node, self.process, False

        async def stop() -> None:
            node.leave()
            while self.requests:
                await asyncio.sleep(0.01)
            await node.stop()

        await process.spawn(stop())
        self.crash()

    def each_disk(self) -> tuple[MemoryDisk, ...]:
        return self.disks.data, self.disks.attachments, self.disks.indexes

    def backup(self) -> Images:
        """As a file system's snapshot would take it."""
        return tuple(disk.durable.share() for disk in self.each_disk())

    def restore(self, images: Images | None) -> None:
        """With no images, the disks are wiped."""
        world = self._world
        self.disks = Disks(*(MemoryDisk(world.loop, world.random, each) for each in images or (None,) * 3))
