"""The catalog as the rest of a node uses it: read locally, changed by compare-and-swap, known everywhere."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from msgspec import Struct

from couchring.cluster.backend import Backend
from couchring.cluster.etcd.lineage import generation_of, knows_more, last_counted, records_of, went_back
from couchring.cluster.messages import Call
from couchring.cluster.mirror import Entry, Mirror
from couchring.cluster.peers import Peers
from couchring.cluster.tables import DATABASES, MEMBERS, Identity, Member, T, Table
from couchring.cluster.version_vector import counter_entries, vector_in
from couchring.errors import NoSuchDatabase, Unavailable
from couchring.partition.shardmap import Database
from couchring.partition.workers import nodes_of
from couchring.runtime.tasks import Tasks, within

_WATCH_SECONDS = 5.0
"""How long a node waits for etcd to deliver an epoch that it has heard of."""
_HEAD_START_SECONDS = 0.05
"""How long a node that hears of a later epoch gives its own watch, before it asks a peer."""
_MAX_RACES = 50


class CatalogNews(Struct, array_like=True):
    epoch: int
    identity: Identity | None
    entries: list[Entry]
    whole: bool
    vector: list[Entry] | None = None
    """All of the sender's, with news that is not whole."""


class CatalogSince(Call[CatalogNews]):
    wire_name = "CatalogSince"
    epoch: int


class CatalogChanged(Call[None]):
    """Answered once the receiver has the sender's epoch on disk."""

    wire_name = "CatalogChanged"
    since: int
    news: CatalogNews | None


class Catalog:
    def __init__(self, mirror: Mirror, backend: Backend, peers: Peers) -> None:
        self.mirror, self.backend = mirror, backend
        self.get, self.names, self.records = mirror.get, mirror.names, mirror.records
        self.on_change = mirror.on_change
        self.hold = backend.hold
        self._peers = peers
        self._catching_up = asyncio.Lock()
        self._tasks = Tasks()
        peers.serve(CatalogSince, lambda call, _: self._news(call.epoch))
        peers.serve(CatalogChanged, self._on_changed)
        peers.on_epoch(self._catch_up_soon)

    async def stop(self) -> None:
        await self._tasks.stop()

    @property
    def epoch(self) -> int:
        return self.mirror.epoch

    @property
    def identity(self) -> Identity:
        identity = self.mirror.identity
        assert identity is not None, "the node has not started"
        return identity

    def database(self, name: str) -> Database:
        db = self.mirror.get(DATABASES, name)
        if db is None:
            raise NoSuchDatabase
        return db

    def current(self, db: Database) -> Database:
        """The same database with its present shard map. One made anew under that name is not the same."""
        now = self.mirror.get(DATABASES, db.name)
        if now is None or now.id != db.id:
            raise NoSuchDatabase
        return now

    def members(self) -> dict[str, Member]:
        """Those that have not been removed."""
        return {name: member for name, member in self.records(MEMBERS).items() if member.state != "removed"}

    def nodes(self) -> list[str]:
        """The members as users know them: each node once, however many workers it has."""
        return nodes_of(self.members())

    def change(self, table: Table[T], name: str, record: T | None) -> Entry:
        """A change for `commit`, on condition that the record is still as this node has it at this moment."""
        key = table.prefix + name
        return Entry(key, None if record is None else table.encode(record), self.mirror.entry(key).epoch)

    async def commit(self, changes: list[Entry]) -> bool:
        """Make all the changes or, if one of the records has changed, none.

        When this returns True, every node that is up has them.
        """
        before = last_counted(self.mirror)
        epoch = await self.backend.commit(changes)
        if epoch is None:
            if all(self.mirror.entry(change.key).epoch == change.epoch for change in changes):
                await within(1, self.mirror.advanced.next())
            return False
        await self.spread(before)
        latest = max(map(self._peers.epoch_of, self._peers.up()), default=0)
        if generation_of(latest) > generation_of(self.epoch):
            # etcd has been filled anew, and whoever follows it has ignored the news.
            await self._reach(latest)
            await self.spread()
        return True

    async def _reach(self, epoch: int) -> None:
        while self.epoch < epoch:
            if not await within(_WATCH_SECONDS, self.mirror.advanced.next()):
                raise Unavailable("etcd took the change, but has not delivered it yet.")

    async def update(self, table: Table[T], name: str, edit: Callable[[T | None], T | None]) -> T | None:
        """Replace a record by what `edit` makes of it, again if another change comes between."""
        for races in range(_MAX_RACES):
            old = self.get(table, name)
            new = edit(old)
            if new == old and races:
                # The change that came between may be this very one, sent to etcd twice.
                await self.spread()
            if new == old or await self.commit([self.change(table, name, new)]):
                return new
        raise Unavailable(f"Too many changes to {table.prefix}{name} at once.")

    async def spread(self, since: int | None = None) -> None:
        """Wait until this node's epoch is on the disk of every node that is up."""
        peers = self._peers.up()
        if peers:
            news = None if since is None else self._news(since)
            await self._peers.tell(peers, CatalogChanged(since or 0, news))
        await self.mirror.journal.durable()

    def is_behind(self) -> bool:
        return self._peers.latest_epoch() > self.epoch

    async def catch_up(self) -> None:
        """Fetch what any peer has shown that it knows and this node does not."""
        if not self.is_behind():
            return
        async with self._catching_up:
            # The epochs after the last counter may have been those of a restored etcd, so ask for them too.
            for node in sorted(self._peers.up(), key=self._peers.epoch_of, reverse=True):
                if self._peers.epoch_of(node) > self.epoch:
                    try:
                        self._take(await self._peers.call(node, CatalogSince(last_counted(self.mirror))))
                    except Unavailable:
                        continue

    def _catch_up_soon(self) -> None:
        async def later() -> None:
            await asyncio.sleep(_HEAD_START_SECONDS)
            await self.catch_up()

        self._tasks.spawn(later())

    async def _on_changed(self, call: CatalogChanged, sender: str) -> None:
        wanted = self._peers.epoch_of(sender)
        if call.news is not None and call.since <= last_counted(self.mirror):
            self._take(call.news)
        await self.catch_up()
        # A copy that knows more than etcd's new filling takes no news until it has put that back.
        with suppress(Unavailable):
            await self._reach(wanted)
        await self.mirror.journal.durable()

    def _news(self, since: int) -> CatalogNews:
        # An epoch of another generation may be one that this copy never passed through.
        changes = (
            self.mirror.changes_since(since) if generation_of(since) == generation_of(self.epoch) else None
        )
        entries = self.mirror.entries() if changes is None else changes
        vector = None if changes is None else counter_entries(self.mirror)
        return CatalogNews(self.epoch, self.mirror.identity, entries, changes is None, vector)

    def _take(self, news: CatalogNews) -> None:
        if news.epoch <= self.epoch or self._lacks_changes(news):
            return
        if news.whole:
            self.mirror.replace(news.entries, news.epoch)
        else:
            self.mirror.apply(news.entries, news.epoch)

    def _lacks_changes(self, news: CatalogNews) -> bool:
        """Whether the sender follows an etcd that has lost some of what this node knows."""
        mirror, theirs = self.mirror, news.identity
        if theirs is None or mirror.identity is None or not theirs.generation:
            return False
        if theirs.generation == mirror.identity.generation:
            if theirs.space != mirror.identity.space:
                return True
            if news.whole:
                return went_back(records_of(mirror.entries()), records_of(news.entries))
        vector = news.entries if news.whole else news.vector
        return vector is not None and knows_more(mirror, theirs, vector_in(vector))

    def health(self) -> dict[str, Any]:
        return self.backend.health()
