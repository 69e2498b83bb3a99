"""A database's design documents, cached on each node and forgotten everywhere when one is written."""

import asyncio
from collections import OrderedDict
from collections.abc import Sequence
from typing import Any

from msgspec import Struct

from couchring.cluster.catalog import Catalog
from couchring.cluster.tables import DATABASES
from couchring.documents import json
from couchring.documents.counting import parsed_size
from couchring.documents.model import DESIGN
from couchring.errors import Unavailable
from couchring.partition.shardmap import Database
from couchring.query.listing import Lister, Listing
from couchring.quorum.notices import Notices
from couchring.runtime.budget import Budget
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
    def __init__(self, catalog: Catalog, lister: Lister, notices: Notices, budget: Budget) -> None:
        self._lister, self._budget = lister, budget
        self._entries: OrderedDict[str, _Entry] = OrderedDict()
        self._sizes: OrderedDict[str, int] = OrderedDict()
        """The memory of those entries that have design documents, the longest unused first."""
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
            if db.name in self._sizes:
                self._sizes.move_to_end(db.name)
            return entry.last
        if entry.loading is None:
            entry.loading = self._tasks.adopt(self._load(db, entry))
        return await asyncio.shield(entry.loading)

    async def stop(self) -> None:
        await self._tasks.stop()

    async def _load(self, db: Database, entry: _Entry) -> Designs:
        designs: Designs = {}
        size = 0
        try:
            async for page in self._lister.pages(db, Listing(within=DESIGN, docs=True)):
                for _, row in page.rows:
                    size += parsed_size(row)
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
        if self._entries.get(db.name) is entry:
            self._count(db.name, size)
        return designs

    def _count(self, name: str, size: int) -> None:
        """The newest stays however large it is, or each of its database's writes would load it again."""
        budget = self._budget
        budget.cached += size - self._sizes.pop(name, 0)
        while size and self._sizes and budget.cached > budget.cache_room:
            self._forget(next(iter(self._sizes)))
        if size:
            self._sizes[name] = size

    def _remember(self, name: str, entry: _Entry) -> _Entry:
        self._forget(name)
        if len(self._entries) == CACHED_DATABASES:
            self._forget(next(iter(self._entries)))
        self._entries[name] = entry
        return entry

    def _forget(self, name: str, _ids: Sequence[str] = ()) -> None:
        self._entries.pop(name, None)
        self._budget.cached -= self._sizes.pop(name, 0)

    def _doubt(self) -> None:
        # New entries, so that a load that is under way fills one that nobody reads.
        self._entries.update(
            [(name, _Entry(old.database, last=old.last)) for name, old in self._entries.items()]
        )

    def _on_database(self, name: str, old: Database | None, new: Database | None) -> None:
        if new is None:
            self._forget(name)
        elif old is None or old.id != new.id:
            self._remember(name, _Entry(new.id, last={}))


def design_ids(_db: str, ids: list[str]) -> list[str]:
    """Asked of every write and every commit, which one search of all the ids nearly always settles."""
    return [doc_id for doc_id in ids if doc_id.startswith(DESIGN)] if DESIGN in "".join(ids) else []
