"""The other nodes: which of them are up, and calling them.

Two nodes share one link, and a peer is up exactly while that link is. So the two always agree, and a call
needs no timeout of its own: it fails when the link does.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterable, Sequence
from functools import partial
from inspect import isawaitable
from operator import attrgetter
from typing import Any, TypeVar

from msgspec import Raw, msgpack

from couchring import __version__
from couchring.cluster.link import NONCE_BYTES, UNREGISTERED, Claim, Hello, Link
from couchring.cluster.messages import PROTOCOL, Call, R, State
from couchring.config.core import HEARTBEAT_SECONDS, MAX_UNANSWERED_BYTES, SILENCE_SECONDS
from couchring.errors import CouchError, PeerDown, Unavailable
from couchring.partition.workers import node_of, number_of, workers_of
from couchring.runtime.environment import Environment, Listener
from couchring.runtime.tasks import Signal, Tasks, report, within
from couchring.runtime.work import Capacity

log = logging.getLogger(__name__)

C = TypeVar("C", bound=Call[Any])
Address = tuple[str, int]

_PAUSE_SECONDS = SILENCE_SECONDS - 2 * HEARTBEAT_SECONDS
"""After standing still for this long, a node must assume that its peers have given it up."""


class Ping(Call[None]):
    wire_name = "Ping"


class Peers:
    def __init__(
        self,
        name: str,
        secrets: Callable[[], Sequence[bytes]],
        run: bytes,
        env: Environment,
        epoch: Callable[[], int],
        capacity: Capacity,
    ) -> None:
        self.name, self.capacity = name, capacity
        self.node = node_of(name)
        """What users call the node that this process is a worker of."""
        self.is_first = name == self.node
        self.cluster = ""
        self.addresses: dict[str, Address] = {}
        """Of every other member."""
        self.claim = Claim(UNREGISTERED, run, "", 0)
        self.rebuffed_by: set[str] = set()
        """The nodes that had another secret when they were last tried."""
        self.state = State.SERVING
        self.view = 0
        """Goes up whenever a node, this one included, changes state."""
        self.greetings: dict[str, Hello] = {}
        """The latest of each node that has been up."""
        self.changed = Signal()
        self._loop = asyncio.get_running_loop()
        self._secrets, self._env, self._epoch = secrets, env, epoch
        self._only: set[str] | None = None
        self._rival_listeners: list[Callable[[Claim], None]] = []
        self._links: dict[str, Link] = {}
        self._states: dict[str, State] = {}
        self._bulk: dict[str, Link] = {}
        self._dialling: dict[str, Link] = {}
        self._open: dict[Link, None] = {}
        self._handlers: dict[str, tuple[Callable[[Raw], Any], Callable[[Any, str], Any]]] = {}
        self._view_listeners: list[Callable[[], None]] = []
        self._epoch_listeners: list[Callable[[], None]] = []
        self._link_listeners: list[Callable[[str], None]] = []
        self._listeners: list[Listener] = []
        self._last_tick = float("inf")
        self._reconfirming: asyncio.Task[None] | None = None
        self._tasks = Tasks()
        self.serve(Ping, lambda _message, _sender: None)

    async def start(self, address: Address | None) -> None:
        """Listen, and return once every member has been tried. A node that is alone has no address."""
        accept = partial(self._new_link, dialled=False)
        if address is not None:
            self._listeners.append(await self._env.network.listen(*address, accept))
        if self._env.siblings is not None:
            self._listeners.append(await self._env.siblings.listen(self.name, 0, accept))
        self._last_tick = self._loop.time()
        self._tasks.spawn(self._beat())
        await asyncio.gather(*map(self.reach, self.addresses))

    async def stop(self) -> None:
        for listener in self._listeners:
            listener.close()
        self.addresses = {}
        for link in list(self._open):
            link.close()
        await self._tasks.stop()

    # Calls

    def serve(self, kind: type[C], handler: Callable[[C, str], Any]) -> None:
        """The handler gets the call and the sender's name, and returns the reply or an awaitable of it."""
        assert kind.wire_name not in self._handlers, f"two calls are named {kind.wire_name}"
        self._handlers[kind.wire_name] = msgpack.Decoder(kind).decode, handler

    def answer_only(self, *kinds: type[Call[Any]]) -> None:
        """Before `start`. Calls of other kinds wait for `answer_all`."""
        self._only = {Ping.__name__, *(kind.wire_name for kind in kinds)}

    def answer_all(self) -> None:
        self._only = None
        for link in list(self._open):
            link.release()

    def call(self, node: str, message: Call[R]) -> Awaitable[R]:
        """Fails with PeerDown, or with what the handler raised. A call to this node is not copied."""
        return self._call_self(message) if node == self.name else self.send(node, message)

    def send(self, node: str, message: Call[R]) -> asyncio.Future[R]:
        """Like `call`, but under way at once, in order, whether or not anyone awaits it."""
        if link := self._links.get(node):
            return link.call(message)
        if node == self.name:
            return self.run(self._call_self(message))
        down: asyncio.Future[R] = self._loop.create_future()
        down.set_exception(PeerDown(f"Node {node} is down."))
        return down

    async def call_bulk(self, node: str, message: Call[R]) -> R:
        """For a large call that is safe to send twice: on a second connection, where it delays no other."""
        if node not in self._links or node not in self.addresses:
            return await self.call(node, message)
        link = self._bulk.get(node)
        if link is None:
            link = self._bulk[node] = self._dial(node, self.addresses[node], bulk=True)
        await link.settled.wait()
        try:
            return await link.call(message)
        except PeerDown:
            # The first connection alone says whether the node is down.
            return await self.call(node, message)

    async def tell(self, nodes: Iterable[str], message: Call[R]) -> dict[str, R]:
        """Call the nodes together. Those that are down, or go down, are left out of the answer."""
        calls = {node: self.send(node, message) for node in nodes}
        answers = await asyncio.gather(*calls.values(), return_exceptions=True)
        for answer in answers:
            if isinstance(answer, BaseException) and not isinstance(answer, Unavailable):
                raise answer
        return {node: call.result() for node, call in calls.items() if not call.exception()}

    async def broadcast(self, message: Call[R]) -> dict[str, R]:
        """`tell` this node and every other that is up."""
        return await self.tell([self.name, *self._links], message)

    async def tell_node(self, message: Call[R]) -> dict[str, R]:
        """`tell` this worker and its siblings."""
        return await self.tell([self.name, *self.siblings()], message)

    def notify(self, node: str, message: Call[Any]) -> None:
        """Send, and want no answer."""
        self.send(node, message).add_done_callback(discard)

    async def room(self) -> None:
        """Wait while some peer has too much sent to it that it has not answered."""
        for link in list(self._links.values()):
            while link.unanswered_bytes > MAX_UNANSWERED_BYTES and not link.closed:
                await asyncio.sleep(0.005)

    # Liveness

    def state_of(self, node: str) -> State:
        if link := self._links.get(node):
            return link.state
        return self.state if node == self.name else State.DOWN

    def is_up(self, node: str) -> bool:
        return node in self._links or node == self.name

    def caller(self, node: str) -> Callable[[], bool]:
        """Take this as a call comes in. It says later whether the sender may still wait for the answer."""
        link = self._links.get(node)
        return lambda: node == self.name or (link is not None and not link.closed)

    def up(self) -> list[str]:
        """The other nodes that are up."""
        return list(self._links)

    def siblings(self) -> list[str]:
        """The other workers of this node that are up."""
        return workers_of(self.node, self._links)

    def epoch_of(self, node: str) -> int:
        link = self._links.get(node)
        return link.epoch if link else 0

    def latest_epoch(self) -> int:
        """That any peer which is up has shown."""
        return max(map(attrgetter("epoch"), self._links.values()), default=0)

    def states(self) -> dict[str, State]:
        """Of this node and of every other that is up."""
        return {node: link.state for node, link in self._links.items()} | {self.name: self.state}

    def set_state(self, state: State) -> None:
        if state != self.state:
            self.state = state
            for link in self._links.values():
                link.flush()
            self._new_view()

    def set_claim(self, claim: Claim) -> None:
        if claim != self.claim:
            self.claim = claim
            for link in self._links.values():
                link.flush(self.hello(link))

    def doubt(self) -> Awaitable[None] | None:
        """After this process has stood still, something to await before trusting its view of the cluster."""
        if self._loop.time() - self._last_tick > _PAUSE_SECONDS:
            self._last_tick = self._loop.time()
            for link in self._open:
                link.last_heard = self._last_tick
            self._new_view()
            self._reconfirming = self._tasks.spawn(self._reconfirm())
        if self._reconfirming is None or self._reconfirming.done():
            return None
        return asyncio.shield(self._reconfirming)

    def on_view(self, listener: Callable[[], None]) -> None:
        self._view_listeners.append(listener)

    def on_link(self, listener: Callable[[str], None]) -> None:
        """The listener gets the name of a peer whose link has just been made, or made anew."""
        self._link_listeners.append(listener)

    def on_epoch(self, listener: Callable[[], None]) -> None:
        """The listener is called when a peer shows a later epoch than this node's."""
        self._epoch_listeners.append(listener)

    def on_rival(self, listener: Callable[[Claim], None]) -> None:
        """The listener gets the claim of a process that a peer knows under this node's name."""
        self._rival_listeners.append(listener)

    async def reach(self, node: str) -> None:
        """Try once to link to the node, unless that is done or under way."""
        if node not in self._links and node in self.addresses:
            if node not in self._dialling:
                self._dialling[node] = self._dial(node, self.addresses[node], bulk=False)
            await self._dialling[node].settled.wait()

    async def knock(self, node: str, address: Address) -> Link:
        """Shake hands with whoever is there, and hang up. The link tells how it went."""
        link = self._dial(node, address, bulk=True)
        await link.settled.wait()
        link.close()
        return link

    async def _reconfirm(self) -> None:
        await self.tell(self.up(), Ping())
        await asyncio.gather(*map(self.reach, self.addresses))

    async def _beat(self) -> None:
        ticks = 0
        while True:
            await asyncio.sleep(HEARTBEAT_SECONDS)
            self.doubt()
            self._last_tick = now = self._loop.time()
            ticks += 1
            for link in list(self._open):
                link.beat(now)
            for node in self.addresses:
                # Mostly the lower name calls, so that two links seldom cross.
                if node not in self._links and (self.name < node or ticks % 5 == 0):
                    self._tasks.spawn(self.reach(node))

    def _dial(self, node: str, address: Address, bulk: bool) -> Link:
        link = self._new_link(dialled=True, bulk=bulk)
        link.peer, network = node, self._env.network
        if self._env.siblings is not None and node != self.name and node_of(node) == self.node:
            network, address = self._env.siblings, (node, 0)

        async def connect() -> None:
            try:
                async with asyncio.timeout(SILENCE_SECONDS):
                    await network.connect(*address, link)
            except OSError:
                link.close()
            if not await within(SILENCE_SECONDS, link.settled):
                link.time_out()

        self._tasks.spawn(connect())
        return link

    def _new_link(self, dialled: bool, bulk: bool = False) -> Link:
        link = Link(self, self._secrets(), self._env.random.randbytes(NONCE_BYTES), dialled, bulk)
        link.held = None if self._only is None else []
        self._open[link] = None
        return link

    def _suspect(self, node: str) -> None:
        """One of its workers is gone. If the machine is, quiet links would be slow to show it."""
        for worker in workers_of(node, self._links) if self.addresses else ():
            if self._links[worker].is_quiet and not self._links[worker].unanswered_bytes:
                self.notify(worker, Ping())

    def _log_change(self, peer: str, how: str) -> None:
        """Only a node's first worker says it, so that the log has it once."""
        level = logging.INFO if self.is_first and node_of(peer) != self.node else logging.DEBUG
        log.log(level, "node %s is %s", peer, how)

    def _new_view(self) -> None:
        self.view += 1
        self.changed.fire()
        for listener in self._view_listeners:
            listener()

    async def _call_self(self, message: Call[R]) -> R:
        result = self._handlers[message.wire_name][1](message, self.name)
        reply: R = await result if isawaitable(result) else result
        return reply

    # What a link asks of its owner

    def standing(self) -> tuple[int, State]:
        return self._epoch(), self.state

    def hello(self, link: Link) -> Hello:
        known = self._links.get(link.peer)
        yours = self._claim_of(known) if known else None
        return Hello(
            self.name, self.cluster, self.claim.run, link.bulk, self.claim, yours, PROTOCOL, __version__
        )

    def holds(self, call: str) -> bool:
        return self._only is not None and call not in self._only

    def _claim_of(self, link: Link) -> Claim:
        """An earlier release makes no claim, and is taken to be where its record says."""
        assert link.greeting is not None
        return link.greeting.claim or Claim(0, link.greeting.run, *self.addresses.get(link.peer, ("", 0)))

    def admit(self, link: Link) -> bool:
        assert link.greeting is not None
        _forget(self._dialling, link)
        if link.greeting.cluster != self.cluster or link.peer == self.name:
            log.warning("refused node %s: it has this node's name, or is of another cluster", link.peer)
            return False
        link.is_quiet = number_of(link.peer) != number_of(self.name)
        if link.bulk:
            return True
        self.rebuffed_by.discard(link.peer)
        if rival := link.greeting.yours:
            for warn in self._rival_listeners:
                warn(rival)
        old = self._links.get(link.peer)
        if old is not None and old.greeting is not None and old.greeting.run == link.greeting.run:
            # When two links cross, both ends keep the one that the lower name dialled.
            preferred = self.name < link.peer
            if old.dialled == preferred and link.dialled != preferred:
                return False
        elif old is not None and self._claim_of(old).outranks(self._claim_of(link)):
            return False
        self._links[link.peer] = link
        if old is not None:
            old.close()
        self.greetings[link.peer] = link.greeting
        self._log_change(link.peer, "up")
        for listener in self._link_listeners:
            listener(link.peer)
        self._new_view()
        self.heard(link)
        return True

    def heard(self, link: Link) -> None:
        main = self._links.get(link.peer)
        if main is None:
            return
        main.epoch = max(main.epoch, link.epoch)
        if link is main and self._states.get(link.peer) != link.state:
            self._states[link.peer] = link.state
            self._new_view()
        if link.epoch > self._epoch():
            for listener in self._epoch_listeners:
                listener()

    def lost(self, link: Link) -> None:
        del self._open[link]
        if link.dialled and link.rebuffed:
            self.rebuffed_by.add(link.peer)
        elif link.dialled:
            self.rebuffed_by.discard(link.peer)
        _forget(self._dialling, link)
        _forget(self._bulk, link)
        if self._links.get(link.peer) is link:
            del self._links[link.peer]
            if bulk := self._bulk.get(link.peer):
                bulk.close()
            self._log_change(link.peer, "down")
            self._suspect(node_of(link.peer))
            self._new_view()

    def answer(self, name: str, payload: Raw, sender: str) -> Any:
        if name not in self._handlers:
            raise CouchError(f"Node {self.name} does not know the call {name}; it may be an older release.")
        decode, handler = self._handlers[name]
        return handler(decode(payload), sender)

    def run(self, work: Awaitable[Any]) -> asyncio.Future[Any]:
        return self._tasks.adopt(work)


def discard(call: asyncio.Future[Any]) -> None:
    """A done-callback for a call whose answer nobody needs."""
    if not call.cancelled() and (error := call.exception()):
        report(error)


def _forget(links: dict[str, Link], link: Link) -> None:
    for node in [node for node, each in links.items() if each is link]:
        del links[node]
