"""Keeping copies level: each node offers its peers the copies that have changed, and they pull them.

When a link is made, every shared copy is offered once. After that the work is in proportion to the writes,
not to the number of databases.
"""

import asyncio
from collections import defaultdict
from contextlib import suppress
from itertools import islice

from couchring.cluster.catalog import Catalog
from couchring.cluster.copies import LocalCopies
from couchring.cluster.peers import Peers
from couchring.cluster.tables import DATABASES
from couchring.config.core import SYNC_SECONDS
from couchring.errors import Misrouted, PeerDown
from couchring.handoff.checkpoints import checkpoint
from couchring.handoff.hints import Hints, targets_of
from couchring.handoff.messages import Announce, Offer, Surveyed
from couchring.handoff.transfer import Transfer
from couchring.partition.ring import overlap
from couchring.partition.shardmap import Copy, Database, is_hint
from couchring.runtime.tasks import Signal, Tasks, report, within
from couchring.storage import keys
from couchring.storage.copy import ShardCopy
from couchring.storage.store import Store

_OFFERS_PER_CALL = 200
_PULLS_AT_ONCE = 16
_SECONDS_PER_OFFER = 0.02
_LONGEST_PAUSE_SECONDS = 5.0
"""Rounds are spaced by their size, so that writes spread over many shards cost no more than over few."""

Owed = dict[bytes, tuple[str, int]]
"""By a copy's prefix: its database, and the tick since which the peer may lack something of it."""


class _Outbox:
    def __init__(self) -> None:
        self.owed: Owed = {}
        self.offered: Owed = {}
        self.surveyed = False
        self.links = 0
        self.due = 0.0
        self.round: asyncio.Task[None] | None = None

    def owe(self, prefix: bytes, name: str, tick: int) -> None:
        self.owed[prefix] = name, min(tick, self.owed.get(prefix, (name, tick))[1])

    def lacks(self, prefix: bytes) -> bool:
        return not self.surveyed or prefix in self.owed or prefix in self.offered

    def behind(self, tick: int) -> list[bytes]:
        return [prefix for prefix, (_, since) in (self.owed | self.offered).items() if since <= tick]


class Sync:
    def __init__(
        self,
        store: Store,
        peers: Peers,
        catalog: Catalog,
        copies: LocalCopies,
        transfer: Transfer,
        hints: Hints,
    ) -> None:
        self._store, self._peers, self._catalog = store, peers, catalog
        self._copies, self._transfer, self._hints = copies, transfer, hints
        self._changed: dict[bytes, str] = {}
        self._outboxes: defaultdict[str, _Outbox] = defaultdict(_Outbox)
        self._hints_offered: dict[bytes, str] = {}
        self._tick = 0
        self._round_ended = Signal()
        self._pulls = asyncio.Semaphore(_PULLS_AT_ONCE)
        self._tasks = Tasks()
        peers.on_link(self._on_link)
        peers.serve(Announce, self._on_announce)
        catalog.on_change(DATABASES, self._on_map)

    def start(self) -> None:
        self._tasks.every(SYNC_SECONDS, self._on_timer)

    async def stop(self) -> None:
        await self._tasks.stop()

    async def flush(self, seconds: float) -> dict[str, int]:
        """Offer now what has changed; after at most so long, say how many copies each node still lacks."""
        loop = asyncio.get_running_loop()
        await self._store.journal.durable()
        tick, deadline = self._sort_changes(), loop.time() + seconds
        while True:
            behind = {node: len(box.behind(tick)) or not box.surveyed for node, box in self._boxes().items()}
            waiting = [node for node, count in behind.items() if count and self._peers.is_up(node)]
            if not waiting or loop.time() >= deadline:
                return {node: int(count) for node, count in behind.items() if count}
            for node in waiting:
                self._start_round(node)
            await within(deadline - loop.time(), self._round_ended.next())
            await asyncio.sleep(0.01)

    def hint_count(self) -> int:
        owed = {prefix for box in self._boxes().values() for prefix in box.owed | box.offered}
        return sum(is_hint(keys.copy_id(prefix)) for prefix in owed)

    # Offering

    def _boxes(self) -> dict[str, _Outbox]:
        peers = self._peers
        return {node: self._outboxes[node] for node in (peers.name, *peers.addresses)}

    def on_commit(self, copy: ShardCopy, _ids: list[str]) -> None:
        self._changed[copy.prefix] = copy.database

    def _on_link(self, node: str) -> None:
        box = self._outboxes[node]
        box.surveyed, box.links = False, box.links + 1
        self._start_round(node)

    def _on_map(self, name: str, old: Database | None, new: Database | None) -> None:
        if old is not None and new is not None and old.id == new.id and old.map_id != new.map_id:
            self._changed.update((prefix, name) for prefix, _ in self._store.copies_of(new.key))

    async def _on_timer(self) -> None:
        self._sort_changes()
        now, boxes = asyncio.get_running_loop().time(), self._boxes()
        for node in [node for node in self._outboxes if node not in boxes and not self._peers.is_up(node)]:
            del self._outboxes[node]
        for node, box in boxes.items():
            if (box.owed or not box.surveyed) and now >= box.due:
                self._start_round(node)

    def _sort_changes(self) -> int:
        self._tick += 1
        changed, self._changed = self._changed, {}
        for prefix, name in changed.items():
            if db := self._database(prefix, name):
                for target in self._targets(db, keys.copy_id(prefix)):
                    self._outboxes[target.node].owe(prefix, name, self._tick)
        return self._tick

    def _database(self, prefix: bytes, name: str) -> Database | None:
        db = self._catalog.get(DATABASES, name)
        return db if db is not None and prefix.startswith(db.key) else None

    def _targets(self, db: Database, copy_id: int) -> list[Copy]:
        if is_hint(copy_id):
            hint = self._copies.open(db, copy_id)
            return targets_of(db, hint) if hint.committed.hint_for else []
        shard = db.shard_of_copy.get(copy_id)
        written = db.written_copies(shard.range) if shard else []
        others = [copy for copy in written if copy.id != copy_id]
        return others if len(others) < len(written) else []

    def _start_round(self, node: str) -> None:
        box = self._outboxes[node]
        if box.round is None and self._peers.is_up(node):
            box.round = self._tasks.spawn(self._round(node, box))

    async def _round(self, node: str, box: _Outbox) -> None:
        link, offers = box.links, len(box.owed)
        try:
            with suppress(PeerDown):
                if not box.surveyed:
                    await self._survey(node, box)
                box.offered, box.owed = box.owed, {}
                while page := dict(islice(box.offered.items(), _OFFERS_PER_CALL)):
                    await self._offer(node, box, page)
                if not box.surveyed and not box.behind(0) and link == box.links:
                    box.surveyed = True
                    await self._peers.call(node, Surveyed())
        finally:
            for prefix, (name, tick) in box.offered.items():
                box.owe(prefix, name, tick)
            pause = min(offers * _SECONDS_PER_OFFER, _LONGEST_PAUSE_SECONDS)
            box.offered, box.round, box.due = {}, None, asyncio.get_running_loop().time() + pause
            self._drop_delivered_hints()
            self._round_ended.fire()

    async def _survey(self, node: str, box: _Outbox) -> None:
        if node == self._peers.name and not self._peers.addresses:
            return
        await self._catalog.catch_up()
        await self._store.journal.durable()
        for count, (prefix, meta) in enumerate(self._store.copies(), 1):
            box.owe(prefix, meta.database, 0)
            if count % _OFFERS_PER_CALL == 0:
                await asyncio.sleep(0)

    async def _offer(self, node: str, box: _Outbox, page: Owed) -> None:
        offers, prefixes = [], []
        for prefix, (name, _) in page.items():
            db, copy_id = self._database(prefix, name), keys.copy_id(prefix)
            if db is not None and any(target.node == node for target in self._targets(db, copy_id)):
                copy = self._copies.open(db, copy_id)
                span = copy.committed.hint_range if is_hint(copy_id) else db.shard_of_copy[copy_id].range
                offers.append(Offer(name, db.map_id, copy_id, span, copy.head))
                prefixes.append(prefix)
        failed = await self._peers.call(node, Announce(offers)) if offers else await asyncio.sleep(0, [])
        for index in failed:
            box.owe(prefixes[index], *page[prefixes[index]])
        for prefix in page:
            del box.offered[prefix]
        self._hints_offered.update(
            (prefix, page[prefix][0]) for prefix in prefixes if is_hint(keys.copy_id(prefix))
        )

    def _drop_delivered_hints(self) -> None:
        for prefix, name in list(self._hints_offered.items()):
            if db := self._database(prefix, name):
                hint = self._copies.open(db, keys.copy_id(prefix))
                lacking = (self._outboxes[target.node].lacks(prefix) for target in targets_of(db, hint))
                if prefix in self._changed or hint.next != hint.committed or any(lacking):
                    continue
                self._hints.drop(db, hint)
            del self._hints_offered[prefix]

    # Pulling what is offered

    async def _on_announce(self, call: Announce, sender: str) -> list[int]:
        await self._catalog.catch_up()
        pulls = {
            at: self._accept(offer, sender) for at, offer in enumerate(call.offers) if self._is_news(offer)
        }
        results = await asyncio.gather(*pulls.values(), return_exceptions=True)
        for result in results:
            if result is not None:
                report(result)
        return [at for at, result in zip(pulls, results, strict=True) if result is not None]

    def _takers(self, db: Database, offer: Offer) -> list[int]:
        written = db.written_copies(offer.span)
        return [copy.id for copy in written if copy.node == self._peers.name and copy.id != offer.source]

    def _is_news(self, offer: Offer) -> bool:
        db = self._catalog.get(DATABASES, offer.db)
        if db is None or db.map_id != offer.map_id:
            return True
        takers = (self._copies.open(db, copy_id) for copy_id in self._takers(db, offer))
        return any(checkpoint(copy, offer.source).reached != offer.head for copy in takers)

    async def _accept(self, offer: Offer, sender: str) -> None:
        async with self._pulls:
            db = self._catalog.database(offer.db)
            if db.map_id != offer.map_id:
                raise Misrouted(f"The shard map of {db.name} has changed.")
            for copy_id in self._takers(db, offer):
                if span := overlap(offer.span, db.shard_of_copy[copy_id].range):
                    if db.shadow:
                        # Two layouts pull from each other, up to nine times the usual round: spread it out.
                        await self._store.chores.rest()
                    await self._transfer.pull(db, copy_id, Copy(offer.source, sender), span)
