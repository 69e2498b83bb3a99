"""A Mango scan of a text index, at the coordinator."""

from collections.abc import AsyncIterator

from msgspec import msgpack
from msgspec.structs import replace

from couchring.cluster.pages import Cursor, Page
from couchring.config.mango import MAX_PAGE_SLICES, QUORUM_BATCH
from couchring.mango.bookmark import invalid_bookmark
from couchring.mango.planner import Scan
from couchring.mango.request import Find
from couchring.mango.selection import SelectionSpec
from couchring.mango.text.pages import FindTextPage, TextPages, TextSource
from couchring.partition.shardmap import Database
from couchring.query.find_indexes import Located
from couchring.query.find_scans import note_index
from couchring.query.scatter import Scatter
from couchring.query.search import SearchCoordinator, SearchScope
from couchring.search.bookmark import fits
from couchring.search.design import SearchDefinition
from couchring.search.request import SearchPlace

_definition_of = msgpack.Decoder(SearchDefinition).decode


class TextScans:
    def __init__(self, scatter: Scatter, search: SearchCoordinator, pages: TextPages) -> None:
        self._scatter, self._search, self.lead = scatter, search, pages
        scatter.serve(FindTextPage, pages.page)

    async def source(
        self, db: Database, find: Find, scan: Scan, located: Located, place: SearchPlace | None = None
    ) -> TextSource:
        assert scan.search is not None
        index, partition = scan.index, find.partition or None
        note_index(index)
        scope = SearchScope(
            db,
            index.design_id,
            _definition_of(located[index][0]),
            partition,
            find.waits_for_index,
            viewer=find.viewer,
        )
        if place is not None and not fits(place, scan.search):
            raise invalid_bookmark(str(find.bookmark))
        query, start = await self._search.prepare(scope, scan.search, place)
        return TextSource(scope.target, query, start.weights)

    async def pages(
        self,
        db: Database,
        find: Find,
        scan: Scan,
        located: Located,
        spec: SelectionSpec,
        after: bytes | None,
        wanted: int | None,
    ) -> AsyncIterator[Page]:
        """With no `wanted`, the rows are ids. A key starts with the weights that its score was made with."""
        place = None if after is None else _place_of(after)
        source, slices = await self.source(db, find, scan, located, place), 1
        head = len(source.weights).to_bytes(2) + source.weights

        def make(db: Database, cursor: Cursor) -> FindTextPage:
            if wanted is None:
                cursor.limit = min(cursor.limit, QUORUM_BATCH)
            return FindTextPage(db.name, db.map_id, cursor, source, spec, wanted is None, slices, find.viewer)

        at = db.hash_of(find.partition + ":") if find.partition else None
        async for page in self._scatter.pages(
            db, make, limit=wanted, after=place.after if place else None, at=at
        ):
            slices = min(2 * slices, MAX_PAGE_SLICES)
            yield replace(page, rows=[(head + key, row) for key, row in page.rows])


def _place_of(key: bytes) -> SearchPlace:
    end = 2 + int.from_bytes(key[:2])
    return SearchPlace(key[2:end], key[end:])
