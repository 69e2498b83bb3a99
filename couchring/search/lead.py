"""A lead's side of a search: pages of hits, and figures, over the copies that this node leads."""

import logging
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import islice

from msgspec import Struct, msgpack

from couchring.cluster.messages import DatabaseCall
from couchring.cluster.pages import Held, Page, PageCall, Row, fill_page
from couchring.config.search import RUN_HITS
from couchring.documents.render import render
from couchring.errors import Unavailable
from couchring.partition.shardmap import Database
from couchring.search.design import SearchDefinition
from couchring.search.engine import reading
from couchring.search.engine.files import IndexLost, find_damage
from couchring.search.kind import SearchIndexes
from couchring.search.request import HitRun, IndexFiles, RunOrder, SearchPlace, SearchQuery, pack, unpack_hit
from couchring.search.workers import SearchWorkers
from couchring.storage.copy import ShardCopy

log = logging.getLogger(__name__)

_ATTEMPTS = 3

_definition_of = lru_cache(maxsize=128)(msgpack.Decoder(SearchDefinition).decode)
_unpack_run = msgpack.Decoder(HitRun).decode


class SearchTarget(Struct, frozen=True, array_like=True):
    """An index. The definition travels with the call, so that no node can have another idea of it."""

    design_id: str
    definition: bytes
    update: bool = True


class SearchPage(PageCall):
    wire_name = "SearchPage"
    target: SearchTarget
    query: SearchQuery
    place: SearchPlace
    wanted: int
    """Hits that the whole scan may take."""
    docs: bool

    @property
    def queue(self) -> SearchTarget:
        return self.target


class CountLeaves(DatabaseCall[list[int]]):
    wire_name = "CountLeaves"
    stoppable = True
    copies: list[int]
    force_lead: bool
    target: SearchTarget
    query: SearchQuery


class SearchFigures(Struct, array_like=True):
    """About one index on some copies. Each adds up across nodes."""

    documents: int = 0
    size: int = 0
    seq: int = 0
    pending: int = 0
    purges: int = 0
    built: int = 0
    """Copies on which the index has been started."""


class DescribeSearch(DatabaseCall[SearchFigures]):
    wire_name = "DescribeSearch"
    copies: list[int]
    target: SearchTarget


@dataclass
class _Ranked:
    """Hits that are ranked and not yet sent."""

    rows: deque[Row] = field(default_factory=deque)
    more: bool = True


class SearchLead:
    def __init__(self, indexes: SearchIndexes, workers: SearchWorkers) -> None:
        self._indexes, self._workers = indexes, workers

    async def page(self, db: Database, copies: list[ShardCopy], call: SearchPage, held: Held) -> Page:
        cursor, ranked, run = call.cursor, held.get(_Ranked), HitRun()
        if not ranked.rows:
            place = call.place if cursor.after is None else SearchPlace(call.place.weights, cursor.after)
            limit = min(call.wanted, RUN_HITS)
            run = await self.rank(
                db, copies, call.target, call.query, place, limit, totals=cursor.after is None
            )
            ranked.rows, ranked.more = deque(run.rows), run.more
        rows = list(islice(ranked.rows, cursor.limit))
        if call.docs and rows:
            page = await copies[0].read(lambda: fill_page(_with_docs(db, copies, rows), cursor.limit))
        else:
            page = fill_page(rows, cursor.limit)
        for _ in page.rows:
            ranked.rows.popleft()
        page.resume = page.rows[-1][0] if page.rows and (ranked.rows or ranked.more) else None
        page.total, page.counts = run.total, run.counts
        return page

    async def rank(
        self,
        db: Database,
        copies: list[ShardCopy],
        target: SearchTarget,
        query: SearchQuery,
        place: SearchPlace,
        limit: int,
        *,
        totals: bool,
    ) -> HitRun:
        analyzers = _definition_of(target.definition).analyzers

        def order(files: list[IndexFiles]) -> RunOrder:
            return RunOrder(files, analyzers, query, place, limit, totals)

        return _unpack_run(await self._read(db, copies, target, reading.run, order))

    async def count_leaves(self, db: Database, copies: list[ShardCopy], call: CountLeaves) -> list[int]:
        analyzers = _definition_of(call.target.definition).analyzers
        packed = await self._read(
            db,
            copies,
            call.target,
            reading.count_leaves,
            lambda files: RunOrder(files, analyzers, call.query),
        )
        return msgpack.decode(packed, type=list[int])

    async def figures(self, db: Database, copies: list[ShardCopy], target: SearchTarget) -> SearchFigures:
        total = SearchFigures(*msgpack.decode(await self._read(db, copies, target, reading.measure, list)))
        indexes = await self._indexes.current(
            copies, _definition_of(target.definition), target.design_id, False
        )
        for copy, index in zip(copies, indexes, strict=True):
            total.seq += index.seq
            total.pending += max(0, copy.seq - index.seq)
            total.purges += copy.committed.purge_count
            total.built += index.usable
        return total

    async def _read(
        self,
        db: Database,
        copies: list[ShardCopy],
        target: SearchTarget,
        function: Callable[[bytes], bytes],
        argument: Callable[[list[IndexFiles]], object],
    ) -> bytes:
        """An index that starts over meanwhile may have been read half erased, so then it is read again."""
        definition, update = _definition_of(target.definition), target.update
        for attempt in range(1, _ATTEMPTS + 1):
            indexes = await self._indexes.current(copies, definition, target.design_id, update)
            builds = [index.state.build for index in indexes]
            files = [each for index in indexes if (each := index.files)]
            try:
                answer = await self._workers.query(db.id, function, pack(argument(files)))
            except IndexLost as failure:
                if attempt == _ATTEMPTS:
                    raise
                for index, build in zip(indexes, builds, strict=True):
                    if index.state.build == build and await self._is_damaged(db, index.files):
                        log.warning("a search index of %r is built again: %s", db.name, failure.reason)
                        index.distrust()
                        update = True
            else:
                if all(
                    index.state.build == build for index, build in zip(indexes, builds, strict=True) if build
                ):
                    return answer
        raise Unavailable("The search index is being built again.")

    async def _is_damaged(self, db: Database, files: IndexFiles | None) -> bool:
        """Checksums decide, so that no query that merely fails can make an index start over."""
        return files is not None and await self._workers.build(db.id, find_damage, files.folder) != b""


def _with_docs(db: Database, copies: list[ShardCopy], rows: list[Row]) -> Iterator[Row]:
    by_shard = {db.shard_of_copy[copy.id].begin: copy for copy in copies}
    for key, packed in rows:
        hit = unpack_hit(packed)
        doc = by_shard[db.shard_of(hit.id).begin].document(hit.id)
        hit.doc = render(doc, None) if doc and doc.live else b"null"
        yield key, pack(hit)
