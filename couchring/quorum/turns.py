"""Taking turns at one document, in a queue at its lead.

A read, change and write is made safe by the lead's check of the parent revision. The turn only makes it fair
and cheap: without one, many writers to one document would mostly lose races and start again.
"""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from couchring.cluster.messages import Call
from couchring.cluster.peers import Peers
from couchring.errors import PeerDown
from couchring.partition.shardmap import Database
from couchring.quorum.leads import Leads
from couchring.runtime.environment import Environment
from couchring.runtime.locks import KeyedLock
from couchring.runtime.tasks import Tasks, within

TURN_SECONDS = 5.0
"""A turn that is not given back by then has ended."""


class TakeTurn(Call[int]):
    wire_name = "TakeTurn"
    database_id: str
    doc_id: str


class EndTurn(Call[None]):
    wire_name = "EndTurn"
    ticket: int


class Turns:
    def __init__(self, env: Environment, peers: Peers, leads: Leads) -> None:
        self._peers, self._leads = peers, leads
        self._queue: KeyedLock[tuple[str, str]] = KeyedLock()
        self._held: dict[int, tuple[str, asyncio.Event]] = {}
        self._last_ticket = env.random.getrandbits(60)
        self._tasks = Tasks()
        peers.serve(TakeTurn, self._on_take)
        peers.serve(EndTurn, self._on_end)
        peers.on_view(self._end_those_of_the_dead)

    async def stop(self) -> None:
        await self._tasks.stop()

    @asynccontextmanager
    async def at(self, db: Database, doc_id: str) -> AsyncIterator[None]:
        node, ticket = self._leads.lead_of(db.shard_of(doc_id)).node, None
        with suppress(PeerDown):
            ticket = await self._peers.call(node, TakeTurn(db.id, doc_id))
        try:
            yield
        finally:
            if ticket is not None:
                self._peers.notify(node, EndTurn(ticket))

    def _on_take(self, call: TakeTurn, sender: str) -> asyncio.Future[int]:
        granted: asyncio.Future[int] = asyncio.get_running_loop().create_future()
        self._tasks.spawn(self._hold(call, sender, granted)).add_done_callback(lambda _: granted.cancel())
        return granted

    async def _hold(self, call: TakeTurn, sender: str, granted: asyncio.Future[int]) -> None:
        async with self._queue((call.database_id, call.doc_id)):
            if granted.done() or not self._peers.is_up(sender):
                return
            ticket = self._last_ticket = self._last_ticket + 1
            self._held[ticket] = sender, asyncio.Event()
            granted.set_result(ticket)
            await within(TURN_SECONDS, self._held[ticket][1])
            del self._held[ticket]

    def _on_end(self, call: EndTurn, _sender: str) -> None:
        if call.ticket in self._held:
            self._held[call.ticket][1].set()

    def _end_those_of_the_dead(self) -> None:
        for node, ended in self._held.values():
            if not self._peers.is_up(node):
                ended.set()
