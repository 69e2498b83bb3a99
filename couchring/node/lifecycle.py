"""A node's life in its process: start, serve, stop, and start again after its disk has failed."""

import asyncio
import gc
import logging
import signal
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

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
from couchring.runtime.environment import Environment
from couchring.storage import directory
from couchring.storage.disk import LEVELDB_STALLS, LEVELDB_VERSION

log = logging.getLogger(__name__)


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


class Lifecycle:
    def __init__(self, options: NodeOptions) -> None:
        self._options = options
        self.recovery = DiskRecovery(options.data, clustered=options.etcd is not None)
        self._has_served = False

    async def run(self) -> None:
        """Until SIGINT or SIGTERM."""
        living = asyncio.create_task(self._live())
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(
                number, lambda: living.cancelling() or living.cancel()
            )
        with suppress(asyncio.CancelledError):
            await living

    async def _live(self) -> None:
        while True:
            self.recovery.begin()
            try:
                await self._serve()
            except DiskError as error:
                self.recovery.check_can_go_on(error, self._has_served)
                await asyncio.sleep(RETRY_SECONDS)
            self.recovery.mend()

    async def _serve(self) -> None:
        """Return when the disk has failed and the time has come to open it again."""
        async with AsyncExitStack() as stack:
            node = await self._start(stack)
            if LEVELDB_STALLS and not self._has_served:
                log.info(
                    "LevelDB %s delays requests while it compacts; in production build plyvel against 1.23 "
                    "or later, as docs/operations.md shows",
                    LEVELDB_VERSION,
                )
            log.info("node %s is serving on %s", self._options.profile.name, self._options.profile.url)
            self._has_served = True
            _calm_the_collector()
            try:
                await self.recovery.wait_until_mendable(node)
            finally:
                node.leave()
                if node.peers.up():
                    await asyncio.sleep(node.config[SHUTDOWN_GRACE])

    async def _start(self, stack: AsyncExitStack) -> Node:
        options = self._options
        config = Config(options.config.layer(Layer.FILE))
        logs.follow(config, options.profile.name)
        disks = directory.open_directory(options.data, self.recovery.on_trouble)
        stack.callback(disks.close)
        await self.recovery.carry_into(disks)
        env = Environment(
            network=peer_network(config, options.profile.host if options.etcd else None),
            disk_used=lambda: directory.percent_used(options.data),
        )
        etcd = await options.etcd() if options.etcd else None
        node = Node(options.profile, config, disks, env, options.secret, etcd, options.previous_secret)
        self.recovery.watch(node)
        stack.push_async_callback(node.stop)
        chttpd = {"port": str(options.port), "bind_address": options.profile.bind}
        node.auth.settings.started_from(
            options.ini, {"chttpd": chttpd, "couchdb": {"database_dir": str(options.data)}}
        )
        app = app_of(node)
        await node.start(options.admin, options.announce)
        ports = [(config[TLS_PORT], server_context(config))] if config[TLS_ENABLE] else []
        for port, tls in [*ports, (options.port, None)]:
            listener = HttpListener(app, options.profile.bind, port, config, node.capacity, tls)
            stack.push_async_callback(listener.stop)
        return node


def _calm_the_collector() -> None:
    """Requests make many objects and few cycles, so frequent collections find nothing and cost much."""
    gc.unfreeze()
    gc.collect()
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)
