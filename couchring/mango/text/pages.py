"""A page of a `_find` from a text index, on the lead: the hits whose documents the selector matches."""

from collections import deque

from msgspec import Struct

from couchring.cluster.pages import Held, Page, PageCall, Row
from couchring.config.core import PAGE_BYTES
from couchring.config.search import RUN_HITS
from couchring.documents.audience import Viewer
from couchring.documents.model import Document
from couchring.mango.pages import DOCUMENTS, KEYS, MATCHES
from couchring.mango.selection import DocumentSelection, SelectionSpec
from couchring.partition.shardmap import Database
from couchring.runtime.slices import take_turn
from couchring.search.lead import SearchLead, SearchTarget
from couchring.search.request import Hit, SearchPlace, SearchQuery, unpack_hit
from couchring.storage.audiences import seen_by
from couchring.storage.cold_reads import ColdReads
from couchring.storage.copy import ShardCopy
from couchring.storage.reader import body_bytes

_GROWTH = 4
"""Each run of hits is this much longer than the last, which had too few matches."""


class TextSource(Struct, frozen=True, array_like=True):
    target: SearchTarget
    query: SearchQuery
    weights: bytes = b""


class FindTextPage(PageCall):
    wire_name = "FindTextPage"
    source: TextSource
    spec: SelectionSpec
    ids_only: bool
    slices: int
    """The most work to do for this page, however few rows it finds."""
    viewer: Viewer | None


class _TextScan:
    def __init__(self, call: FindTextPage) -> None:
        self.selection = DocumentSelection(call.spec)
        self.hits: deque[Row] = deque()
        self.more = True
        self.run_length = call.cursor.limit
        self.given: set[int] = set()
        """Hashes of ids. Unless the order is by id, a document that changes may come up again."""


class TextPages:
    def __init__(self, reads: ColdReads, lead: SearchLead) -> None:
        self._reads, self._lead = reads, lead

    async def page(self, db: Database, copies: list[ShardCopy], call: FindTextPage, held: Held) -> Page:
        scan, cursor, source = held.get(lambda: _TextScan(call)), call.cursor, call.source
        if not scan.hits:
            place, limit = SearchPlace(source.weights, cursor.after), min(scan.run_length, RUN_HITS)
            run = await self._lead.rank(db, copies, source.target, source.query, place, limit, totals=False)
            scan.hits, scan.more, scan.run_length = deque(run.rows), run.more, limit * _GROWTH
        page = Page([], counts={KEYS: 0, DOCUMENTS: 0})
        last = await self._fill(page, db, copies, call, scan)
        page.resume = last if scan.hits or scan.more else None
        page.counts[MATCHES] = len(page.rows)
        return page

    async def _fill(
        self, page: Page, db: Database, copies: list[ShardCopy], call: FindTextPage, scan: _TextScan
    ) -> bytes | None:
        """Add the rows, and say which key was looked at last."""
        by_shard = {db.shard_of_copy[copy.id].begin: seen_by(copy.snapshot(), call.viewer) for copy in copies}
        slices, size, last = call.slices, 0, None

        def load(row: Row) -> tuple[Hit, Document | None]:
            hit = unpack_hit(row[1])
            return hit, by_shard[db.shard_of(hit.id).begin].document(hit.id)

        runs = self._reads.runs(
            db.key, lambda _: map(load, list(scan.hits)), lambda each: body_bytes(each[1]), call.cursor.limit
        )
        async for run in runs:
            for hit, doc in run:
                last = scan.hits.popleft()[0]
                page.counts[KEYS] += 1
                if doc is not None and doc.live and hash(hit.id) not in scan.given:
                    page.counts[DOCUMENTS] += 1
                    if (row := scan.selection.document(doc, hit.marks)) is not None:
                        page.rows.append((last, hit.id.encode() if call.ids_only else row))
                        size += len(page.rows[-1][1])
                        if call.source.query.sorts:
                            scan.given.add(hash(hit.id))
                if scan.selection.needs_rest():
                    slices -= 1
                    await take_turn()
                if len(page.rows) >= call.cursor.limit or size > PAGE_BYTES or slices <= 0:
                    return last
        return last
