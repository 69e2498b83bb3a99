"""A member's changes feed at the lead: a stretch of each copy's sequence, read from the principals' index."""

from collections.abc import Iterator
from functools import partial
from heapq import merge
from itertools import groupby, islice, zip_longest
from operator import itemgetter

from msgspec import Struct
from msgspec.structs import replace

from couchring.access.wakeups import MemberWakeups
from couchring.cluster.copies import LocalCopies
from couchring.cluster.messages import DatabaseCall
from couchring.config.core import PAGE_BYTES, PAGE_ROWS
from couchring.documents.audience import NOBODY, Viewer, audience_of, named_by_leaves, shown
from couchring.documents.json import encode
from couchring.documents.model import DESIGN, Document, Leaf, Stamp
from couchring.feeds.lead_changes import ANSWER_BYTES, MAX_LOOKUPS, LeadChanges, ReadChanges, Stretch
from couchring.handoff.translation.seqmap import Piece
from couchring.handoff.translation.translator import Translator, paired_through
from couchring.partition.shardmap import Database
from couchring.quorum.leads import Leads
from couchring.runtime.slices import in_slices, take_turn
from couchring.storage import keys
from couchring.storage.audiences import Mention, ViewerReader, lost_at, mentions
from couchring.storage.copy import ShardCopy
from couchring.storage.reader import body_bytes
from couchring.storage.records import NO_STAMP, Change, Position

MAX_PENDING = 1000
"""In each shard. Counting on would make every page of a long feed cost as much as all of it."""
CLOCK_SKEW_MILLISECONDS = 60_000
"""Allowed between nodes, where only their clocks can tell whether a reader may have had a document."""


class RoleBacklog(Struct, frozen=True, array_like=True):
    """The past of the principals that a reader has gained or lost."""

    gained: tuple[str, ...]
    lost: dict[str, int]
    """Each with the time until which the reader may have been sent its documents."""
    paused_at: list[Piece]
    """Where the reader's feed stood when they came with other roles."""


class NewRoles(Struct, frozen=True, array_like=True):
    """What these roles had lost by that position was never the reader's, who must not learn its ids."""

    roles: tuple[str, ...]
    since: list[Piece]


class ReadMemberChanges(DatabaseCall[list[Stretch]]):
    wire_name = "ReadMemberChanges"
    stoppable = True
    read: ReadChanges
    viewer: Viewer
    revocations: bool
    backlog: RoleBacklog | None
    new: NewRoles | None


class _Places(Struct):
    """The positions of a call, in one copy's own history."""

    start: list[Piece]
    paused: list[Piece] = []
    new_since: list[Piece] = []


class _Found(Struct):
    changes: list[Change]
    removals: list[tuple[int, bytes]]
    reached: int
    more: bool = False


class MemberChanges:
    def __init__(
        self,
        copies: LocalCopies,
        leads: Leads,
        translator: Translator,
        wakeups: MemberWakeups,
        changes: LeadChanges,
    ) -> None:
        self._copies, self._leads, self._translator = copies, leads, translator
        self._wakeups, self._changes = wakeups, changes
        copies.serve(ReadMemberChanges, self._on_read)

    async def _on_read(self, db: Database, call: ReadMemberChanges, sender: str) -> list[Stretch]:
        read = call.read
        copies = await self._leads.claim(db, [copy_id for copy_id, _ in read.asked], read.force_lead)
        if read.watch:
            self._wakeups.note_interest(db, call.viewer, sender)
        if read.options.strict:
            await self._leads.gather(db, copies)
        doubtful = bool(call.backlog and call.backlog.lost) and not await self._leads.gather_all(db, copies)
        stretches, room = [], ANSWER_BYTES
        ids = None if read.options.ids is None else frozenset(read.options.ids)
        async for copy, (_, pieces) in in_slices(zip(copies, read.asked, strict=True)):
            scan = _Scan(db, copy, call, await self._places(db, copy, pieces, call), ids)
            stretches.append(
                stretch := await self._stretch(db, copy, scan, read, read.limit if room > 0 else 0)
            )
            stretch.doubtful = doubtful
            room -= sum(len(row) for _, row in stretch.rows)
        self._copies.check(db)
        return stretches

    async def _places(
        self, db: Database, copy: ShardCopy, pieces: list[Piece], call: ReadMemberChanges
    ) -> _Places:
        if call.read.options.descending:
            return _Places(await self._changes.start_of(db, copy, pieces, descending=True))
        backlog, translated = call.backlog, partial(self._translated, db, copy)
        losers = call.viewer.principals if backlog is None else tuple(backlog.lost)
        return _Places(
            await translated(pieces, losers),
            await translated(backlog.paused_at, losers) if backlog and backlog.lost else [],
            await translated(call.new.since, call.new.roles) if call.new else [],
        )

    async def _translated(
        self, db: Database, copy: ShardCopy, pieces: list[Piece], principals: tuple[str, ...]
    ) -> list[Piece]:
        found, span = [], db.shard_of_copy[copy.id].range
        for piece in (part for each in pieces if (part := each.within(span))):
            parts = await self._translator.translate(db, copy, piece)
            if piece.seq and not copy.own(Position(piece.line, piece.seq)):
                sure = paired_through(copy, piece)
                parts = [await _before_unseen_losses(copy, principals, sure, part) for part in parts]
            found += parts
        return found

    async def _stretch(
        self, db: Database, copy: ShardCopy, scan: "_Scan", read: ReadChanges, limit: int
    ) -> Stretch:
        options, budget = read.options, PAGE_BYTES // len(read.asked)
        filtered = options.filter or options.ids is not None or options.designs_only
        look_at = PAGE_ROWS if filtered and limit else limit
        await scan.look_up_ids(copy)
        head, found = await copy.read(lambda: (scan.reader.meta(), scan.find(look_at, budget)))
        rows, reached, more = found.removals, found.reached, found.more
        if found.changes:
            reader, options = ViewerReader(scan.reader, scan.viewer), replace(options, ids=None)
            made, looked_at = await self._changes.rows(db, reader, found.changes, scan.start, options, budget)
            if looked_at != found.changes[-1].seq:
                rows, reached, more = [row for row in rows if row[0] < looked_at], looked_at, True
            rows = sorted(rows + made, reverse=options.descending)
        if len(rows) > limit:
            rows, reached, more = rows[:limit], rows[limit - 1][0], True
        if not more:
            reached = 1 if options.descending else max(head.seq, scan.edge)
        remaining = await copy.read(partial(scan.count_beyond, reached)) if more and read.count else 0
        return Stretch(scan.start, head.line, rows, reached, more, remaining)


class _Scan:
    """What one call looks at on one copy."""

    def __init__(
        self,
        db: Database,
        copy: ShardCopy,
        call: ReadMemberChanges,
        places: _Places,
        ids: frozenset[str] | None,
    ) -> None:
        self._db, self._places, self._ids = db, places, ids
        self._options, self._backlog = call.read.options, call.backlog
        self._new, self._own = call.new, copy.own
        self.reader, self.viewer, self.start = copy.snapshot(), call.viewer, places.start
        self.edge = min(piece.seq for piece in self.start)
        if self._backlog is None:
            self._mentioned = call.viewer.principals
            self._losers = self._mentioned if call.revocations and not self._options.descending else ()
        else:
            self._losers = tuple(self._backlog.lost)
            self._mentioned = self._backlog.gained + self._losers
        self._own_lines = {line.id for line in copy.lines} if self._backlog else set()
        self._named: dict[int, str] | None = None

    async def look_up_ids(self, copy: ShardCopy) -> None:
        """If the feed is for few. Each takes the read of a document, which may be large."""
        if self._ids is not None and len(self._ids) * (1 + len(self._losers)) <= MAX_LOOKUPS:
            self._named = {
                seq: doc_id
                async for doc_id in in_slices(sorted(self._ids))
                for seq in await copy.read(partial(self._numbers_of, doc_id))
            }

    def find(self, most: int, room: int) -> _Found:
        """So many rows, or those of documents that take so many bytes."""
        found = _Found([], [], self.edge)
        needs_only_revs = not (self._backlog or self._options.docs or self._options.filter)
        for count, (seq, mention) in enumerate(self._entries()):
            if count == PAGE_ROWS or len(found.changes) + len(found.removals) >= most or room < 0:
                found.more = True
                break
            found.reached = seq
            if not self._is_wanted(seq, mention.id):
                continue
            if mention.only_rev and needs_only_revs:
                leaves = [Leaf(mention.only_rev, mention.deleted, mention.size)]
                found.changes.append(Change(seq, mention.id, leaves, NO_STAMP, NO_STAMP))
                continue
            if (doc := self.reader.document(mention.id)) is None:
                continue
            room -= doc.weight
            if visible := shown(doc, self.viewer):
                if seq == doc.seq and not self._comes_later(doc):
                    found.changes.append(Change(seq, doc.id, visible.tree.leaves, NO_STAMP, NO_STAMP))
            elif self.is_revoked(seq, doc):
                found.removals.append((seq, encode({"id": doc.id, "removed": True})[1:]))
        return found

    def count_beyond(self, seq: int) -> int:
        """It is not zero, which would tell a reader that there is no more."""
        entries = mentions(self.reader, keys.MENTION, self.viewer.principals, seq, self._options.descending)
        return max(1, sum(mention.by_winner for _, mention in islice(entries, MAX_PENDING)))

    def is_revoked(self, seq: int, doc: Document) -> bool:
        """Of a document that is hidden now: whether this entry is one by which the reader loses it."""
        audience, backlog = audience_of(doc), self._backlog
        for principal in self._losers:
            if backlog is not None and not self._may_have_had(principal, doc, backlog):
                continue
            if principal in audience:
                if seq == doc.seq:
                    return True
            elif seq == lost_at(self.reader, principal, doc.id) > self._settled_through(principal, doc.id):
                return True
        return False

    def _entries(self) -> Iterator[tuple[int, Mention]]:
        edge, descending = self.edge, self._options.descending
        if (found := self._named) is not None:
            beyond = (seq for seq in found if (seq < edge if descending else seq > edge))
            return ((seq, Mention(found[seq], False)) for seq in sorted(beyond, reverse=descending))
        named = mentions(self.reader, keys.MENTION, self._mentioned, edge, descending)
        if not self._losers:
            return named
        both = merge(named, mentions(self.reader, keys.LOSS, self._losers, edge), key=itemgetter(0))
        return (next(same) for _, same in groupby(both, itemgetter(0)))

    def _numbers_of(self, doc_id: str) -> list[int]:
        """Those at which the index has the document for the principals that are read."""
        if (doc := self.reader.document(doc_id)) is None:
            return []
        losses = [seq for each in self._losers if (seq := lost_at(self.reader, each, doc_id))]
        return losses if named_by_leaves(doc).isdisjoint(self._mentioned) else [doc.seq, *losses]

    def _is_wanted(self, seq: int, doc_id: str) -> bool:
        if len(self.start) > 1 and seq <= self._piece_of(doc_id, self.start).seq:
            return False
        if self._options.designs_only:
            return doc_id.startswith(DESIGN)
        return self._ids is None or doc_id in self._ids

    def _comes_later(self, doc: Document) -> bool:
        """Whether a backlog can leave the document out: it is not gained, or the feed has yet to reach it."""
        if self._backlog is None:
            return False
        paused = self._piece_of(doc.id, self._backlog.paused_at)
        # Only on the position's own copy. Another may have late what the feed will pass over there.
        unreached = paused.line in self._own_lines and doc.seq > paused.seq
        return unreached or named_by_leaves(doc).isdisjoint(self._backlog.gained)

    def _settled_through(self, principal: str, doc_id: str) -> int:
        """Its losses up to this number have been reported, or were not the reader's."""
        paused = self._places.paused
        new = self._places.new_since if self._new and principal in self._new.roles else []
        return max((self._piece_of(doc_id, each).seq for each in (paused, new) if each), default=0)

    def _may_have_had(self, role: str, doc: Document, backlog: RoleBacklog) -> bool:
        """Someone who has lost a role must not learn the ids of what it had only before or since."""
        turns = (doc.readership or NOBODY).grants.get(role, ())
        paused = self._piece_of(doc.id, backlog.paused_at)
        settled = [paused]
        if self._new and role in self._new.roles:
            settled.append(self._piece_of(doc.id, self._new.since))
        for (time, grant), loss in zip_longest(turns[::2], turns[1::2]):
            if loss and any(self._has_reached(each, loss[1]) for each in settled):
                continue
            reached = self._has_reached(paused, grant)
            if reached or time <= backlog.lost[role] + (CLOCK_SKEW_MILLISECONDS if reached is None else 0):
                return True
        return False

    def _has_reached(self, piece: Piece, write: Stamp) -> bool | None:
        """None if the two are in different histories. A copy goes on counting when its node restarts."""
        line, seq = write
        if not piece.seq or line == piece.line:
            return bool(piece.seq) and seq <= piece.seq
        if line in self._own_lines and (own := self._own(Position(piece.line, piece.seq))):
            return seq <= own.seq
        return None

    def _piece_of(self, doc_id: str, pieces: list[Piece]) -> Piece:
        position = self._db.hash_of(doc_id)
        return next(piece for piece in pieces if piece.begin <= position <= piece.end)


async def _before_unseen_losses(
    copy: ShardCopy, principals: tuple[str, ...], sure: int, piece: Piece
) -> Piece:
    """A translation steps over numbers whose documents have changed again. A loss may be at one of them."""
    reader = copy.snapshot()

    def losses(last: tuple[int, Document | None] | None) -> Iterator[tuple[int, Document | None]]:
        for seq, loss in mentions(reader, keys.LOSS, principals, last[0] if last else sure):
            if seq > piece.seq:
                return
            yield seq, reader.document(loss.id)

    async for run in copy.reads.runs(copy.database_key, losses, lambda each: body_bytes(each[1])):
        for seq, doc in run:
            if doc and (doc.seq > piece.seq or not doc.tree.leaves):
                return Piece(*piece.range, piece.line, seq - 1)
        await take_turn()
    return piece
