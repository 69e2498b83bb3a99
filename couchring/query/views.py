"""Views at the coordinator: ask the leads, merge their rows or groups, and look after the indexes."""

from collections.abc import AsyncIterator
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from msgspec.structs import astuple

from couchring.cluster.copies import LocalCopies
from couchring.cluster.messages import DatabaseCall
from couchring.cluster.pages import Cursor, Page, Row
from couchring.cluster.peers import Peers
from couchring.config.values import Config
from couchring.config.views import PARTITION_QUERY_LIMIT, QUERY_LIMIT
from couchring.documents.json import decode, encode
from couchring.documents.model import DESIGN
from couchring.documents.render import Extras
from couchring.errors import BadRequest, NotFound, QueryParseError
from couchring.indexing.collation import ICU_VERSION
from couchring.indexing.functions import Reducer
from couchring.indexing.indexes import Figures, Indexes
from couchring.javascript.engine import JavaScript
from couchring.partition.shardmap import Database
from couchring.query.designs import DesignCache, DesignDocument
from couchring.query.scatter import Scatter, window
from couchring.query.upkeep import Upkeep
from couchring.quorum.leads import Leads
from couchring.quorum.writer import Write
from couchring.views.design import ViewGroup, parse_design
from couchring.views.functions import check_functions
from couchring.views.lead import IndexReference, QueryView, ViewPages, definition_of
from couchring.views.pages import Group, Selection, combine, unpack_group
from couchring.views.query import Query, check_query, selections

_OVERFLOW = b'{"reduce_overflow_error":'


class DescribeIndex(DatabaseCall[Figures]):
    wire_name = "DescribeIndex"
    definition: bytes
    copies: list[int]


class CompactIndex(DatabaseCall[None]):
    wire_name = "CompactIndex"
    definition: bytes


_parsed: WeakKeyDictionary[DesignDocument, ViewGroup] = WeakKeyDictionary()


def parsed(db: Database, stored: DesignDocument) -> ViewGroup:
    """The views of a cached design document, worked out once for each revision."""
    design = _parsed.get(stored)
    if design is None:
        design = _parsed[stored] = parse_design(stored.fields, partitioned=db.partitioned)
    return design


def limit_of(query: Query, config: Config) -> int:
    most = config[QUERY_LIMIT if query.partition is None else PARTITION_QUERY_LIMIT]
    if query.limit is not None and query.limit > most:
        raise QueryParseError(f"Limit is too large, must not exceed {most}")
    return most if query.limit is None else query.limit


class Views:
    def __init__(
        self,
        config: Config,
        peers: Peers,
        copies: LocalCopies,
        leads: Leads,
        scatter: Scatter,
        designs: DesignCache,
        js: JavaScript,
        indexes: Indexes,
        upkeep: Upkeep,
    ) -> None:
        self._leads, self._scatter, self._designs = leads, scatter, designs
        self._config, self._peers, self._copies, self._js = config, peers, copies, js
        self._indexes, self._upkeep = indexes, upkeep
        scatter.serve(QueryView, ViewPages(peers, indexes).page)
        copies.serve(DescribeIndex, self._on_describe)
        copies.serve(
            CompactIndex,
            lambda db, call, _: indexes.compact_soon(copies.of(db), definition_of(call.definition)),
        )

    async def check_write(self, write: Write) -> None:
        """A write check: refuses design documents of the wrong shape, and views that do not compile."""
        for at, draft in enumerate(write.drafts):
            if draft.id.startswith(DESIGN) and not draft.deleted and at not in write.refused:
                try:
                    await check_functions(
                        self._js, parse_design(draft.fields, partitioned=write.db.partitioned)
                    )
                except BadRequest as refusal:
                    write.refused[at] = refusal

    async def design(self, db: Database, design_id: str) -> ViewGroup | None:
        stored = (await self._designs.get(db)).get(design_id)
        return None if stored is None else parsed(db, stored)

    def query(
        self, db: Database, design: ViewGroup, name: str, query: Query, docs: Extras | None = None
    ) -> AsyncIterator[Page]:
        """Pages of rows as JSON. The first has the total, the offset before `skip`, and the seqs.

        A query that cannot be answered raises at once. With `docs`, the leads add the rows' documents, except
        to those rows that start with `LINKED`.
        """
        number = design.views.get(name)
        if number is None:
            raise NotFound("missing_named_view")
        view = design.definition.views[number]
        check_query(query, design.definition, view)
        limit = limit_of(query, self._config)
        return window(self._pages(db, design, number, query, docs, query.skip + limit), query.skip, limit)

    async def info(self, db: Database, design: ViewGroup) -> dict[str, Any]:
        packed = design.definition.packed
        parts = await self._leads.ask(
            db, lambda db, ids, _force_lead: DescribeIndex(db.name, db.map_id, packed, ids)
        )
        total = Figures(*map(sum, zip(*map(astuple, parts), strict=True)))
        return {
            "signature": design.definition.signature.hex(),
            "language": design.definition.language,
            "update_seq": total.seq,
            "purge_seq": total.purges,
            "updates_pending": dict.fromkeys(("minimum", "preferred", "total"), total.pending),
            "sizes": {"file": total.file_size, "active": total.size, "external": total.size},
            "updater_running": total.updating > 0,
            "compact_running": total.compacting > 0,
            "waiting_clients": total.waiting,
            "waiting_commit": False,
            "collator_versions": [ICU_VERSION],
        }

    async def compact(self, db: Database, design: ViewGroup) -> None:
        await self._peers.broadcast(CompactIndex(db.name, db.map_id, design.definition.packed))

    async def clean(self, db: Database) -> None:
        await self._upkeep.clean_everywhere(db)

    def _on_describe(self, db: Database, call: DescribeIndex, _sender: str) -> Figures:
        copies = [self._copies.open(db, each) for each in call.copies]
        return self._indexes.figures(copies, definition_of(call.definition))

    async def _pages(
        self, db: Database, design: ViewGroup, number: int, query: Query, docs: Extras | None, wanted: int
    ) -> AsyncIterator[Page]:
        definition, view = design.definition, design.definition.views[number]
        target = IndexReference(design.id, definition.packed)
        at = None if query.partition is None else db.hash_of(query.partition + ":")
        reducer = None
        if query.reduces(view):
            reducer = self._indexes.functions(db.key, db.name, definition, design.id).reducer(view)

        def make(selection: Selection, db: Database, cursor: Cursor) -> QueryView:
            reduce = reducer is not None
            return QueryView(
                db.name, db.map_id, cursor, target, number, selection, reduce, query.update, docs
            )

        async for selection in selections(query, view, len(db.shards)):
            after = None
            # The scatter counts a group once for each node that has a part, so it may stop too soon.
            while True:
                async for page in self._scatter.pages(
                    db, partial(make, selection), limit=wanted, reverse=query.descending, after=after, at=at
                ):
                    after = page.resume
                    if reducer is not None:
                        page.rows = await _finish(reducer, page.rows, query.descending)
                    wanted -= len(page.rows)
                    yield page
                if wanted <= 0:
                    return
                if after is None:
                    break


async def _finish(reducer: Reducer, parts: list[Row], descending: bool) -> list[Row]:
    """Join the nodes' parts of each group into the row that the client gets."""
    firsts: dict[bytes, Group] = {}
    partials: dict[bytes, list[bytes]] = {}
    for key, packed in parts:
        part = unpack_group(packed)
        partials.setdefault(key, []).append(part.partial)
        first = firsts.setdefault(key, part)
        if part.first > first.first if descending else part.first < first.first:
            firsts[key] = part
    rows = []
    for key, reduced in zip(partials, await combine(reducer, list(partials.values())), strict=True):
        if reduced.startswith(_OVERFLOW):
            reason = decode(reduced)["reduce_overflow_error"]
            rows.append((key, encode({"key": None, "error": "reduce_overflow_error", "reason": reason})))
        else:
            rows.append((key, b'{"key":%b,"value":%b}' % (firsts[key].key, reducer.finish(reduced))))
    return rows
