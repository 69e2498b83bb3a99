"""Telling every node that documents which it may have cached have changed.

A coordinator spreads the notice before it acknowledges the write, since the client's next request may go to
any node. A copy that gets such a document in any other way spreads one too.
"""

from collections.abc import Callable

from couchring.cluster.messages import Call
from couchring.cluster.peers import Peers
from couchring.storage.copy import ShardCopy
from couchring.storage.store import Store

Select = Callable[[str, list[str]], list[str]]
"""Given a database's name and ids, those ids that the watcher cares about."""


class DocumentsChanged(Call[None]):
    wire_name = "DocumentsChanged"
    db: str
    ids: list[str]


class Notices:
    def __init__(self, store: Store, peers: Peers) -> None:
        self._peers = peers
        self._watchers: list[tuple[Select, Callable[[str, list[str]], None]]] = []
        peers.serve(DocumentsChanged, self._on_notice)

    def watch(
        self, select: Select, forget: Callable[[str, list[str]], None], missed: Callable[[], None]
    ) -> None:
        """`missed` is called when notices may have been lost, because a node came or went."""
        self._watchers.append((select, forget))
        self._peers.on_view(missed)

    def concerning(self, db: str, ids: list[str]) -> list[str]:
        return [doc_id for select, _ in self._watchers for doc_id in select(db, ids)]

    async def spread(self, db: str, ids: list[str]) -> None:
        await self._peers.broadcast(DocumentsChanged(db, ids))

    def _on_notice(self, call: DocumentsChanged, _sender: str) -> None:
        for select, forget in self._watchers:
            if ids := select(call.db, call.ids):
                forget(call.db, ids)

    def on_commit(self, copy: ShardCopy, ids: list[str]) -> None:
        if news := self.concerning(copy.database, ids):
            notice = DocumentsChanged(copy.database, news)
            self._on_notice(notice, self._peers.name)
            for node in self._peers.up():
                self._peers.notify(node, notice)
