"""Waking a member's feed only for the changes that name one of their principals."""

import asyncio
from collections.abc import Iterable
from weakref import WeakKeyDictionary

from couchring.cluster.catalog import Catalog
from couchring.cluster.messages import Call
from couchring.cluster.peers import Peers
from couchring.cluster.tables import DATABASES
from couchring.documents.audience import Viewer
from couchring.partition.shardmap import Database
from couchring.runtime.waking import PacedEvent, Waker
from couchring.storage.copy import ShardCopy

_Feeds = WeakKeyDictionary[asyncio.Event, None]


class PrincipalsChanged(Call[None]):
    wire_name = "PrincipalsChanged"
    db: str
    principals: list[str]


class MemberWakeups:
    """As in `Wakeups`, a lead gives one notice, and any change in the cluster wakes every feed."""

    def __init__(self, peers: Peers, catalog: Catalog) -> None:
        self._peers, self._waker = peers, Waker()
        self._waiting: dict[str, dict[str, _Feeds]] = {}
        """By database and principal."""
        self._of_user: dict[str, _Feeds] = {}
        self._interested: dict[str, dict[str, dict[str, None]]] = {}
        """By database and principal, the nodes that want a notice."""
        peers.serve(PrincipalsChanged, lambda call, _: self._wake(call.db, call.principals))
        peers.on_view(self._wake_all)
        catalog.on_change(DATABASES, self._on_database)

    def next_change(self, db: Database, viewer: Viewer) -> asyncio.Event:
        """Take this before reading, and a change that the read misses will have set it."""
        event, waiting = PacedEvent(self._waker), self._waiting.setdefault(db.name, {})
        # No document names "", so a user with no principal still hears of a change to the database.
        for principal in viewer.principals or ("",):
            waiting.setdefault(principal, _Feeds())[event] = None
        self._of_user.setdefault(viewer.name, _Feeds())[event] = None
        return event

    def note_interest(self, db: Database, viewer: Viewer, node: str) -> None:
        interested = self._interested.setdefault(db.name, {})
        for principal in viewer.principals:
            interested.setdefault(principal, {})[node] = None

    def on_commit(self, copy: ShardCopy, _ids: list[str]) -> None:
        if copy.concerned:
            self._notify(copy.database, copy.concerned)

    def on_account(self, name: str | None) -> None:
        """The roles of that user may have changed, or with None those of any."""
        for each in list(self._of_user) if name is None else [name]:
            for event in self._of_user.pop(each, ()):
                event.set()

    def _notify(self, name: str, principals: Iterable[str]) -> None:
        interested = self._interested.get(name, {})
        by_node: dict[str, list[str]] = {}
        for principal in principals:
            for node in interested.pop(principal, ()):
                by_node.setdefault(node, []).append(principal)
        for node, concerned in by_node.items():
            if node == self._peers.name:
                self._wake(name, concerned)
            else:
                self._peers.notify(node, PrincipalsChanged(name, concerned))

    def _wake(self, name: str, principals: Iterable[str]) -> None:
        waiting = self._waiting.get(name, {})
        for principal in principals:
            for event in waiting.pop(principal, ()):
                event.set()

    def _on_database(self, name: str, _old: Database | None, new: Database | None) -> None:
        self._wake(name, list(self._waiting.get(name, ())))
        if new is None:
            self._waiting.pop(name, None)
            self._interested.pop(name, None)

    def _wake_all(self) -> None:
        for name, waiting in self._waiting.items():
            self._wake(name, list(waiting))
        for name, interested in self._interested.items():
            self._notify(name, list(interested))
