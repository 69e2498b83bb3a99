"""A lead's side of a view query: one page over the copies that this node leads."""

from collections.abc import Hashable, Iterator
from functools import lru_cache, partial
from itertools import chain
from typing import Any

import msgspec
from msgspec import Struct

from couchring.cluster.pages import Held, Page, PageCall, Row, fill_page, fill_page_from_runs
from couchring.cluster.peers import Peers
from couchring.documents.render import PLAIN, Extras, render
from couchring.errors import Unavailable
from couchring.indexing.collation import ICU_VERSION
from couchring.indexing.definition import unpack_definition
from couchring.indexing.indexes import Indexes
from couchring.indexing.rows import collation_of
from couchring.indexing.tree import IndexTree
from couchring.partition.shardmap import Database
from couchring.storage.copy import ShardCopy
from couchring.views import pages
from couchring.views.pages import Selection

LINKED = b"@"
"""Starts a row whose value names another document or revision. The coordinator has to add that."""


class IndexReference(Struct, frozen=True, array_like=True, gc=False):
    """An index. The definition travels with the call, so that no node can have another idea of it."""

    design_id: str
    definition: bytes
    icu_version: str = ICU_VERSION


class QueryView(PageCall):
    wire_name = "QueryView"
    target: IndexReference
    view: int
    selection: Selection
    reduce: bool
    update: str
    docs: Extras | None
    """How to show each row's document, if at all."""

    @property
    def queue(self) -> Hashable:
        return self.wire_name, self.update


class RowOrigin(Struct, gc=False):
    """The members of a row that say which document goes with it."""

    id: str
    value: Any

    @property
    def linked(self) -> bool:
        value = self.value
        return type(value) is dict and (value.get("_id", self.id) != self.id or "_rev" in value)


decode_source = msgspec.json.Decoder(RowOrigin).decode
definition_of = lru_cache(maxsize=128)(unpack_definition)


def with_doc(row: bytes, doc: bytes) -> bytes:
    return b'%b,"doc":%b}' % (row[:-1], doc)


class ViewPages:
    def __init__(self, peers: Peers, indexes: Indexes) -> None:
        self._peers, self._indexes, self._reads = peers, indexes, indexes.reads

    async def page(self, db: Database, copies: list[ShardCopy], call: QueryView, held: Held) -> Page:
        trees: list[IndexTree] = held.get(list)
        if not trees:
            trees += await self._open(copies, call)
        if call.reduce:
            page = await self._groups(db, trees, call)
        else:
            page = await self._reads.run(db.key, partial(_rows, db, copies, trees, call))
        if call.cursor.after is None:
            shards = db.shard_of_copy
            page.seqs = [
                ((shard := shards[copy.id]).begin, shard.end, copy.committed.line, tree.seq)
                for copy, tree in zip(copies, trees, strict=True)
            ]
        return page

    async def _open(self, copies: list[ShardCopy], call: QueryView) -> list[IndexTree]:
        target = call.target
        if target.icu_version != ICU_VERSION:
            raise Unavailable(
                f"Node {self._peers.name} collates with ICU {ICU_VERSION}, and the node that was asked with "
                f"{target.icu_version}. Views need the same version on every node."
            )
        definition = definition_of(target.definition)
        trees = await self._indexes.open(
            copies, definition, call.view, update=call.update == "true", design_id=target.design_id
        )
        if call.update == "lazy":
            self._indexes.update_soon(copies, definition, target.design_id)
        return trees

    async def _groups(self, db: Database, trees: list[IndexTree], call: QueryView) -> Page:
        if not call.cursor.limit:
            return Page([])
        definition = definition_of(call.target.definition)
        view = definition.views[call.view]
        reducer = self._indexes.functions(db.key, db.name, definition, call.target.design_id).reducer(view)
        read = partial(
            pages.groups, trees, call.selection, call.cursor.after, call.cursor.limit, collation_of(view)
        )
        found, more = await self._reads.run(db.key, read)
        groups = await pages.reduced(found, reducer)
        return Page(groups, groups[-1][0] if more else None)


def _rows(db: Database, copies: list[ShardCopy], trees: list[IndexTree], call: QueryView) -> Page:
    runs = pages.rows(trees, call.selection, call.cursor.after)
    if call.docs is None:
        page = fill_page_from_runs(runs, call.cursor.limit)
    else:
        rows = _with_docs(db, copies, chain.from_iterable(runs), PLAIN if call.docs == PLAIN else call.docs)
        page = fill_page(rows, call.cursor.limit)
    if call.cursor.after is None:
        page.total, page.offset = pages.position(trees, call.selection)
    return page


def _with_docs(db: Database, copies: list[ShardCopy], rows: Iterator[Row], extras: Extras) -> Iterator[Row]:
    by_shard = {db.shard_of_copy[copy.id].begin: copy for copy in copies}
    for key, row in rows:
        source = decode_source(row)
        if source.linked:
            yield key, LINKED + row
        else:
            doc = by_shard[db.shard_of(source.id).begin].document(source.id)
            yield key, with_doc(row, render(doc, None, extras) if doc and doc.live else b"null")
