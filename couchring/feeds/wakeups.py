"""Waking the feeds of a database when it changes. A write costs nothing for the feeds of any other.

A coordinator that has read a lead to its end asks it for one notice. Any change in the cluster wakes every
feed, since the notice may have been lost or the lead may have moved.
"""

import asyncio
from weakref import WeakValueDictionary

from couchring.cluster.catalog import Catalog
from couchring.cluster.messages import Call
from couchring.cluster.peers import Peers
from couchring.cluster.tables import DATABASES
from couchring.partition.shardmap import Database
from couchring.runtime.waking import PacedEvent, Waker
from couchring.storage.copy import ShardCopy
from couchring.storage.store import Store


class DatabaseChanged(Call[None]):
    wire_name = "DatabaseChanged"
    db: str


class Wakeups:
    def __init__(self, store: Store, peers: Peers, catalog: Catalog) -> None:
        self._peers, self._waker = peers, Waker()
        self._waiting: WeakValueDictionary[str, asyncio.Event] = WeakValueDictionary()
        self._interested: dict[str, dict[str, None]] = {}
        peers.serve(DatabaseChanged, lambda call, _: self._wake(call.db))
        peers.on_view(self._wake_all)
        catalog.on_change(DATABASES, self._on_database)

    def next_change(self, db: Database) -> asyncio.Event:
        """Take this before reading, and a change that the read misses will have set it."""
        return self._waiting.get(db.name) or self._waiting.setdefault(db.name, PacedEvent(self._waker))

    def note_interest(self, db: Database, node: str) -> None:
        self._interested.setdefault(db.name, {})[node] = None

    def on_commit(self, copy: ShardCopy, ids: list[str]) -> None:
        for node in self._interested.pop(copy.database, ()) if ids else ():
            if node == self._peers.name:
                self._wake(copy.database)
            else:
                self._peers.notify(node, DatabaseChanged(copy.database))

    def _on_database(self, name: str, _old: Database | None, new: Database | None) -> None:
        self._wake(name)
        if new is None:
            self._interested.pop(name, None)

    def _wake(self, name: str) -> None:
        if event := self._waiting.pop(name, None):
            event.set()

    def _wake_all(self) -> None:
        for name in list(self._waiting):
            self._wake(name)
        # This node may have stopped leading, which a coordinator whose own view is unchanged cannot know.
        interested, self._interested = self._interested, {}
        for name, nodes in interested.items():
            for node in nodes:
                self._peers.notify(node, DatabaseChanged(name))
