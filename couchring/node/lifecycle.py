"""A node's life in its process: start, serve, stop, and start again after its disk has failed."""

import asyncio
import gc
import logging
import signal
import sys
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from ssl import SSLContext

from couchring.auth.service import Login
from couchring.cluster.etcd.client import EtcdApi
from couchring.cluster.membership import NodeProfile
from couchring.cluster.tls import peer_network
from couchring.config.core import SHUTDOWN_GRACE
from couchring.config.http import TLS_ENABLE, TLS_PORT
from couchring.config.values import Config, Layer
from couchring.errors import DiskError
from couchring.http.listener import HttpListener
from couchring.http.tls import server_context
from couchring.node import logs
from couchring.node.node import Node
from couchring.node.recovery import RETRY_SECONDS, DiskRecovery
from couchring.node.routes import app_of
from couchring.node.workers.channel import Emptied, MayGrow, Ready, SupervisorChannel
from couchring.partition.workers import node_of, number_of
from couchring.runtime.cores import usable_cores
from couchring.runtime.environment import Environment, UnixNetwork
from couchring.runtime.tasks import Tasks
from couchring.storage import directory, worker_directories
from couchring.storage.disk import LEVELDB_STALLS, LEVELDB_VERSION

log = logging.getLogger(__name__)

_KNOWS_WORKERS = 2
"""The protocol from which a node keeps the copies of a shard off the workers of one other node."""
_SWITCH_SECONDS = 0.0005
_MANY_CORES = 4


@dataclass(frozen=True)
class NodeOptions:
    profile: NodeProfile
    port: int
    data: Path
    ini: Path | None
    config: Config
    secret: bytes
    previous_secret: bytes
    admin: Login | None
    announce: Callable[[Login], None]
    etcd: Callable[[], Awaitable[EtcdApi]] | None
    sibling_secret: bytes = b""


class Lifecycle:
    def __init__(self, options: NodeOptions, channel: SupervisorChannel | None = None) -> None:
        """`channel` leads to the supervisor, if the node has several workers."""
        self._options, self._channel = options, channel
        self._number = number_of(options.profile.name)
        self._data = worker_directories.path_of(options.data, self._number)
        self._follow_logs(options.config)
        self.recovery = DiskRecovery(self._data, clustered=options.etcd is not None)
        self._has_served = False

    async def run(self) -> None:
        """Until SIGINT or SIGTERM."""
        living = asyncio.create_task(self._live())
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(
                number, lambda: living.cancelling() or living.cancel()
            )
        listening = Tasks()
        if self._channel is not None:
            listening.spawn(self._channel.run())
        try:
            with suppress(asyncio.CancelledError):
                await living
        finally:
            await listening.stop()

    async def _live(self) -> None:
        while True:
            self.recovery.begin()
            try:
                await self._serve()
            except DiskError as error:
                self.recovery.check_can_go_on(error, self._has_served)
                await asyncio.sleep(RETRY_SECONDS)
            self.recovery.mend()
            # The parts of the node that has just stopped were frozen while it served.
            gc.unfreeze()

    async def _serve(self) -> None:
        """Return when the disk has failed and the time has come to open it again."""
        async with AsyncExitStack() as stack:
            node = await self._start(stack)
            if self._number == 1 and not self._has_served:
                _give_advice(self._options.profile.workers)
            if self._channel is None:
                log.info("node %s is serving on %s", self._options.profile.name, self._options.profile.url)
            self._has_served = True
            _calm_the_collector()
            _let_threads_in()
            try:
                await self.recovery.wait_until_mendable(node)
            finally:
                node.leave()
                if len(node.peers.up()) > len(node.peers.siblings()):
                    await asyncio.sleep(node.config[SHUTDOWN_GRACE])

    async def _start(self, stack: AsyncExitStack) -> Node:
        options = self._options
        config = Config(options.config.layer(Layer.FILE), options.profile.workers)
        self._follow_logs(config)
        disks = directory.open_directory(self._data, self.recovery.on_trouble, options.profile.workers)
        stack.callback(disks.close)
        await self.recovery.carry_into(disks)
        env = Environment(
            network=peer_network(config, options.profile.host if options.etcd else None),
            siblings=UnixNetwork(self._channel.sockets) if self._channel else None,
            disk_used=lambda: directory.percent_used(self._data),
        )
        etcd = await options.etcd() if options.etcd else None
        node = Node(
            options.profile,
            config,
            disks,
            env,
            options.secret,
            etcd,
            options.previous_secret,
            options.sibling_secret,
        )
        self.recovery.watch(node)
        stack.push_async_callback(node.stop)
        chttpd = {"port": str(options.port), "bind_address": options.profile.bind}
        node.auth.settings.started_from(
            options.ini, {"chttpd": chttpd, "couchdb": {"database_dir": str(options.data)}}
        )
        app = app_of(node)
        await node.start(options.admin, options.announce)
        ports: list[tuple[int, SSLContext | None]] = [(options.port, None)]
        if config[TLS_ENABLE]:
            ports.append((config[TLS_PORT], server_context(config)))
        if self._channel is not None:
            stack.push_async_callback(self._channel.wait_for_siblings)
            stack.push_async_callback(node.batches.drain)
        listeners = []
        for port, tls in ports:
            own_port = port if self._channel is None else None
            listeners.append(HttpListener(app, options.profile.bind, own_port, config, node.capacity, tls))
            stack.push_async_callback(listeners[-1].stop)
        if self._channel is not None:
            self._report(stack, node, self._channel, listeners, [port for port, _ in ports])
        return node

    def _report(
        self,
        stack: AsyncExitStack,
        node: Node,
        channel: SupervisorChannel,
        listeners: list[HttpListener],
        ports: list[int],
    ) -> None:
        """Keep the supervisor informed for as long as this worker serves."""

        def grow_if_fit() -> bool:
            older = node.releases.older_than(_KNOWS_WORKERS) if node.profile.workers > 1 else []
            names = ", ".join(older)
            message = f"New workers have to wait until every node is upgraded. Upgrade or remove: {names}."
            node.problems.replace("workers_wait", {"": message} if older else {})
            if fit := not older and not node.gate.refusal and node.catalog.health()["healthy"]:
                node.store.disks.shut_out_first_release()
                channel.tell(MayGrow())
            return fit

        async def grow_later() -> None:
            while not grow_if_fit():
                await asyncio.sleep(RETRY_SECONDS)

        async def leave_when_emptied() -> None:
            await node.surplus.emptied.wait()
            channel.tell(Emptied())

        tasks = Tasks()
        stack.push_async_callback(tasks.stop)
        stack.callback(channel.close)
        if self._number > 1:
            tasks.spawn(leave_when_emptied())
        elif not grow_if_fit():
            tasks.spawn(grow_later())
        # One that is on its way out takes no connections, so that it can end at any moment.
        wanted = ports if self._number <= node.profile.workers else []
        channel.open(listeners, Ready(wanted, node.catalog.identity.id))

    def _follow_logs(self, config: Config) -> None:
        logs.follow(config, node_of(self._options.profile.name), self._number if self._channel else None)


def _give_advice(workers: int) -> None:
    if LEVELDB_STALLS:
        log.info(
            "LevelDB %s delays requests while it compacts; in production build plyvel against 1.23 "
            "or later, as docs/operations.md shows",
            LEVELDB_VERSION,
        )
    if workers == 1 and (cores := usable_cores()) >= _MANY_CORES:
        log.info("this node serves requests on one of %d cores; with --workers auto it uses them all", cores)


def _let_threads_in() -> None:
    """A thread insists on the GIL only after the loop has kept it for the whole switch interval.

    A busy loop lets go between its turns, too briefly for a thread to wake. So if the interval is longer than
    a turn or a slice, the thread that syncs a write may wait for hundreds of them.
    """
    sys.setswitchinterval(_SWITCH_SECONDS)


def _calm_the_collector() -> None:
    """Requests make many objects and few cycles, so frequent collections find nothing and cost much."""
    gc.collect()
    gc.freeze()
    # A collection of the middle generation walks all that has outlived the young ones since the last, and
    # cannot be paused. So it comes soon, and only a collection of everything is rare.
    gc.set_threshold(50_000, 1, 150)
    # The loop lists every asynchronous generator, only to close it at the end, and a query has many.
    # Every task is stopped before then, and the loop still closes a generator that is dropped unfinished.
    sys.set_asyncgen_hooks(firstiter=None)
