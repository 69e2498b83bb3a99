"""Sending a lead's results to the other copies, and counting who has them on disk."""

import asyncio
from functools import partial

from couchring.cluster.messages import State
from couchring.cluster.peers import Peers
from couchring.config.core import REQUEST_TIMEOUT
from couchring.config.values import Config
from couchring.documents.model import Document
from couchring.errors import Interrupted, Misrouted
from couchring.handoff.hints import stand_in
from couchring.handoff.messages import CopyWrites, Replicate
from couchring.partition.shardmap import Database, Shard
from couchring.quorum.leads import Leads
from couchring.quorum.quorums import Quorum
from couchring.runtime.tasks import report
from couchring.storage.copy import ShardCopy
from couchring.storage.store import Store

_SLOWEST_BYTES_PER_SECOND = 2 << 20
"""An attachment gets this much longer to reach the copies."""


class Tally:
    """One shard's count toward its quorum."""

    __slots__ = ("acknowledged", "counted", "needed", "nodes", "shard")

    def __init__(self, shard: Shard, needed: int, nodes: list[str]) -> None:
        self.shard, self.needed, self.nodes = shard, needed, nodes
        self.counted = self.acknowledged = 0

    @property
    def met(self) -> bool:
        return self.counted >= self.needed


class Fanout:
    def __init__(
        self, config: Config, store: Store, peers: Peers, leads: Leads, db: Database, quorum: Quorum
    ) -> None:
        self._config, self._store, self._peers = config, store, peers
        self._leads, self._db, self._quorum = leads, db, quorum
        self._routes: dict[tuple[int, int], tuple[list[Document], tuple[Tally, ...]]] = {}
        self._writes: dict[str, list[CopyWrites]] = {}
        self._tallies: list[Tally] = []
        self._waiting: set[str] = set()
        self._everyone = self._misrouted = False
        self._done: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    @property
    def met(self) -> bool:
        return all(tally.met for tally in self._tallies)

    def add(self, lead: ShardCopy, doc: Document) -> tuple[Tally, ...]:
        """Returns the counts that decide whether this write met its quorum."""
        shadow = self._db.shadow_of(doc.id) if self._db.shadow else None
        key = lead.id, shadow.begin if shadow else -1
        if key not in self._routes:
            self._routes[key] = self._route(lead, shadow)
        docs, tallies = self._routes[key]
        docs.append(doc)
        return tallies

    async def finish(self, everyone: bool, blob_bytes: int) -> int:
        """Wait for the lead's disk and the quorum, or for `everyone`. Returns how many copies answered."""
        db = self._db
        self._everyone = everyone
        for node, writes in self._writes.items():
            self._waiting.add(node)
            call = self._peers.send(node, Replicate(db.name, db.map_id, writes))
            call.add_done_callback(partial(self._on_answer, node))
        await self._store.journal.durable()
        if self._peers.name not in self._writes:
            self._acknowledge(self._peers.name)
        if not self._is_decided():
            seconds = self._config[REQUEST_TIMEOUT] + blob_bytes / _SLOWEST_BYTES_PER_SECOND
            timer = asyncio.get_running_loop().call_later(seconds, self._wake)
            try:
                await self._done
            finally:
                timer.cancel()
        if self._misrouted and not self.met:
            raise Interrupted(f"The shard map of {db.name} changed during the write.")
        return min((tally.acknowledged for tally in self._tallies), default=1)

    def _route(self, lead: ShardCopy, shadow: Shard | None) -> tuple[list[Document], tuple[Tally, ...]]:
        peers, shard = self._peers, self._db.shard_of_copy[lead.id]
        layouts = (shard, shadow) if shadow else (shard,)
        docs: list[Document] = []
        for copy in dict.fromkeys(shard.copies + shadow.copies) if shadow else shard.copies:
            if copy.id == lead.id:
                continue
            down = not peers.is_up(copy.node)
            if node := stand_in(self._peers, shard, copy) if down else copy.node:
                self._writes.setdefault(node, []).append(CopyWrites(copy.id, lead.id, lead.line, docs, down))
        tallies = tuple(Tally(each, *self._quorum.need(each, self._leads.zone_of)) for each in layouts)
        self._tallies += tallies
        return docs, tallies

    def _on_answer(self, node: str, call: asyncio.Future[None]) -> None:
        self._waiting.discard(node)
        if call.cancelled():
            pass
        elif error := call.exception():
            self._misrouted |= isinstance(error, Misrouted)
            report(error)
        else:
            self._acknowledge(node)
        if self._is_decided():
            self._wake()

    def _acknowledge(self, node: str) -> None:
        if self._peers.state_of(node) is State.REFILLING:
            return
        sent = self._writes.get(node, ())
        for tally in self._tallies:
            copy = tally.shard.copy_on(node)
            if copy and (node == self._peers.name or any(p.target == copy.id and not p.hint for p in sent)):
                tally.acknowledged += 1
                tally.counted += node in tally.nodes

    def _is_decided(self) -> bool:
        return not self._waiting or (self.met and not self._everyone)

    def _wake(self) -> None:
        if not self._done.done():
            self._done.set_result(None)
