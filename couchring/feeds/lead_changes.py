"""The changes feed at the lead: a stretch of each copy's sequence, filtered and rendered."""

from collections.abc import Awaitable, Callable, Iterator, Mapping
from functools import partial

from msgspec import Struct
from msgspec.structs import replace

from couchring.cluster.copies import LocalCopies
from couchring.cluster.messages import DatabaseCall
from couchring.config.core import PAGE_BYTES, PAGE_ROWS
from couchring.documents.json import decode, encode
from couchring.documents.model import DESIGN, Document, Leaf, Revision
from couchring.documents.render import PLAIN, Extras, render
from couchring.feeds.wakeups import Wakeups
from couchring.handoff.translation.seqmap import Piece
from couchring.handoff.translation.translator import Translator
from couchring.mango.fields import parse_fields, project
from couchring.partition.shardmap import Database
from couchring.quorum.leads import Leads
from couchring.runtime.slices import SLICE_BYTES, in_slices, take_turn
from couchring.storage import keys
from couchring.storage.cold_reads import ColdReads
from couchring.storage.copy import ShardCopy
from couchring.storage.disk import prefix_end
from couchring.storage.reader import CopyReader
from couchring.storage.records import NO_STAMP, Change, Position

DocumentFilter = Callable[[Database, bytes, list[tuple[Document, Revision]]], Awaitable[list[bool]]]
"""Given a filter's own description and revisions of documents, which of them pass."""

_LEAVES_PER_PAGE = 10 * PAGE_ROWS

ANSWER_BYTES = 4 * PAGE_BYTES
"""Each copy gives at least one document, however large. Past this, the rest wait for the next call."""

MAX_LOOKUPS = 1000
"""A feed for more ids than this reads the sequence, and one for fewer looks each id up."""


class FeedOptions(Struct, frozen=True, array_like=True):
    all_leaves: bool = False
    docs: bool = False
    extras: Extras = PLAIN
    descending: bool = False
    ids: list[str] | None = None
    designs_only: bool = False
    filter: tuple[str, bytes] | None = None
    """The name of one of the filters that `LeadChanges` has, and the description that it is given."""
    fields: list[str] = []
    """If there are any, the only parts of each document to include."""
    strict: bool = False
    """Show every write that a majority of the copies has, or fail."""
    purged: bool = False
    """Also show each document that has been purged whole, with no revisions. Not with a filter."""


class Stretch(Struct, array_like=True):
    start: list[Piece]
    """The pieces that were asked for, in this copy's own history."""
    line: int
    rows: list[tuple[int, bytes]]
    """The sequence number, and the row's JSON from after its `seq` member."""
    reached: int
    more: bool
    remaining: int
    """Rows beyond `reached`, filtered or not, if they were asked to be counted."""
    doubtful: bool = False
    """In the past of a member's lost role: the copy may lack a document that the member has had."""


class ReadChanges(DatabaseCall[list[Stretch]]):
    wire_name = "ReadChanges"
    stoppable = True
    asked: list[tuple[int, list[Piece]]]
    limit: int
    """For each copy."""
    options: FeedOptions
    count: bool
    watch: bool
    force_lead: bool


class LeadChanges:
    def __init__(
        self,
        reads: ColdReads,
        copies: LocalCopies,
        leads: Leads,
        translator: Translator,
        wakeups: Wakeups,
        filters: Mapping[str, DocumentFilter],
    ) -> None:
        self._copies, self._leads, self._translator, self._wakeups = copies, leads, translator, wakeups
        self._reads, self._filters = reads, filters
        copies.serve(ReadChanges, self._on_read)

    async def _on_read(self, db: Database, call: ReadChanges, sender: str) -> list[Stretch]:
        copies = await self._leads.claim(db, [copy_id for copy_id, _ in call.asked], call.force_lead)
        if call.watch:
            self._wakeups.note_interest(db, sender)
        if call.options.strict:
            await self._leads.gather(db, copies)
        stretches, room = [], ANSWER_BYTES
        ids = None if call.options.ids is None else frozenset(call.options.ids)
        async for copy, (_, pieces) in in_slices(zip(copies, call.asked, strict=True)):
            start = await self.start_of(db, copy, pieces, call.options.descending)
            stretches.append(await self._stretch(db, copy, start, call, ids, call.limit if room > 0 else 0))
            if call.options.docs:
                room -= sum(len(row) for _, row in stretches[-1].rows)
        self._copies.check(db)
        return stretches

    async def start_of(
        self, db: Database, copy: ShardCopy, pieces: list[Piece], descending: bool
    ) -> list[Piece]:
        if not descending:
            return [each for piece in pieces for each in await self._translator.translate(db, copy, piece)]
        own = copy.own(Position(pieces[0].line, pieces[0].seq))
        return [
            Piece(*db.shard_of_copy[copy.id].range, copy.committed.line, own.seq if own else copy.seq + 1)
        ]

    async def _stretch(
        self,
        db: Database,
        copy: ShardCopy,
        start: list[Piece],
        call: ReadChanges,
        ids: frozenset[str] | None,
        limit: int,
    ) -> Stretch:
        options, edge = call.options, min(piece.seq for piece in start)
        if not options.descending and edge >= copy.seq and copy.next.seq == copy.seq:
            return Stretch(start, copy.committed.line, [], edge, False, 0)
        reader = copy.snapshot()
        filtered = options.filter or options.ids is not None or options.designs_only or len(start) > 1
        look_at = PAGE_ROWS if filtered and limit else limit
        named = None
        if options.ids is not None and len(options.ids) <= MAX_LOOKUPS:
            lookups = (partial(_change_of, reader, doc_id) for doc_id in dict.fromkeys(options.ids))
            named = [await self._reads.run(db.key, lookup) async for lookup in in_slices(lookups)]
        head, (changes, more) = await self._reads.run(
            db.key, lambda: (reader.meta(), _page(_candidates(reader, edge, options, named), look_at))
        )
        budget = PAGE_BYTES // len(call.asked)
        if ids is not None:
            options = replace(options, ids=[change.id for change in changes if change.id in ids])
        rows, looked_at = await self.rows(db, reader, changes, start, options, budget)
        if len(rows) > limit:
            rows, looked_at = rows[:limit], rows[limit - 1][0]
        if changes and looked_at != changes[-1].seq:
            more = True
        reached = (looked_at or edge) if more else (1 if options.descending else max(head.seq, edge))
        remaining = await _remaining(copy, reached, options.descending) if more and call.count else 0
        return Stretch(start, head.line, rows, reached, more, remaining)

    async def rows(
        self,
        db: Database,
        reader: CopyReader,
        changes: list[Change],
        start: list[Piece],
        options: FeedOptions,
        budget: int,
    ) -> tuple[list[tuple[int, bytes]], int]:
        """The rows, and the sequence number of the last change looked at."""
        looked_at = changes[-1].seq if changes else 0
        if options.docs or options.filter:
            changes = _within(budget, changes)
            looked_at = changes[-1].seq if changes else 0
            if changes and any(leaf.size > SLICE_BYTES for leaf in changes[-1].leaves):
                await take_turn()
        if len(start) > 1:
            changes = [change for change in changes if _is_unread(db, change, start)]
        if options.ids is not None:
            ids = set(options.ids)
            changes = [change for change in changes if change.id in ids]
        shown = [change.leaves if options.all_leaves else change.leaves[:1] for change in changes]
        if options.filter and changes:
            shown = await self._passing(db, reader, changes, shown, options.filter)

        def rows() -> list[tuple[int, bytes]]:
            return [
                (change.seq, _row(reader, change, leaves, options))
                for change, leaves in zip(changes, shown, strict=True)
                if leaves or not change.leaves
            ]

        return await self._reads.run(db.key, rows) if options.docs else rows(), looked_at

    async def _passing(
        self,
        db: Database,
        reader: CopyReader,
        changes: list[Change],
        shown: list[list[Leaf]],
        how: tuple[str, bytes],
    ) -> list[list[Leaf]]:
        def read() -> list[tuple[Document, Revision]]:
            candidates = []
            for change, leaves in zip(changes, shown, strict=True):
                doc = reader.document(change.id)
                assert doc is not None
                contents = reader.add_revisions(doc, [leaf.rev for leaf in leaves]).by_rev()
                candidates += [(doc, contents.get(leaf.rev) or doc.winner) for leaf in leaves]
            return candidates

        candidates = await self._reads.run(db.key, read)
        verdicts = iter(await self._filters[how[0]](db, how[1], candidates))
        return [[leaf for leaf in leaves if next(verdicts)] for leaves in shown]


def _change_of(reader: CopyReader, doc_id: str) -> Change | None:
    return _as_change(doc) if (doc := reader.document(doc_id)) and not doc.is_local else None


def _as_change(doc: Document) -> Change:
    return Change(doc.seq, doc.id, doc.tree.leaves, NO_STAMP, NO_STAMP)


def _candidates(
    reader: CopyReader, edge: int, options: FeedOptions, named: list[Change | None] | None
) -> Iterator[Change]:
    """The changes beyond `edge`, in the feed's direction: of all documents, or of those that are `named`."""
    if options.designs_only:
        named = [_as_change(doc) for _, doc in reader.documents(DESIGN.encode(), prefix_end(DESIGN.encode()))]
    if named is None:
        return (
            reader.log(keys.CHANGE, 0, edge, reverse=True)
            if options.descending
            else reader.log(keys.CHANGE, edge)
        )
    listed = (each for each in named if each and each.leaves)
    beyond = (each for each in listed if (each.seq < edge if options.descending else each.seq > edge))
    return iter(sorted(beyond, key=lambda change: change.seq, reverse=options.descending))


def _page(candidates: Iterator[Change], most: int) -> tuple[list[Change], bool]:
    """The first of them, and whether more follow. A change lists all of its leaves, so those count too."""
    changes: list[Change] = []
    leaves = 0
    for count, change in enumerate(candidates):
        if count == most or leaves > _LEAVES_PER_PAGE:
            return changes, True
        changes.append(change)
        leaves += len(change.leaves)
    return changes, False


def _within(budget: int, changes: list[Change]) -> list[Change]:
    for count, change in enumerate(changes, 1):
        budget -= sum(leaf.size for leaf in change.leaves) if change.leaves else 0
        if budget < 0:
            return changes[:count]
    return changes


def _is_unread(db: Database, change: Change, start: list[Piece]) -> bool:
    """After a merge, the parts of a shard may have been read to different points."""
    position = db.hash_of(change.id)
    return any(piece.begin <= position <= piece.end and change.seq > piece.seq for piece in start)


def _row(reader: CopyReader, change: Change, leaves: list[Leaf], options: FeedOptions) -> bytes:
    if len(leaves) == 1 and not (options.docs or change.leaves[0].deleted):
        return b'"id":%b,"changes":[{"rev":%b}]}' % (encode(change.id), encode(leaves[0].rev))
    row: dict[str, object] = {"id": change.id, "changes": [{"rev": leaf.rev} for leaf in leaves]}
    if not leaves:
        return encode(row | {"purged": True})[1:]
    if change.leaves[0].deleted:
        row["deleted"] = True
    text = encode(row)[1:]
    if options.docs and (doc := reader.document(change.id)):
        body = render(doc, None, options.extras)
        if options.fields:
            body = encode(project(decode(body), parse_fields(options.fields)))
        return b'%b,"doc":%b}' % (text[:-1], body)
    return text


async def _remaining(copy: ShardCopy, reached: int, descending: bool) -> int:
    if descending:
        return await copy.changes_through(reached - 1)
    through = await copy.changes_through(reached)
    return max(1, copy.committed.doc_count + copy.committed.deleted_count - through)
