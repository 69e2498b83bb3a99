"""A page of a `_find`, made on the node that leads the shards, so that only matches travel."""

from collections.abc import Iterator
from functools import lru_cache
from heapq import merge
from operator import itemgetter
from typing import Any

import msgspec
from msgspec import Struct

from couchring.cluster.pages import Cursor, Held, Page, PageCall, Row
from couchring.config.core import PAGE_BYTES
from couchring.documents.model import DESIGN, Document
from couchring.indexing.definition import unpack_definition
from couchring.indexing.indexes import Indexes
from couchring.indexing.tree import IndexTree, merged
from couchring.mango.fields import Path
from couchring.mango.ranges import Span
from couchring.mango.selection import DocumentSelection, SelectionSpec
from couchring.partition.ring import Range
from couchring.partition.shardmap import Database
from couchring.runtime.slices import take_turn
from couchring.storage.copy import ShardCopy
from couchring.storage.disk import Disk
from couchring.storage.reader import CopyReader

KEYS, DOCUMENTS, MATCHES = "keys", "documents", "matches"
"""What a page counts."""


class IndexSource(Struct, frozen=True, array_like=True):
    design_id: str
    definition: bytes
    view: int
    update: bool
    covering: tuple[Path, ...] | None
    """The index's columns, if they are enough to answer from."""
    exact: bool
    """Every row in the ranges matches the selector."""


class FindPage(PageCall):
    wire_name = "FindPage"
    index: IndexSource | None
    """None to scan the documents by id."""
    ranges: list[Span]
    """Of whole sort keys."""
    spec: SelectionSpec | None
    """None for the ids alone, unexamined."""
    slices: int
    """The most work to do for this page, however few rows it finds."""


class _Named(Struct, gc=False):
    id: str


class _Keyed(_Named, gc=False):
    key: list[Any]


_read_name = msgspec.json.Decoder(_Named).decode
_read_key = msgspec.json.Decoder(_Keyed).decode
_definition = lru_cache(maxsize=256)(unpack_definition)
_ANYTHING = SelectionSpec(b"{}", b"", [], False)

Step = tuple[bytes, bytes | None]
"""A sort key that has been looked at, and the row that it gives, if any."""


class FindPages:
    def __init__(self, data: Disk, indexes: Indexes) -> None:
        self._data, self._indexes = data, indexes

    async def page(self, db: Database, copies: list[ShardCopy], call: FindPage, held: Held) -> Page:
        kept: list[_Scanner] = held.get(list)
        if not kept:
            kept.append(await self._open(db, copies, call))
        return await kept[0].page(call)

    async def _open(self, db: Database, copies: list[ShardCopy], call: FindPage) -> "_Scanner":
        trees, all_match = [], False
        if index := call.index:
            seqs = [copy.seq for copy in copies]
            trees = await self._indexes.open(
                copies,
                _definition(index.definition),
                index.view,
                update=index.update,
                design_id=index.design_id,
            )
            # A document that is newer than its row may no longer be what the row says.
            all_match = index.exact and index.update and seqs == [copy.seq for copy in copies]
        snapshot = self._data.snapshot()
        readers = {db.shard_of_copy[copy.id].range: copy.at(snapshot) for copy in copies}
        return _Scanner(db, call, trees, readers, DocumentSelection(call.spec or _ANYTHING, all_match))


class _Scanner:
    def __init__(
        self,
        db: Database,
        call: FindPage,
        trees: list[IndexTree],
        readers: dict[Range, CopyReader],
        selection: DocumentSelection,
    ) -> None:
        self._db, self._trees, self._readers, self._selection = db, trees, readers, selection
        self._ids_only = call.spec is None
        self._covering = call.index.covering if call.index else None
        self._keys = self._documents = 0

    async def page(self, call: FindPage) -> Page:
        self._keys = self._documents = 0
        rows: list[Row] = []
        resume = await self._fill(rows, call)
        return Page(rows, resume, counts={KEYS: self._keys, DOCUMENTS: self._documents, MATCHES: len(rows)})

    async def _fill(self, rows: list[Row], call: FindPage) -> bytes | None:
        """Add the page's rows, and say where the next page starts."""
        cursor, slices, size = call.cursor, call.slices, 0
        needs_rest = self._selection.needs_rest
        steps_in = self._index_steps if call.index else self._id_steps
        last = None
        for start, stop in _remaining(call.ranges, cursor):
            for key, row in steps_in(start, stop, cursor.reverse):
                # A page ends only once a further step is known, so that the last page says that it is.
                if last is not None and (len(rows) >= cursor.limit or size > PAGE_BYTES or slices <= 0):
                    return last
                last = key
                if row is not None:
                    rows.append((key, row))
                    size += len(row)
                if needs_rest():
                    slices -= 1
                    await take_turn()
            if needs_rest(len(self._readers)):
                await take_turn()
        return None

    def _id_steps(self, start: bytes, stop: bytes, reverse: bool) -> Iterator[Step]:
        for key, doc in self._by_id(start, stop, reverse):
            if not doc.live:
                yield key, None
                continue
            self._keys += 1
            self._documents += not self._ids_only
            if doc.id.startswith(DESIGN):
                yield key, None
            else:
                yield key, key if self._ids_only else self._selection.document(doc)

    def _by_id(self, start: bytes, stop: bytes, reverse: bool) -> Iterator[tuple[bytes, Document]]:
        if stop == start + b"\0":
            doc_id = start.decode(errors="replace")
            doc = None if doc_id.startswith("_") else self._load(doc_id)
            return iter([(start, doc)] if doc else [])
        each = [reader.documents(start, stop, reverse) for reader in self._readers.values()]
        return merge(*each, key=itemgetter(0), reverse=reverse)

    def _index_steps(self, start: bytes, stop: bytes, reverse: bool) -> Iterator[Step]:
        selection, covering = self._selection, self._covering
        for key, text in merged(self._trees, start, stop, reverse):
            self._keys += 1
            entry = _read_name(text) if covering is None else _read_key(text)
            if entry.id.startswith(DESIGN):
                yield key, None
            elif covering is not None and isinstance(entry, _Keyed):
                yield key, selection.key(entry.id, covering, entry.key, len(text))
            elif self._ids_only:
                yield key, entry.id.encode()
            elif (doc := self._load(entry.id)) and doc.live:
                self._documents += 1
                yield key, selection.document(doc)
            else:
                yield key, None

    def _load(self, doc_id: str) -> Document | None:
        reader = self._readers.get(self._db.shard_of(doc_id).range)
        return reader.document(doc_id) if reader else None


def _remaining(ranges: list[Span], cursor: Cursor) -> Iterator[Span]:
    """The parts of the ranges beyond the cursor, in its direction."""
    after = cursor.after
    for start, stop in reversed(ranges) if cursor.reverse else ranges:
        if after is not None:
            start, stop = (start, min(stop, after)) if cursor.reverse else (max(start, after + b"\0"), stop)
        if start < stop:
            yield start, stop
