"""A node's way into its cluster, and its record there."""

import asyncio
import hmac
import logging
from dataclasses import dataclass

import httpx
from msgspec.structs import replace

from couchring.cluster.catalog import Catalog
from couchring.cluster.etcd_backend import RETRY_SECONDS, EtcdBackend, new_identity
from couchring.cluster.messages import State
from couchring.cluster.peers import Peers
from couchring.cluster.tables import DATABASES, IDENTITY, MEMBERS, SELF, Member
from couchring.connector import Connector
from couchring.environment import Environment
from couchring.errors import StartupError, Unavailable
from couchring.partition.shardmap import Copy, Shard
from couchring.storage.store import Store
from couchring.tasks import Tasks

log = logging.getLogger(__name__)

REFILLING_NOTE = "refilling"
JOIN_PATH = "/_cluster/join"
JOIN_HEADER = "x-couchring-join"

_FIRST_CONTACT_SECONDS = 2.0
"""How long a node that can run from its own copy of the catalog waits for etcd at start."""


@dataclass(frozen=True)
class Seat:
    """Who a node is, and where others find it."""

    name: str
    url: str
    host: str = ""
    peer_port: int = 0
    zone: str = ""
    bind: str = ""


class Membership:
    def __init__(self, seat: Seat, catalog: Catalog, peers: Peers, store: Store, env: Environment) -> None:
        self._seat, self._catalog, self._peers, self._store, self._env = seat, catalog, peers, store, env
        self._tasks = Tasks()
        catalog.on_change(MEMBERS, lambda *_: self._learn_addresses())

    async def start_alone(self) -> None:
        catalog = self._catalog
        if self._has_used_etcd():
            raise StartupError(
                f"this data directory belongs to cluster member {self._store_name()}: "
                "start the node with its --name, --peer-port and --etcd"
            )
        await catalog.update(IDENTITY, SELF, lambda known: known or new_identity(self._env))
        await self._take_name()
        await self._register()

    async def start_with(self, etcd: EtcdBackend) -> None:
        """Return once the node can serve. One that has been a member before does not need etcd."""
        await self._take_name()
        returning = self._has_used_etcd() and self._catalog.get(MEMBERS, self._seat.name) is not None
        if not returning:
            await self._wait_for(etcd)
        self._peers.cluster = self._catalog.identity.id
        await self._check_welcome()
        await self._note_lost_disk()
        self._peers.set_state(State.REFILLING if self._store.note(REFILLING_NOTE) else State.CATCHING_UP)
        self._learn_addresses()
        tried = set(self._peers.addresses) if returning else set()
        try:
            await self._peers.start((self._seat.bind, self._seat.peer_port))
        except OSError as error:
            raise StartupError(
                f"cannot listen on peer port {self._seat.peer_port}: {error.strerror}"
            ) from None
        await self._catalog.catch_up()
        etcd.before_filling = self._catalog.catch_up
        try:
            async with asyncio.timeout(_FIRST_CONTACT_SECONDS):
                await etcd.connect()
        except (Unavailable, TimeoutError):
            log.warning("etcd does not answer; serving from this node's copy of the catalog")
        etcd.start()
        registering = self._tasks.spawn(self._register_when_possible())
        if not returning:
            await registering
        # A member that joined while this node was away would not tell it of a change before it has a link.
        await asyncio.gather(
            *(self._peers.reach(node) for node in self._peers.addresses if node not in tried)
        )
        await self._catalog.catch_up()

    async def stop(self) -> None:
        await self._tasks.stop()

    async def _wait_for(self, etcd: EtcdBackend) -> None:
        told = False
        while True:
            try:
                await etcd.connect()
                return
            except Unavailable as error:
                if not told:
                    log.warning("waiting for etcd: %s", error.reason)
                told = True
            await asyncio.sleep(RETRY_SECONDS)

    async def _check_welcome(self) -> None:
        """etcd lets anyone write a member's record, so a newcomer asks the members before it does."""
        name, members = self._seat.name, self._catalog.members()
        if name in members and members[name].disk == await self._disk():
            return
        knocks = (self._peers.knock(each.name, (each.host, each.peer_port)) for each in members.values())
        links = await asyncio.gather(*knocks)
        if any(link.greeting and link.greeting.name == name for link in links):
            raise StartupError(f"a member named {name} is running already: choose another --name")
        if any(link.rebuffed for link in links) and not any(link.greeting for link in links):
            raise StartupError("the cluster's members have another COUCHRING_SECRET than this node")

    async def _register_when_possible(self) -> None:
        while True:
            try:
                await self._register()
                return
            except Unavailable:
                await asyncio.sleep(RETRY_SECONDS)

    async def _register(self) -> None:
        seat = self._seat
        ours = Member(seat.name, seat.host, seat.peer_port, seat.url, seat.zone, await self._disk())

        def edit(known: Member | None) -> Member:
            # A removed name joins again only with an empty disk, as a new node.
            if known is None or (known.state == "removed" and known.disk != ours.disk):
                return ours
            return replace(ours, state=known.state)

        await self._catalog.update(MEMBERS, seat.name, edit)

    async def _disk(self) -> str:
        if self._store.note("disk") is None:
            await self._store.set_note("disk", self._env.random.randbytes(8))
        return (self._store.note("disk") or b"").hex()

    async def _note_lost_disk(self) -> None:
        known = self._catalog.members().get(self._seat.name)
        if known is not None and known.disk != await self._disk():
            log.warning("this node has come back with an empty disk, and refills from the other copies")
            await self._store.set_note(REFILLING_NOTE, b"1")

    def _has_used_etcd(self) -> bool:
        identity = self._catalog.mirror.identity
        return identity is not None and identity.generation > 0

    def _store_name(self) -> str:
        return (self._store.note("name") or self._seat.name.encode()).decode()

    async def _take_name(self) -> None:
        """A node alone may change its name, as it does to become the first member of a cluster."""
        old, new, mirror = self._store_name(), self._seat.name, self._catalog.mirror
        if old != new:
            if self._has_used_etcd():
                raise StartupError(f"this data directory belongs to cluster member {old}, not {new}")
            changes = [self._catalog.change(MEMBERS, old, None)]
            for name, db in mirror.records(DATABASES).items():
                shards, shadow, filling = (_moved(each, new) for each in (db.shards, db.shadow, db.filling))
                renamed = replace(db, shards=shards, shadow=shadow, filling=filling)
                changes.append(self._catalog.change(DATABASES, name, renamed))
            mirror.apply([replace(change, epoch=mirror.epoch + 1) for change in changes], mirror.epoch + 1)
        await self._store.set_note("name", new.encode())

    def _learn_addresses(self) -> None:
        members = self._catalog.members().values()
        self._peers.addresses = {each.name: (each.host, each.peer_port) for each in members}
        self._peers.addresses.pop(self._seat.name, None)


def _moved(layout: tuple[Shard, ...], node: str) -> tuple[Shard, ...]:
    return tuple(
        replace(shard, copies=tuple(Copy(copy.id, node) for copy in shard.copies)) for shard in layout
    )


def join_proof(secret: bytes) -> str:
    return hmac.digest(secret, b"join", "sha256").hex()


async def ask_for_etcd(url: str, secret: bytes, known: list[str]) -> list[str]:
    """Learn etcd's URLs from a member. Wait for it, unless they are `known` from an earlier start."""
    told = False
    async with httpx.AsyncClient(
        timeout=_FIRST_CONTACT_SECONDS, transport=Connector(trust_env=False)
    ) as http:
        while True:
            try:
                reply = await http.get(url.rstrip("/") + JOIN_PATH, headers={JOIN_HEADER: join_proof(secret)})
                answer = reply.json()
                if reply.status_code == 200:
                    return [str(each) for each in answer["etcd"]]
                if reply.status_code < 500:
                    raise StartupError(f"cannot join through {_bare(url)}: {answer['reason']}")
            except (ValueError, KeyError, TypeError, httpx.InvalidURL, httpx.UnsupportedProtocol):
                raise StartupError("--join must be the URL of a couchring node") from None
            except httpx.HTTPError:
                pass
            if known:
                return known
            if not told:
                log.warning("waiting for the node at %s", _bare(url))
            told = True
            await asyncio.sleep(RETRY_SECONDS)


def _bare(url: str) -> str:
    return str(httpx.URL(url).copy_with(userinfo=b""))
