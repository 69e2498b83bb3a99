"""A page of a `_find`, made on the node that leads the shards, so that only matches travel."""

from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from heapq import merge
from operator import attrgetter, itemgetter
from typing import Any

import msgspec
from msgspec import Struct

from couchring.cluster.pages import Cursor, Held, Page, PageCall, Row
from couchring.config.core import PAGE_BYTES
from couchring.documents.audience import Viewer
from couchring.documents.model import DESIGN, Document
from couchring.indexing.definition import unpack_definition
from couchring.indexing.indexes import Indexes
from couchring.indexing.tree import IndexTree, merged
from couchring.mango.fields import Path
from couchring.mango.ranges import Span
from couchring.mango.selection import DocumentSelection, SelectionSpec
from couchring.partition.shardmap import Database
from couchring.runtime.slices import take_turn
from couchring.storage.audiences import seen_by
from couchring.storage.cold_reads import ColdReads
from couchring.storage.copy import ShardCopy
from couchring.storage.disk import Disk, prefix_end
from couchring.storage.reader import LAST_ID, CopyReader, beyond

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
    viewer: Viewer | None = None

    @property
    def queue(self) -> tuple[str, bool]:
        return self.wire_name, self.index is not None and self.index.update


class _Named(Struct, gc=False):
    id: str


class _Keyed(_Named, gc=False):
    key: list[Any]


_read_name = msgspec.json.Decoder(_Named).decode
_read_key = msgspec.json.Decoder(_Keyed).decode
_definition = lru_cache(maxsize=256)(unpack_definition)
_ANYTHING = SelectionSpec(b"{}", b"", [], False)

_Candidate = tuple[bytes, Document | None, bytes]
"""What has been read and is yet to be examined: a sort key, its document if needed, and its index row."""


_seq = attrgetter("committed.seq")


class FindPages:
    def __init__(self, data: Disk, indexes: Indexes) -> None:
        self._data, self._indexes = data, indexes

    async def page(self, db: Database, copies: list[ShardCopy], call: FindPage, held: Held) -> Page:
        kept: list[_Scanner] = held.get(list)
        if not kept:
            kept.append(await self._open(db, copies, call))
        return await kept[0].page(call)

    async def count(
        self, copies: list[ShardCopy], index: IndexSource | None, ranges: list[Span]
    ) -> int | None:
        """How many documents the ranges hold, from stored counts. None if the rows have to be read."""
        if index is None:
            return sum([await self._count_ids(copy, *span) for copy in copies for span in ranges])
        if _definition(index.definition).include_design:
            return None
        trees = await self._trees(copies, index)
        return sum(tree.seek(stop)[0] - tree.seek(start)[0] for tree in trees for start, stop in ranges)

    async def _count_ids(self, copy: ShardCopy, start: bytes, stop: bytes) -> int:
        """Without design documents, which no selector matches."""
        among = max(start, DESIGN.encode()), min(stop, prefix_end(DESIGN.encode()))
        designs = await copy.read(lambda: len(list(copy.live(*among)))) if among[0] < among[1] else 0
        before_stop = copy.committed.doc_count if stop >= LAST_ID else await copy.live_before(stop)
        return max(0, before_stop - (await copy.live_before(start) if start else 0) - designs)

    async def _trees(self, copies: list[ShardCopy], index: IndexSource) -> list[IndexTree]:
        definition = _definition(index.definition)
        return await self._indexes.open(
            copies, definition, index.view, update=index.update, design_id=index.design_id
        )

    async def _open(self, db: Database, copies: list[ShardCopy], call: FindPage) -> "_Scanner":
        trees, all_match = [], False
        earlier = self._data.snapshot() if call.viewer and call.index else None
        if index := call.index:
            seqs = list(map(_seq, copies))
            trees = await self._trees(copies, index)
            # A document that is newer than its row may no longer be what the row says.
            all_match = index.exact and index.update and seqs == list(map(_seq, copies))
        snapshot = self._data.snapshot()
        readers = {
            db.shard_of_copy[copy.id].begin: seen_by(copy.at(snapshot), call.viewer, earlier)
            for copy in copies
        }
        selection = DocumentSelection(call.spec or _ANYTHING, all_match)
        return _Scanner(self._data.reads, db, call, trees, readers, selection)


class _Scanner:
    def __init__(
        self,
        reads: ColdReads,
        db: Database,
        call: FindPage,
        trees: list[IndexTree],
        readers: dict[int, CopyReader],
        selection: DocumentSelection,
    ) -> None:
        self._db, self._trees, self._readers, self._selection = db, trees, readers, selection
        self._reads, self._ids_only = reads, call.spec is None
        self._is_for_member = call.viewer is not None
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
        find, examine = (self._by_index, self._examine_entry) if call.index else (self._by_id, self._examine)
        last = None
        for span in _remaining(call.ranges, cursor):
            after = partial(_after, find, span, cursor.reverse)
            runs = self._reads.runs(self._db.key, after, _size, cursor.limit - len(rows) + 1)
            async for run in runs:
                for found in run:
                    row = examine(found)
                    # A page ends only once a further step is known, so that the last page says that it is.
                    if last is not None and (len(rows) >= cursor.limit or size > PAGE_BYTES or slices <= 0):
                        # The loop would start a task to close it.
                        await runs.aclose()
                        return last
                    last = found[0]
                    if row is not None:
                        rows.append((last, row))
                        size += len(row)
                    if needs_rest():
                        slices -= 1
                        await take_turn()
            if needs_rest(len(self._readers)):
                await take_turn()
        return None

    def _by_id(self, start: bytes, stop: bytes, reverse: bool) -> Iterator[_Candidate]:
        if stop == start + b"\0":
            doc_id = start.decode(errors="replace")
            doc = None if doc_id.startswith("_") else self._load(doc_id)
            return iter([(start, doc, b"")] if doc and doc.live else [])
        each = [reader.live_documents(start, stop, reverse) for reader in self._readers.values()]
        return ((key, doc, b"") for key, doc in merge(*each, key=itemgetter(0), reverse=reverse))

    def _by_index(self, start: bytes, stop: bytes, reverse: bool) -> Iterator[_Candidate]:
        bare = (self._ids_only or self._covering is not None) and not self._is_for_member
        for key, text in merged(self._trees, start, stop, reverse):
            yield key, None if bare else self._load(_read_name(text).id), text

    def _examine(self, found: _Candidate) -> bytes | None:
        key, doc, _ = found
        self._keys += 1
        self._documents += not self._ids_only
        if doc is None or doc.id.startswith(DESIGN):
            return None
        return key if self._ids_only else self._selection.document(doc)

    def _examine_entry(self, found: _Candidate) -> bytes | None:
        _, doc, text = found
        if self._is_for_member and doc is None:
            return None
        self._keys += 1
        if self._covering is not None:
            entry = _read_key(text)
            if entry.id.startswith(DESIGN):
                return None
            return self._selection.key(entry.id, self._covering, entry.key, len(text))
        if self._ids_only:
            doc_id = _read_name(text).id
            return None if doc_id.startswith(DESIGN) else doc_id.encode()
        if doc is None or not doc.live or doc.id.startswith(DESIGN):
            return None
        self._documents += 1
        return self._selection.document(doc)

    def _load(self, doc_id: str) -> Document | None:
        reader = self._readers.get(self._db.shard_of(doc_id).begin)
        return reader.document(doc_id) if reader else None


def _after(
    find: Callable[[bytes, bytes, bool], Iterator[_Candidate]],
    span: Span,
    reverse: bool,
    last: _Candidate | None,
) -> Iterator[_Candidate]:
    return find(*beyond(last[0] if last else None, *span, reverse), reverse)


def _size(found: _Candidate) -> int:
    _, doc, text = found
    return len(text) + (len(doc.revisions[0].body) if doc and doc.revisions else 0)


def _remaining(ranges: list[Span], cursor: Cursor) -> Iterator[Span]:
    """The parts of the ranges beyond the cursor, in its direction."""
    for span in reversed(ranges) if cursor.reverse else ranges:
        start, stop = beyond(cursor.after, *span, cursor.reverse)
        if start < stop:
            yield start, stop
