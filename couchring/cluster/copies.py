"""The copies that the catalog gives this node: opening them, guarding calls to them, dropping them.

A copy is dropped only when a record says so. One that merely leaves the catalog is kept, as an orphan.
"""

from collections.abc import Callable
from inspect import isawaitable
from typing import Any, TypeVar

from couchring.cluster.catalog import Catalog
from couchring.cluster.messages import DatabaseCall
from couchring.cluster.peers import Peers
from couchring.cluster.tables import DATABASES, RETIREMENTS, Retirement
from couchring.errors import Misrouted
from couchring.partition.shardmap import Database
from couchring.storage import keys
from couchring.storage.copy import ShardCopy
from couchring.storage.store import Store

D = TypeVar("D", bound=DatabaseCall[Any])


def orphan_note(db_id: str) -> str:
    """Names the note that holds the last record of a database that left the catalog unexplained."""
    return f"orphan/{db_id}"


class LocalCopies:
    def __init__(self, catalog: Catalog, peers: Peers, store: Store) -> None:
        self._catalog, self._peers, self._store = catalog, peers, store
        catalog.on_change(DATABASES, self._on_database)
        catalog.on_change(RETIREMENTS, self._on_retirement)

    def open(self, db: Database, copy_id: int) -> ShardCopy:
        """Raises Misrouted if the map has changed since `db` was read, as it may have at any await."""
        self.check(db)
        return self._store.copy(db, copy_id)

    def of(self, db: Database) -> list[ShardCopy]:
        """This node's copies, in any layout."""
        return [self.open(db, copy_id) for copy_id in db.copies_on(self._peers.name)]

    def check(self, db: Database) -> None:
        now = self._catalog.get(DATABASES, db.name)
        if now is not db and (now is None or now.map_id != db.map_id):
            raise Misrouted(f"The shard map of {db.name} has changed.")

    def serve(self, kind: type[D], handler: Callable[[Database, D, str], Any], chore: bool = False) -> None:
        """Like `Peers.serve`. The handler runs only when both nodes have the same map, and gets it first.

        A `chore` is a call that is made for no client's request.
        """
        chores = self._store.chores

        def routed(call: D) -> Database | None:
            db = self._catalog.get(DATABASES, call.db)
            return db if db is not None and db.map_id == call.map_id else None

        async def after_catching_up(call: D, sender: str) -> Any:
            await self._catalog.catch_up()
            db = routed(call)
            if db is None:
                raise Misrouted(f"Node {self._peers.name} has another shard map of {call.db}.")
            result = handler(db, call, sender)
            return await result if isawaitable(result) else result

        def guarded(call: D, sender: str) -> Any:
            if not chore:
                chores.note_request()
            db = routed(call)
            return after_catching_up(call, sender) if db is None else handler(db, call, sender)

        self._peers.serve(kind, guarded)

    def retire(self, proof: Retirement) -> None:
        """Drop what the record names, unless the catalog still uses it, as it may after it went back."""
        store, key = self._store, bytes.fromhex(proof.db_id)
        db = self._catalog.get(DATABASES, proof.db)
        in_use = db.shard_of_copy if db is not None and db.id == proof.db_id else {}
        if proof.copies is not None:
            for copy in proof.copies:
                if copy.node == self._peers.name and copy.id not in in_use:
                    store.drop(keys.copy_prefix(key, copy.id))
        elif not in_use and (next(store.copies_of(key), None) or next(store.blobs.listed(key), None)):
            store.drop(key)

    def _on_retirement(self, _name: str, _old: Retirement | None, new: Retirement | None) -> None:
        if new is not None:
            self.retire(new)

    def _on_database(self, _name: str, old: Database | None, new: Database | None) -> None:
        if new is not None and new.access_key:
            self._store.disks.shut_out_first_release()
        if old is None or (new is not None and new.id == old.id):
            return
        if self._catalog.get(RETIREMENTS, old.id) is None:
            self._store.stage_note(orphan_note(old.id), DATABASES.encode(old))
            return
        # The store cannot list a copy whose first write is still on its way to the disk.
        for copy_id in old.copies_on(self._peers.name):
            self._store.drop(keys.copy_prefix(old.key, copy_id))
        self._store.drop(old.key)
