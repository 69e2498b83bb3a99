"""`_find` at the coordinator: plan, run the scans across the shards, and keep the bookmark."""

from collections.abc import AsyncIterator
from typing import Any

from msgspec.structs import replace

from couchring.cluster.pages import Cursor, Page, Row
from couchring.config.mango import MAX_PAGE_SLICES, QUORUM_BATCH, SCAN_WARNING_THRESHOLD
from couchring.config.values import Config
from couchring.documents.audience import shown
from couchring.documents.json import encode
from couchring.mango.bookmark import NO_BOOKMARK, Bookmark
from couchring.mango.explain import explain
from couchring.mango.pages import DOCUMENTS, KEYS, MATCHES, FindPage, FindPages, IndexSource
from couchring.mango.planner import Plan, Planner, Scan, covers, no_sort_index
from couchring.mango.ranges import stored_ranges
from couchring.mango.report import ExecutionStats, warnings
from couchring.mango.request import Find
from couchring.mango.selection import DocumentSelection, SelectionSpec
from couchring.mango.selector import to_json
from couchring.mango.text.query import without_text
from couchring.partition.shardmap import Database
from couchring.query.find_indexes import Located, MangoIndexes
from couchring.query.find_scans import check_scope, for_viewer, selection_of, source_of
from couchring.query.find_text import TextScans
from couchring.query.scatter import Scatter
from couchring.quorum.quorums import Quorum
from couchring.quorum.reader import Reader, Want
from couchring.runtime.environment import Environment
from couchring.runtime.slices import take_turn


class Mango:
    def __init__(
        self,
        config: Config,
        env: Environment,
        reader: Reader,
        scatter: Scatter,
        indexes: MangoIndexes,
        pages: FindPages,
        texts: TextScans,
    ) -> None:
        self._config, self._env, self._reader, self._scatter = config, env, reader, scatter
        self.indexes, self._texts = indexes, texts
        scatter.serve(FindPage, pages.page)

    async def explain(self, db: Database, find: Find) -> dict[str, Any]:
        check_scope(db, find)
        return explain(Planner(find, await self.indexes.offered(db, find)), db.name, db.partitioned)

    async def find(self, db: Database, find: Find) -> "Search":
        check_scope(db, find)
        located = for_viewer(find, await self.indexes.offered(db, find))
        plan = Planner(find, located).plan()
        if plan is None:
            raise no_sort_index(find, db.partitioned)
        return Search(
            self._config, self._env, self._reader, self._scatter, self._texts, db, find, plan, located
        )


class Search:
    """One query under way. Read `batches` to its end, and then `trailer`."""

    def __init__(
        self,
        config: Config,
        env: Environment,
        reader: Reader,
        scatter: Scatter,
        texts: TextScans,
        db: Database,
        find: Find,
        plan: Plan,
        located: Located,
    ) -> None:
        self._config, self._env, self._reader, self._scatter = config, env, reader, scatter
        self._db, self._find, self._plan, self._located = db, find, plan, located
        self._texts = texts
        self._position = find.bookmark.after if find.bookmark else b""
        """The number of a scan, in one byte, and the last sort key used from it."""
        self._stats = ExecutionStats()
        self._matches = 0
        self._started = env.now()

    async def batches(self) -> AsyncIterator[list[bytes]]:
        """The JSON of the documents, in lists that are never empty."""
        skip, limit = self._find.skip, self._find.limit
        first, after = (self._position[0], self._position[1:]) if self._position else (0, None)
        for number, scan in enumerate(self._plan.scans):
            if number < first or not scan.ranges or not limit:
                continue
            async for rows in self._rows(scan, after if number == first else None, skip + limit):
                used = rows[: skip + limit]
                batch = [row for _, row in used[skip:]]
                skip, limit = max(0, skip - len(used)), limit - len(batch)
                if used:
                    self._position = bytes([number]) + used[-1][0]
                if batch:
                    self._stats.results_returned += len(batch)
                    yield batch
                # A scan that was told the limit now ends by itself. One that is left takes a task to close.
                if not limit and (self._find.r > 1 or scan.search is not None):
                    break

    def trailer(self) -> dict[str, Any]:
        """The members of the answer that follow `docs`."""
        find, stats = self._find, self._stats
        bookmark = Bookmark(self._plan.order, self._position) if self._position else NO_BOOKMARK
        members: dict[str, Any] = {"bookmark": str(bookmark)}
        if find.execution_stats:
            stats.execution_time_ms = max(0.0, self._env.now() - self._started) * 1000
            members["execution_stats"] = stats
        # Each node looks for a whole page. The work for matches that went unused is no fault of the index.
        share = min(1, (find.skip + find.limit) / max(1, self._matches))
        examined = stats.total_docs_examined * share + stats.total_quorum_docs_examined
        threshold = self._config[SCAN_WARNING_THRESHOLD]
        wasteful = 0 < threshold < examined / max(1, stats.results_returned)
        if find.viewer is None and (found := warnings(find, self._plan, wasteful)):
            members["warning"] = "\n".join(found)
        return members

    def _rows(self, scan: Scan, after: bytes | None, wanted: int) -> AsyncIterator[list[Row]]:
        find = self._find
        if scan.search is not None:
            return self._text_rows(scan, after, wanted)
        spec, source = selection_of(scan, find), source_of(scan, find, self._located)
        covering = covers(scan.index, find, find.selector)
        if covering or find.r == 1:
            return self._ask_leads(scan, source, spec, after, wanted)
        return self._reread(self._ask_leads(scan, source, None, after, None), DocumentSelection(spec))

    def _text_rows(self, scan: Scan, after: bytes | None, wanted: int) -> AsyncIterator[list[Row]]:
        find, spec = self._find, selection_of(scan, self._find)

        async def rows(wanted: int | None) -> AsyncIterator[list[Row]]:
            async for page in self._texts.pages(self._db, find, scan, self._located, spec, after, wanted):
                yield self._counted(page)

        if find.r == 1:
            return rows(wanted)
        rest = replace(spec, selector=encode(to_json(without_text(scan.selector))))
        return self._reread(rows(None), DocumentSelection(rest))

    def _counted(self, page: Page) -> list[Row]:
        self._stats.total_keys_examined += page.counts.get(KEYS, 0)
        self._stats.total_docs_examined += page.counts.get(DOCUMENTS, 0)
        self._matches += page.counts.get(MATCHES, 0)
        return page.rows

    async def _ask_leads(
        self,
        scan: Scan,
        source: IndexSource | None,
        spec: SelectionSpec | None,
        after: bytes | None,
        wanted: int | None,
    ) -> AsyncIterator[list[Row]]:
        find, slices = self._find, 1
        ranges = stored_ranges(scan.ranges, scan.index, find.partition)

        def make(db: Database, cursor: Cursor) -> FindPage:
            if spec is None:
                cursor.limit = min(cursor.limit, QUORUM_BATCH)
            return FindPage(db.name, db.map_id, cursor, source, ranges, spec, slices, find.viewer)

        at = self._db.hash_of(find.partition + ":") if find.partition else None
        async for page in self._scatter.pages(
            self._db, make, limit=wanted, reverse=find.descending, after=after, at=at
        ):
            # Short pages first, so that a node with no matches does not hold up those that have enough.
            slices = min(2 * slices, MAX_PAGE_SLICES)
            yield self._counted(page)

    async def _reread(
        self, pages: AsyncIterator[list[Row]], selection: DocumentSelection
    ) -> AsyncIterator[list[Row]]:
        """For `r` above 1: the nodes send ids, and the selector meets the documents that a quorum holds."""
        async for page in pages:
            keys = iter([key for key, _ in page])
            wants = [Want(doc_id.decode()) for _, doc_id in page]
            async for stored in self._reader.read_many(self._db, wants, Quorum(self._find.r)):
                key, doc = next(keys), shown(stored, self._find.viewer)
                self._stats.total_quorum_docs_examined += 1
                if doc is not None and doc.live and (row := selection.document(doc)) is not None:
                    yield [(key, row)]
                if selection.needs_rest():
                    await take_turn()
