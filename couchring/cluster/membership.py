"""A node's way into its cluster, and its record there."""

import asyncio
import dataclasses
import hmac
import logging
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

import httpx
from msgspec.structs import replace

from couchring import __version__
from couchring.cluster import twins
from couchring.cluster.catalog import Catalog, CatalogChanged, CatalogSince
from couchring.cluster.etcd.backend import RETRY_SECONDS, EtcdBackend, new_identity
from couchring.cluster.gate import Gate
from couchring.cluster.keyring import Keyring
from couchring.cluster.messages import PROTOCOL, State
from couchring.cluster.peers import Peers
from couchring.cluster.problems import Problems
from couchring.cluster.releases import Releases
from couchring.cluster.secret import SecretCheck
from couchring.cluster.tables import IDENTITY, MEMBERS, SELF, Member, MemberState
from couchring.cluster.workers.backend import FirstWorkerBackend
from couchring.cluster.workers.renaming import rename_node
from couchring.config.core import SILENCE_SECONDS
from couchring.errors import DiskError, StartupError, Unauthorized, Unavailable
from couchring.partition.workers import node_of, number_of, worker_name
from couchring.runtime.connector import Connector
from couchring.runtime.environment import Environment
from couchring.runtime.tasks import Tasks, within
from couchring.storage.store import Store

log = logging.getLogger(__name__)

REFILLING_NOTE = "refilling"
JOIN_PATH = "/_cluster/join"
JOIN_HEADER = "x-couchring-join"

_FIRST_CONTACT_SECONDS = 2.0
"""How long a node that can run from its own copy of the catalog waits for etcd at start."""
_REVIEW_SECONDS = 0.5


@dataclass(frozen=True)
class NodeProfile:
    """Who a node is, and where others find it."""

    name: str
    url: str
    host: str = ""
    peer_port: int = 0
    zone: str = ""
    bind: str = ""
    new_secret: bool = False
    """The operator says that this node's secret replaces the cluster's."""
    workers: int = 1
    """How many the node is to have. `name` and `peer_port` are those of one of them."""
    surplus: tuple[int, ...] = ()
    """The numbers of further workers, from an earlier start, whose directories are still there."""
    cluster: str = ""
    """For a worker that has no etcd to ask: the id in the first worker's catalog."""

    @property
    def has_siblings(self) -> bool:
        return self.workers > 1 or bool(self.surplus)

    def of_worker(self, number: int) -> "NodeProfile":
        """From that of the first."""
        peer_port = self.peer_port and self.peer_port + number - 1
        return dataclasses.replace(self, name=worker_name(self.name, number), peer_port=peer_port)


class Membership:
    def __init__(
        self,
        profile: NodeProfile,
        env: Environment,
        store: Store,
        peers: Peers,
        catalog: Catalog,
        problems: Problems,
        releases: Releases,
        gate: Gate,
        keyring: Keyring,
    ) -> None:
        self._profile, self._catalog, self._peers, self._gate = profile, catalog, peers, gate
        self._store, self._env = store, env
        self._secret = SecretCheck(keyring, catalog, peers, gate, problems, releases)
        self._twins = twins.Twins(catalog, peers, gate)
        self._releases = releases
        self._vacated: Member | None = None
        """The record at whose address this node has just looked for a twin."""
        self._returning = False
        self._tried: set[str] = set()
        peers.set_claim(replace(peers.claim, host=profile.host, port=profile.peer_port))
        self._tasks = Tasks()
        catalog.on_change(MEMBERS, lambda *_: self._learn_addresses())

    async def start_alone(self, load_settings: Callable[[], Awaitable[None]]) -> None:
        catalog = self._catalog
        if self._has_used_etcd():
            raise StartupError(
                f"this data directory belongs to cluster member {self._store_name()}: "
                "start the node with its --name, --peer-port and --etcd"
            )
        if isinstance(catalog.backend, FirstWorkerBackend):
            catalog.backend.recover()
        if self._peers.is_first:
            await catalog.update(IDENTITY, SELF, lambda known: known or new_identity(self._env))
        await self._take_name()
        if self._profile.has_siblings:
            await self._meet_siblings()
        await load_settings()
        self._peers.answer_all()
        await self._register_alone()
        # Two that start together may each have found the other not listening yet.
        await asyncio.gather(*map(self._peers.reach, self._peers.addresses))
        await catalog.catch_up()

    async def _register_alone(self) -> None:
        """A further worker tries again, since its link to the first is replaced if the two dial at once."""
        ours = await self._own_record()
        while True:
            try:
                await self._catalog.update(
                    MEMBERS, ours.name, lambda known: replace(ours, state=self._state(known, ours))
                )
                return
            except Unavailable as error:
                if self._peers.is_first or isinstance(error, DiskError):
                    raise
                await within(RETRY_SECONDS, self._peers.changed.next())

    async def _meet_siblings(self) -> None:
        """With no etcd, a worker starts only once it has the first worker's catalog."""
        peers, catalog = self._peers, self._catalog
        peers.cluster = catalog.identity.id if peers.is_first else self._profile.cluster
        if catalog.mirror.identity and catalog.identity.id != peers.cluster:
            raise StartupError(f"the directory of worker {number_of(peers.name)} belongs to another node")
        self._learn_addresses()
        peers.set_state(State.CATCHING_UP)
        peers.answer_only(CatalogSince, CatalogChanged)
        await peers.start(None)
        await catalog.catch_up()
        while not peers.is_up(peers.node) or catalog.is_behind():
            await within(RETRY_SECONDS, peers.changed.next())
            await catalog.catch_up()
        await self._note_lost_disk()
        if self._store.note(REFILLING_NOTE):
            peers.set_state(State.REFILLING)

    async def start_with(self, etcd: EtcdBackend, load_settings: Callable[[], Awaitable[None]]) -> None:
        """Meet the cluster; `enter` comes next. A node that has been a member before does not need etcd."""
        await self._take_name()
        self._returning = self._has_used_etcd() and self._record() is not None
        if not self._returning:
            await self._wait_for(etcd)
        self._peers.cluster = self._catalog.identity.id
        self._secret.prepare(self._profile.new_secret)
        await load_settings()
        self._learn_addresses()
        await self._look_for_twin()
        await self._note_lost_disk()
        self._peers.set_state(State.REFILLING if self._store.note(REFILLING_NOTE) else State.CATCHING_UP)
        # The settings may have changed while this node was away, so the catalog comes before all else.
        self._peers.answer_only(CatalogSince, CatalogChanged)
        self._tried = set(self._peers.addresses) if self._returning else set()
        try:
            await self._peers.start((self._profile.bind, self._profile.peer_port))
        except OSError as error:
            raise StartupError(
                f"cannot listen on peer port {self._profile.peer_port}: {error.strerror}"
            ) from None
        await self._catalog.catch_up()
        if self._is_at_home(await self._own_record()) and not self._secret.is_wrong(starting=True):
            self._peers.answer_all()
        etcd.before_filling = self._catalog.catch_up
        try:
            async with asyncio.timeout(_FIRST_CONTACT_SECONDS):
                await etcd.connect()
        except (Unavailable, TimeoutError):
            log.warning("etcd does not answer; serving from this node's copy of the catalog")
        etcd.start()

    async def is_kept_out(self) -> bool:
        """Whether this is a member with the wrong secret, for which `enter` may never return."""
        return not await self._is_newcomer() and self._secret.keeps_out()

    async def enter(self) -> None:
        """Return once the node is a member in good standing."""
        if await self._is_newcomer():
            await self._secret.check_newcomer()
        while await self.is_kept_out():
            await asyncio.sleep(RETRY_SECONDS)
        self._peers.answer_all()
        await self._register_at_start()
        # A member that joined while this node was away would not tell it of a change before it has a link.
        await asyncio.gather(
            *(self._peers.reach(node) for node in self._peers.addresses if node not in self._tried)
        )
        await self._catalog.catch_up()
        self._twins.watch()
        self._tasks.every(_REVIEW_SECONDS, self._secret.review)
        self._tasks.every(_REVIEW_SECONDS, self._keep_registered)
        self._tasks.every(_REVIEW_SECONDS, self._releases.correct_records)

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

    async def _look_for_twin(self) -> None:
        ours, known = await self._own_record(), self._record()
        if known is not None and not _is_given_up(known, ours):
            await self._twins.rule_out(known)
            if self._twins.is_here(known):
                self._claim(known.moves)
            else:
                # Of two that start together, the one at the member's own address is to keep the name.
                await asyncio.sleep(SILENCE_SECONDS)
                await self._twins.rule_out(known)
        self._vacated = known

    async def _register_at_start(self) -> None:
        """A node that has been a member leaves it for later, if etcd does not answer."""
        while True:
            try:
                if await self._register(_FIRST_CONTACT_SECONDS if self._returning else None):
                    return
            except (Unavailable, TimeoutError):
                if self._returning:
                    return
                await asyncio.sleep(RETRY_SECONDS)

    async def _keep_registered(self) -> None:
        """The record may also go back to an earlier one, when etcd is refilled."""
        try:
            if not self._gate.shut_for_good.is_set():
                await self._register()
        except StartupError as error:
            self._gate.shut(twins.KIND, f"This node serves nothing: {error.reason}.", for_good=True)

    async def _register(self, seconds: float | None = None) -> bool:
        """One attempt, which waits so long for etcd."""
        ours, newcomer = await self._own_record(), await self._is_newcomer()
        if newcomer:
            await self._secret.check_newcomer()
        known, moves = self._record(), self._peers.claim.moves
        if known is None:
            ours = replace(ours, moves=max(moves, 0))
        elif self._is_at_home(ours):
            ours = replace(ours, moves=max(moves, known.moves))
            self._claim(ours.moves)
        else:
            ours = replace(ours, moves=max(moves, known.moves + 1))
        ours = replace(ours, state=self._state(known, ours))
        if ours == known:
            return True
        changes = [self._catalog.change(MEMBERS, ours.name, ours)]
        if newcomer:
            changes += self._secret.condition()
        vacated, self._vacated = self._vacated, None
        if known and known != vacated and not (self._twins.is_here(known) or _is_given_up(known, ours)):
            await self._twins.rule_out(known)
        async with asyncio.timeout(seconds):
            if not await self._catalog.commit(changes):
                return False
        self._claim(ours.moves)
        return True

    def _state(self, known: Member | None, ours: Member) -> MemberState:
        """A further worker is in the state of its node, unless it is on its way out."""
        state = ours.state if known is None or _is_given_up(known, ours) else known.state
        first = self._catalog.get(MEMBERS, self._peers.node)
        if self._peers.is_first or first is None or state == "removed":
            return state
        return "draining" if ours.is_surplus and first.state == "active" else first.state

    def _claim(self, moves: int) -> None:
        self._peers.set_claim(replace(self._peers.claim, moves=moves))

    def _record(self) -> Member | None:
        return self._catalog.get(MEMBERS, self._profile.name)

    async def _own_record(self) -> Member:
        profile = self._profile
        ours = Member(
            profile.name, profile.host, profile.peer_port, profile.url, profile.zone, await self._disk()
        )
        return replace(ours, protocol=PROTOCOL, release=__version__, workers=profile.workers)

    def _is_at_home(self, ours: Member) -> bool:
        known = self._record()
        return known is not None and known.disk == ours.disk and self._twins.is_here(known)

    async def _is_newcomer(self) -> bool:
        disk, known = await self._disk(), self._record()
        return known is None or known.disk != disk

    async def _disk(self) -> str:
        if self._store.note("disk") is None:
            await self._store.set_note("disk", self._env.random.randbytes(8))
        return (self._store.note("disk") or b"").hex()

    async def _note_lost_disk(self) -> None:
        known = self._catalog.members().get(self._profile.name)
        if known is not None and known.disk != await self._disk():
            log.warning("this node has come back with an empty disk, and refills from the other copies")
            await self._store.set_note(REFILLING_NOTE, b"1")

    def _has_used_etcd(self) -> bool:
        identity = self._catalog.mirror.identity
        return identity is not None and identity.generation > 0

    def _store_name(self) -> str:
        return (self._store.note("name") or self._profile.name.encode()).decode()

    async def _take_name(self) -> None:
        """A node alone may change its name, as it does to become the first member of a cluster."""
        old, new = self._store_name(), self._profile.name
        if old != new:
            if self._has_used_etcd():
                raise StartupError(f"this data directory belongs to cluster member {old}, not {new}")
            if number_of(old) != number_of(new):
                raise StartupError(f"this is the directory of worker {number_of(old)} of node {node_of(old)}")
            if self._peers.is_first:
                rename_node(self._catalog, old, new)
        await self._store.set_note("name", new.encode())

    def _learn_addresses(self) -> None:
        members = self._catalog.members().values()
        self._peers.addresses = {each.name: (each.host, each.peer_port) for each in members}
        if self._profile.cluster:
            self._peers.addresses.setdefault(self._peers.node, ("", 0))
        self._peers.addresses.pop(self._profile.name, None)


def _is_given_up(known: Member, ours: Member) -> bool:
    """A removed name joins again only with an empty disk, as a new node."""
    return known.state == "removed" and known.disk != ours.disk


def join_proof(secret: bytes) -> str:
    return hmac.digest(secret, b"join", "sha256").hex()


async def ask_for_etcd(url: str, secrets: list[bytes], known: list[str]) -> list[str]:
    """Learn etcd's URLs from a member. Wait for it, unless they are `known` from an earlier start."""
    told = False
    async with httpx.AsyncClient(
        timeout=_FIRST_CONTACT_SECONDS, transport=Connector(trust_env=False)
    ) as http:
        while True:
            try:
                for secret in secrets:
                    proof = {JOIN_HEADER: join_proof(secret)}
                    reply = await http.get(url.rstrip("/") + JOIN_PATH, headers=proof)
                    if reply.status_code != Unauthorized.status:
                        break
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
