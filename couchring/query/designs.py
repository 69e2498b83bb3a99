"""A database's design documents, cached on each node and forgotten everywhere when one is written."""

import asyncio
from typing import Any

from msgspec import Struct

from couchring.cluster.catalog import Catalog
from couchring.cluster.tables import DATABASES
from couchring.documents import json
from couchring.documents.model import DESIGN
from couchring.errors import Unavailable
from couchring.partition.shardmap import Database
from couchring.query.listing import Lister, Listing
from couchring.quorum.notices import Notices
from couchring.runtime.caches import BoundedDict
from couchring.runtime.tasks import Tasks

CACHED_DATABASES = 10_000


class DesignDocument(Struct, eq=False, weakref=True):
    """One revision. What others work out from it, they keep in a `WeakKeyDictionary` under this object."""

    id: str
    rev: str
    fields: dict[str, Any]
    """The whole document, with `_id` and `_rev`. Shared between requests: do not change it."""


Designs = dict[str, DesignDocument]
"""By id, in order of id."""


class _Entry(Struct):
    database: str
    loading: asyncio.Future[Designs] | None = None
    last: Designs | None = None
    """As last loaded, if no notice has come since."""
    fresh: bool = False


class DesignCache:
    def __init__(self, catalog: Catalog, lister: Lister, notices: Notices) -> None:
        self._lister = lister
        self._entries: BoundedDict[str, _Entry] = BoundedDict(CACHED_DATABASES)
        self._tasks = Tasks()
        notices.watch(design_ids, self._forget, self._doubt)
        catalog.on_change(DATABASES, self._on_database)

    async def get(self, db: Database) -> Designs:
        """The same dict until a design document of the database changes."""
        try:
            entry = self._entries[db.name]
        except KeyError:
            entry = None
        if entry is None or entry.database != db.id:
            entry = self._remember(db.name, _Entry(db.id))
        if entry.fresh and entry.last is not None:
            return entry.last
        if entry.loading is None:
            entry.loading = self._tasks.adopt(self._load(db, entry))
        return await asyncio.shield(entry.loading)

    async def stop(self) -> None:
        await self._tasks.stop()

    async def _load(self, db: Database, entry: _Entry) -> Designs:
        designs: Designs = {}
        try:
            async for page in self._lister.pages(db, Listing(within=DESIGN, docs=True)):
                for _, row in page.rows:
                    fields = json.decode(row)["doc"]
                    designs[fields["_id"]] = DesignDocument(fields["_id"], fields["_rev"], fields)
        except Unavailable:
            # One shard with no copy up should not stop writes to the others, where the designs are known.
            if entry.last is None:
                raise
            return entry.last
        finally:
            entry.loading = None
        entry.last, entry.fresh = designs, True
        return designs

    def _remember(self, name: str, entry: _Entry) -> _Entry:
        self._entries[name] = entry
        return entry

    def _forget(self, name: str, _ids: list[str]) -> None:
        self._entries.pop(name, None)

    def _doubt(self) -> None:
        # New entries, so that a load that is under way fills one that nobody reads.
        self._entries.update(
            [(name, _Entry(old.database, last=old.last)) for name, old in self._entries.items()]
        )

    def _on_database(self, name: str, old: Database | None, new: Database | None) -> None:
        if new is None:
            self._entries.pop(name, None)
        elif old is None or old.id != new.id:
            self._remember(name, _Entry(new.id, last={}))


def design_ids(_db: str, ids: list[str]) -> list[str]:
    """Asked of every write and every commit, which one search of all the ids nearly always settles."""
    return [doc_id for doc_id in ids if doc_id.startswith(DESIGN)] if DESIGN in "".join(ids) else []
