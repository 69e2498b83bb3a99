"""`_all_docs` and its relatives: documents in order of id."""

from collections.abc import AsyncIterator, Iterable, Iterator
from heapq import merge

from msgspec import Raw, Struct

from couchring.cluster.pages import Cursor, Held, Page, PageCall, Row, ShardSeq, fill_page
from couchring.config.core import PAGE_ROWS
from couchring.documents.audience import Viewer
from couchring.documents.json import encode
from couchring.documents.model import DESIGN, Document
from couchring.documents.render import PLAIN, Extras, render
from couchring.partition.shardmap import Database
from couchring.query.scatter import Scatter, window
from couchring.quorum.leads import Leads
from couchring.storage.audiences import ViewerReader, seen_by
from couchring.storage.copy import ShardCopy
from couchring.storage.disk import prefix_end
from couchring.storage.reader import LAST_ID, CopyReader, beyond
from couchring.storage.store import Store


class Listing(Struct, frozen=True, array_like=True):
    start: bytes = b""
    stop: bytes = LAST_ID
    """Ids in UTF-8 with `start <= id < stop`, whichever the direction."""
    within: str = ""
    """A prefix that confines the ids, the total and the offset: `_design/`, or a partition and its colon."""
    local: bool = False
    docs: bool = False
    extras: Extras = PLAIN
    purges: bool = False
    """List what has been purged from each document instead."""
    conflicts: bool = False
    """List the conflicted documents instead, each with its winner and losers."""
    strict: bool = False
    """Show every write that a majority of the copies has, or fail."""
    viewer: Viewer | None = None


class ListDocuments(PageCall):
    wire_name = "ListDocuments"
    listing: Listing

    @property
    def queue(self) -> tuple[str, bool]:
        return self.wire_name, self.listing.strict


def mark_of(db: Database, copy: ShardCopy) -> ShardSeq:
    return *db.shard_of_copy[copy.id].range, copy.committed.line, copy.seq


def row_of(doc: Document, body: bytes | None) -> bytes:
    """A row of the listing. `body` is its `doc` member, if it has one."""
    name, leaf = encode(doc.id), doc.tree.leaves[0]
    value = {"rev": leaf.rev, "deleted": True} if leaf.deleted else {"rev": leaf.rev}
    if body is None:
        return b'{"id":%b,"key":%b,"value":%b}' % (name, name, encode(value))
    return b'{"id":%b,"key":%b,"value":%b,"doc":%b}' % (name, name, encode(value), body)


class Lister:
    def __init__(self, store: Store, leads: Leads, scatter: Scatter) -> None:
        self._store, self._leads, self._scatter = store, leads, scatter
        scatter.serve(ListDocuments, self._page)

    def pages(
        self, db: Database, listing: Listing, reverse: bool = False, skip: int = 0, limit: int | None = None
    ) -> AsyncIterator[Page]:
        """A row's sort key is its id. The first page's offset does not count the skipped rows."""

        def make(db: Database, cursor: Cursor) -> ListDocuments:
            return ListDocuments(db.name, db.map_id, cursor, listing)

        at = db.hash_of(listing.within) if listing.within.endswith(":") else None
        wanted = None if limit is None else skip + limit
        return window(self._scatter.pages(db, make, limit=wanted, reverse=reverse, at=at), skip, limit)

    async def _page(self, db: Database, copies: list[ShardCopy], call: ListDocuments, held: Held) -> Page:
        listing, cursor = call.listing, call.cursor
        if listing.strict:
            await self._leads.gather(db, copies)
        first = listing.within.encode()
        last = prefix_end(first) if first else LAST_ID
        start, stop = (min(max(bound, first), last) for bound in (listing.start, listing.stop))
        start, stop = beyond(cursor.after, start, stop, cursor.reverse)
        snapshot = held.get(self._store.disks.data.snapshot)
        marks = [mark_of(db, copy) for copy in copies] if cursor.after is None else []
        readers = [seen_by(copy.at(snapshot), listing.viewer) for copy in copies]

        def read() -> Page:
            if listing.docs and not (listing.purges or listing.conflicts or listing.local):
                # The merge holds a document of every copy. Only those that fit the page are rendered.
                docs = (reader.live_documents(start, stop, cursor.reverse) for reader in readers)
                return fill_page(_with_docs(merge(*docs, reverse=cursor.reverse), listing), cursor.limit)
            each = [_rows(reader, listing, start, stop, cursor.reverse) for reader in readers]
            fill = _fill_sparse_page if listing.local or listing.purges else fill_page
            return fill(merge(*each, reverse=cursor.reverse), cursor.limit)

        page = await self._store.reads.run(db.key, read)
        if cursor.after is None:
            page.seqs = marks
            before = (stop, last) if cursor.reverse else (first, start)
            for copy, reader in () if listing.local else zip(copies, readers, strict=True):
                page.total += await self._count(copy, reader, listing, first, last)
                page.offset += await self._count(copy, reader, listing, *before)
        return page

    async def _count(
        self, copy: ShardCopy, reader: CopyReader, listing: Listing, start: bytes, stop: bytes
    ) -> int:
        if start >= stop:
            return 0
        if isinstance(reader, ViewerReader):
            return await reader.count(self._store.reads, start, stop, listing.conflicts)
        if listing.conflicts:
            return await copy.conflicted_before(stop) - await copy.conflicted_before(start)
        if start.startswith(DESIGN.encode()) and stop <= prefix_end(DESIGN.encode()):
            return await self._store.reads.run(copy.database_key, lambda: len(list(copy.live(start, stop))))
        before_stop = copy.committed.doc_count if stop == LAST_ID else await copy.live_before(stop)
        return before_stop - (await copy.live_before(start) if start else 0)


def _fill_sparse_page(steps: Iterable[Row], limit: int) -> Page:
    """Like `fill_page`, where an empty payload is no row. It ends early if it has passed many of those."""
    passed: list[bytes] = []

    def rows() -> Iterator[Row]:
        for key, row in steps:
            if row:
                yield key, row
            else:
                passed.append(key)
                if len(passed) == PAGE_ROWS:
                    return

    page = fill_page(rows(), limit)
    if len(passed) == PAGE_ROWS:
        page.resume = passed[-1]
    return page


def _rows(copy: CopyReader, listing: Listing, start: bytes, stop: bytes, reverse: bool) -> Iterator[Row]:
    if listing.purges:
        for key, doc in copy.documents(start, stop, reverse) if copy.meta().purge_count else ():
            yield key, b",".join(encode({"id": doc.id, "revs": each.leaves}) for each in doc.tree.purges)
    elif listing.conflicts:
        for key, doc in copy.conflicted(start, stop, reverse) if copy.meta().conflict_count else ():
            winner, *losers = (leaf.rev for leaf in doc.tree.leaves if not leaf.deleted)
            row = {"id": doc.id, "key": doc.id, "winner": winner, "losers": losers}
            yield key, encode(row | {"doc": Raw(render(doc, None, listing.extras))} if listing.docs else row)
    elif listing.local:
        for key, doc in copy.documents(start, stop, reverse, local=True):
            body = render(doc, None, listing.extras) if listing.docs and doc.live else None
            yield key, row_of(doc, body) if doc.live else b""
    else:
        for key, rev in copy.live(start, stop, reverse):
            name = encode(key.decode())
            yield key, b'{"id":%b,"key":%b,"value":{"rev":%b}}' % (name, name, encode(rev.decode()))


def _with_docs(docs: Iterable[tuple[bytes, Document]], listing: Listing) -> Iterator[Row]:
    extras = PLAIN if listing.extras == PLAIN else listing.extras
    for key, doc in docs:
        name, rev, body = encode(doc.id), encode(doc.tree.leaves[0].rev), render(doc, None, extras)
        yield key, b'{"id":%b,"key":%b,"value":{"rev":%b},"doc":%b}' % (name, name, rev, body)
