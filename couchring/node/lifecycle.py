"""A node's life in its process: start, serve, stop, and start again after its disk has failed."""

import asyncio
import gc
import logging
import signal
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path

from couchring.auth.service import Login
from couchring.cluster.etcd.client import EtcdApi
from couchring.cluster.membership import REFILLING_NOTE, NodeProfile
from couchring.cluster.messages import State
from couchring.cluster.tables import DATABASES
from couchring.cluster.tls import peer_network
from couchring.config.core import SHUTDOWN_GRACE
from couchring.config.http import TLS_ENABLE, TLS_PORT
from couchring.config.values import Config, Layer
from couchring.errors import DiskDamaged, DiskError, StartupError
from couchring.handoff.readiness import LOSS_ACCEPTED_NOTE, SALVAGED_NOTE
from couchring.http.listener import HttpListener
from couchring.http.tls import server_context
from couchring.node import logs
from couchring.node.node import Node
from couchring.node.routes import app_of
from couchring.runtime.environment import Environment
from couchring.storage import directory, keys
from couchring.storage.disk import LEVELDB_STALLS, LEVELDB_VERSION, Batch, prefix_end

log = logging.getLogger(__name__)

RETRY_SECONDS = 1.0


@dataclass(frozen=True)
class NodeOptions:
    profile: NodeProfile
    port: int
    data: Path
    ini: Path | None
    config: Config
    secret: bytes
    admin: Login | None
    announce: Callable[[Login], None]
    etcd: Callable[[], Awaitable[EtcdApi]] | None


@dataclass(frozen=True)
class Rescue:
    """What the operator asks for at this start, after a disk has failed."""

    salvage: bool = False
    salvage_from: Path | None = None
    accept_loss: bool = False


class Lifecycle:
    def __init__(self, options: NodeOptions) -> None:
        self._options = options
        self._node: Node | None = None
        self._troubles: dict[str, DiskError] = {}
        self._troubled = asyncio.Event()
        self._carried: Batch = {}
        """For the files that are opened next: the operator's word, or what is saved from damaged ones."""
        self._has_served = False

    def rescue(self, rescue: Rescue) -> None:
        """Before `run`."""
        options, notes = self._options, [LOSS_ACCEPTED_NOTE] if rescue.accept_loss else []
        if rescue.salvage or rescue.salvage_from:
            aside = options.data / rescue.salvage_from.name if rescue.salvage_from else self._awaited_files()
            directory.salvage_directory(options.data, aside)
            notes = [REFILLING_NOTE, LOSS_ACCEPTED_NOTE, SALVAGED_NOTE]
        if options.etcd is not None:
            self._carried = {keys.NODE + note.encode(): b"1" for note in notes}

    def _awaited_files(self) -> Path | None:
        """Those last set aside, if the node has not been refilled since."""
        if aside := directory.last_damaged(self._options.data):
            with suppress(DiskDamaged), closing(directory.open_directory(self._options.data)) as disks:
                notes = (disks.data.get(keys.NODE + each.encode()) for each in (REFILLING_NOTE, "name"))
                refilling, named = notes
                return aside if refilling or not named else None
        return None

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
            self._troubles, self._node = {}, None
            self._troubled.clear()
            try:
                await self._serve()
            except DiskError as error:
                self._check_can_go_on(error)
                await asyncio.sleep(RETRY_SECONDS)
            self._mend()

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
                await self._troubled.wait()
                while not await self._can_be_mended(node):
                    await asyncio.sleep(RETRY_SECONDS)
            finally:
                node.leave()
                if node.peers.up():
                    await asyncio.sleep(node.config[SHUTDOWN_GRACE])

    async def _start(self, stack: AsyncExitStack) -> Node:
        options = self._options
        config = Config(options.config.layer(Layer.FILE))
        logs.follow(config, options.profile.name)
        disks = directory.open_directory(options.data, self._on_trouble)
        stack.callback(disks.close)
        if self._carried:
            await disks.data.write(self._carried, sync=True)
            self._carried = {}
        env = Environment(
            network=peer_network(config, options.profile.host if options.etcd else None),
            disk_used=lambda: directory.percent_used(options.data),
        )
        etcd = await options.etcd() if options.etcd else None
        node = self._node = Node(options.profile, config, disks, env, options.secret, etcd)
        stack.push_async_callback(node.stop)
        chttpd = {"port": str(options.port), "bind_address": options.profile.bind}
        node.auth.settings.started_from(
            options.ini, {"chttpd": chttpd, "couchdb": {"database_dir": str(options.data)}}
        )
        app = app_of(node)
        await node.start(options.admin, options.announce)
        ports = [(config[TLS_PORT], server_context(config))] if config[TLS_ENABLE] else []
        for port, tls in [*ports, (options.port, None)]:
            stack.push_async_callback(HttpListener(app, options.profile.bind, port, config, tls).stop)
        return node

    def _on_trouble(self, path: Path, error: DiskError) -> None:
        if type(self._troubles.get(path.name)) not in (type(error), DiskDamaged):
            self._troubles[path.name] = error
            log.error("%s", error.reason)
            self._troubled.set()
        if self._node is not None:
            # Indexes can be built again, so damage to them is no reason to distrust the documents.
            self._node.withdraw(DiskError(error.reason) if path.name == directory.INDEXES else error)

    def _is_damaged(self, *names: str) -> bool:
        return any(isinstance(self._troubles.get(name), DiskDamaged) for name in names)

    async def _can_be_mended(self, node: Node) -> bool:
        if not self._is_damaged(directory.DATA, directory.ATTACHMENTS):
            return await asyncio.to_thread(directory.has_room, self._options.data)
        others = node.peers.addresses
        if not others or any(node.peers.state_of(each) is not State.SERVING for each in others):
            return False
        with suppress(DiskDamaged):
            for count, name in enumerate(node.catalog.names(DATABASES)):
                db = node.catalog.get(DATABASES, name)
                if db and any(
                    len(shard.copies) == 1 and shard.copy_on(node.profile.name) for shard in db.shards
                ):
                    return False
                if count % 500 == 0:
                    await asyncio.sleep(0)
            reader = node.store.disks.data.snapshot()
            kept = (reader.scan(each, prefix_end(each)) for each in (keys.NODE, keys.CATALOG))
            self._carried = {key: value for pairs in kept for key, value in pairs}
            self._carried[keys.NODE + REFILLING_NOTE.encode()] = b"1"
        return True

    def _check_can_go_on(self, error: DiskError) -> None:
        if self._is_damaged(directory.DATA, directory.ATTACHMENTS):
            if self._options.etcd is None:
                raise StartupError(
                    f"{error.reason}. Restore a backup, or keep what is readable with --salvage"
                )
        elif not self._has_served and not self._is_damaged(directory.INDEXES):
            raise StartupError(error.reason)

    def _mend(self) -> None:
        if self._is_damaged(directory.DATA, directory.ATTACHMENTS):
            aside = directory.set_aside(self._options.data)
            log.error("moved the damaged files to %s; this node refills from the other copies", aside)
        elif self._is_damaged(directory.INDEXES):
            directory.drop_indexes(self._options.data)
            log.warning("removed the damaged indexes, which are built again")


def _calm_the_collector() -> None:
    """Requests make many objects and few cycles, so frequent collections find nothing and cost much."""
    gc.unfreeze()
    gc.collect()
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)
