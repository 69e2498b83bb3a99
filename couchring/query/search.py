"""Search at the coordinator: weigh the query's terms over all shards, then merge the leads' hits."""

import asyncio
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from typing import NamedTuple
from weakref import WeakKeyDictionary

from msgspec import msgpack
from msgspec.structs import astuple, replace

from couchring.cluster.copies import LocalCopies
from couchring.cluster.pages import Cursor, Page
from couchring.cluster.releases import Releases
from couchring.config.search import INLINE_QUERY_CHARACTERS, MAX_ANALYZED_CHARACTERS, TIMEOUT
from couchring.config.values import Config
from couchring.documents.audience import Viewer
from couchring.documents.model import DESIGN
from couchring.errors import BadRequest, CouchError, TooLarge
from couchring.javascript.engine import JavaScript
from couchring.partition.shardmap import Database
from couchring.query.designs import DesignCache, DesignDocument
from couchring.query.scatter import Scatter, window
from couchring.quorum.leads import Leads
from couchring.quorum.writer import Write
from couchring.search.analyzers import Analyzer, analyze
from couchring.search.design import SearchDefinition, parse_search_index
from couchring.search.fields import ACCESS, PARTITION
from couchring.search.lead import (
    CountLeaves,
    DescribeSearch,
    SearchFigures,
    SearchLead,
    SearchPage,
    SearchTarget,
)
from couchring.search.order import SCORE, split_key, total_order, value_of
from couchring.search.request import (
    Hit,
    SearchPlace,
    SearchQuery,
    count_key,
    pack,
    range_key,
    unpack_hit,
    weights_of,
)
from couchring.search.scripts import check_search_indexes
from couchring.search.syntax import Syntax, parse_lucene, parse_packed
from couchring.search.tree import BooleanQuery, QueryTree, ValueQuery, weighed_leaves
from couchring.search.workers import SearchWorkers

SEARCH_PROTOCOL = 2

_unpack_tree: msgpack.Decoder[QueryTree] = msgpack.Decoder(QueryTree)


@dataclass(frozen=True)
class SearchScope:
    """What is searched."""

    db: Database
    design_id: str
    definition: SearchDefinition
    partition: str | None = None
    update: bool = True
    """Whether to wait for the index to take in the latest writes."""
    viewer: Viewer | None = field(kw_only=True)
    """The member who asks, where access is by document. It has no default, so that none is forgotten."""

    @property
    def target(self) -> SearchTarget:
        return SearchTarget(self.design_id, self.definition.packed, self.update or self.viewer is not None)

    @property
    def at(self) -> int | None:
        return None if self.partition is None else self.db.hash_of(self.partition + ":")


class RankedHit(NamedTuple):
    hit: Hit
    parts: list[str]
    """Of its sort key, one for each of the query's sorts."""


class SearchResults:
    """The totals are known. The hits are fetched as they are read, and can be read once."""

    def __init__(
        self, query: SearchQuery, place: SearchPlace, first: Page, rest: AsyncIterator[Page]
    ) -> None:
        self._query, self._first, self._rest = query, first, rest
        self.total = first.total
        self.place = place
        """After the last hit that has been handed out."""

    async def hits(self) -> AsyncIterator[list[RankedHit]]:
        sorts = total_order(self._query.sorts)
        page: Page | None = self._first
        while page is not None:
            if page.rows:
                self.place = replace(self.place, after=page.rows[-1][0])
                yield [RankedHit(unpack_hit(hit), split_key(key, sorts)[:-1]) for key, hit in page.rows]
            page = await anext(self._rest, None)

    def counts(self) -> dict[str, dict[str, int]]:
        """For each field, its values as text, the most frequent first."""
        by_number: dict[str, dict[str, int]] = {count_key(n, ""): {} for n in range(len(self._query.counts))}
        for key, count in sorted(self._first.counts.items(), key=lambda each: (-each[1], each[0])):
            number, colon, part = key.partition(":")
            if (values := by_number.get(number + colon)) is not None:
                label = value if isinstance(value := value_of(part), str) else str(value).removesuffix(".0")
                values[label] = values.get(label, 0) + count
        return dict(zip(self._query.counts, by_number.values(), strict=True))

    def ranges(self) -> list[int]:
        return [self._first.counts.get(range_key(number), 0) for number in range(len(self._query.ranges))]


class SearchCoordinator:
    def __init__(
        self,
        config: Config,
        releases: Releases,
        copies: LocalCopies,
        leads: Leads,
        scatter: Scatter,
        designs: DesignCache,
        js: JavaScript,
        workers: SearchWorkers,
        lead: SearchLead,
    ) -> None:
        self._config, self._releases, self._copies, self._leads = config, releases, copies, leads
        self._scatter, self._designs, self._js, self._workers, self._lead = (
            scatter,
            designs,
            js,
            workers,
            lead,
        )
        self._parsed: WeakKeyDictionary[DesignDocument, dict[tuple[str, str], SearchDefinition]] = (
            WeakKeyDictionary()
        )
        scatter.serve(SearchPage, lead.page)
        copies.serve(CountLeaves, self._on_count)
        copies.serve(DescribeSearch, self._on_describe)

    async def check_write(self, write: Write) -> None:
        """A write check: refuses indexes that cannot be built. What comes by replication is let in."""
        if write.replicated:
            return
        for at, draft in enumerate(write.drafts):
            if draft.id.startswith(DESIGN) and not draft.deleted and at not in write.refused:
                try:
                    await check_search_indexes(self._js, draft.fields, write.db.partitioned)
                except BadRequest as refusal:
                    write.refused[at] = refusal

    async def definition(
        self, db: Database, design_id: str, dialect: str, name: str
    ) -> SearchDefinition | None:
        """None if there is no such design document."""
        stored = (await self._designs.get(db)).get(design_id)
        if stored is None:
            return None
        known = self._parsed.setdefault(stored, {})
        if (dialect, name) not in known:
            known[dialect, name] = parse_search_index(stored.fields, dialect, name, db.partitioned)
        return known[dialect, name]

    async def parse(self, db: Database, text: str, syntax: Syntax) -> QueryTree:
        if len(text) <= INLINE_QUERY_CHARACTERS:
            return parse_lucene(text, syntax)
        return _unpack_tree.decode(await self._workers.query(db.id, parse_packed, text, pack(syntax)))

    async def analyze(self, analyzer: Analyzer, text: str) -> bytes:
        """The tokens, as JSON."""
        stopwords = analyzer.stopwords or ()
        if len(text) + len(stopwords) + sum(map(len, stopwords)) > MAX_ANALYZED_CHARACTERS:
            raise TooLarge(f"The text and its stop words may have {MAX_ANALYZED_CHARACTERS} characters.")
        return await self._workers.query("", analyze, analyzer.name, analyzer.stopwords, text)

    async def search(
        self,
        scope: SearchScope,
        query: SearchQuery,
        limit: int,
        place: SearchPlace | None = None,
        docs: bool = False,
    ) -> SearchResults:
        """With `docs`, the leads add each hit's document as it is at that moment, or `null`."""
        query = self._checked(scope, query)
        try:
            async with asyncio.timeout(self._config[TIMEOUT] / 1000):
                start = place or await self._start(scope, query)

                def make(db: Database, cursor: Cursor) -> SearchPage:
                    return SearchPage(db.name, db.map_id, cursor, scope.target, query, start, limit, docs)

                pages = window(self._scatter.pages(scope.db, make, limit=limit, at=scope.at), 0, limit)
                return SearchResults(query, start, await anext(pages), pages)
        except TimeoutError:
            reason = "The request could not be processed in a reasonable amount of time."
            raise CouchError(reason, error="timeout") from None

    async def start(self, scope: SearchScope, query: SearchQuery) -> SearchPlace:
        """For several searches whose scores are to be compared."""
        return await self._start(scope, self._checked(scope, query))

    async def prepare(
        self, scope: SearchScope, query: SearchQuery, place: SearchPlace | None
    ) -> tuple[SearchQuery, SearchPlace]:
        """For a caller that asks the leads itself: the query as they are to run it, and where they start."""
        query = self._checked(scope, query)
        return query, place or await self._start(scope, query)

    async def figures(self, scope: SearchScope) -> SearchFigures:
        self._releases.require(SEARCH_PROTOCOL, "Search")
        target = replace(scope.target, update=False)
        parts = await self._leads.ask(
            scope.db, lambda db, ids, _force: DescribeSearch(db.name, db.map_id, ids, target)
        )
        return SearchFigures(*map(sum, zip(*map(astuple, parts), strict=True)))

    def _checked(self, scope: SearchScope, query: SearchQuery) -> SearchQuery:
        self._releases.require(SEARCH_PROTOCOL, "Search")
        if scope.viewer is not None:
            named = BooleanQuery(should=tuple(ValueQuery(ACCESS, each) for each in scope.viewer.principals))
            query = replace(query, filters=(*query.filters, named))
        if scope.partition is None:
            if scope.definition.partitioned:
                raise BadRequest("`partition` parameter is mandatory for queries to this index.")
            return query
        if not scope.definition.partitioned:
            raise BadRequest("`partition` not supported on this index")
        return replace(query, filters=(*query.filters, ValueQuery(PARTITION, scope.partition)))

    async def _start(self, scope: SearchScope, query: SearchQuery) -> SearchPlace:
        if not (any(sort.field == SCORE for sort in query.sorts) and weighed_leaves(query.tree)):
            return SearchPlace()
        bare = SearchQuery(query.tree, query.filters)
        parts = await self._leads.ask(
            scope.db,
            lambda db, ids, force: CountLeaves(db.name, db.map_id, ids, force, scope.target, bare),
            scope.at,
        )
        documents, *matches = map(sum, zip(*parts, strict=True))
        return SearchPlace(weights_of(documents, matches))

    async def _on_count(self, db: Database, call: CountLeaves, _sender: str) -> list[int]:
        return await self._lead.count_leaves(
            db, await self._leads.claim(db, call.copies, call.force_lead), call
        )

    async def _on_describe(self, db: Database, call: DescribeSearch, _sender: str) -> SearchFigures:
        return await self._lead.figures(
            db, [self._copies.open(db, each) for each in call.copies], call.target
        )
