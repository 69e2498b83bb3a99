"""Watches transfers, and writes down what they show about the order of two copies' changes."""

import sys
from contextlib import nullcontext, suppress
from itertools import islice

from msgspec import Struct

from couchring.cluster.copies import LocalCopies
from couchring.cluster.peers import Peers
from couchring.config.core import PAGE_ROWS
from couchring.errors import DiskError, PeerDown
from couchring.handoff.translation import seqmap, stored
from couchring.handoff.translation.messages import FetchSeqMaps, Reached
from couchring.handoff.translation.seqmap import Piece, SeqMap
from couchring.partition.ring import Range, overlap
from couchring.partition.shardmap import Copy, Database, is_hint
from couchring.storage import keys
from couchring.storage.copy import ShardCopy
from couchring.storage.records import Line, Position
from couchring.storage.store import Store

_PAIRS_PER_PAGE = 32
_CLOSEST_PAIRS_ROWS = 5
"""In a large page at the source's head, there is a pair for every so many documents."""
_FINELY_PAIRED_PAGES = 32
"""Further from the source's head than this, a map is thinned to a pair a page or fewer anyway."""


class TakenPage(Struct, frozen=True):
    """One page of a transfer, once it is on the disk of the copy that took it."""

    source: Copy
    span: Range
    reached: Position
    head: int
    lines: list[Line]
    """These three are the source's."""
    rows: int
    """The most that the page could hold."""
    in_order: bool
    """The copy took the documents in the source's order."""
    alike: bool
    """Besides, the copy has nothing in the range that the source did not have by `reached`."""


class Recorder:
    def __init__(self, store: Store, peers: Peers, copies: LocalCopies) -> None:
        self._store, self._peers, self._copies = store, peers, copies
        copies.serve(Reached, self._on_reached, chore=True)
        copies.serve(FetchSeqMaps, self._on_fetch, chore=True)

    async def on_page(self, db: Database, copy: ShardCopy, page: TakenPage) -> None:
        """The source learns how far the copy has come. A copy that is alike may note the reverse too."""
        source, reached = page.source, page.reached
        finely = page.in_order and page.head - reached.seq < _FINELY_PAIRED_PAGES * page.rows
        steps = _latest_steps(copy, page) if finely else []
        if page.alike:
            with nullcontext() if finely else self._store.journal.unhurried():
                stored.add_pairs(copy, source.id, page.span, page.lines, [*steps, (reached.seq, copy.seq)])
        if not is_hint(source.id):
            lines = copy.lines_to_share()
            call = Reached(db.name, db.map_id, source.id, page.span, reached, copy.id, lines, copy.seq, steps)
            await self._peers.call(source.node, call)

    async def on_filled(self, db: Database, copy: ShardCopy, source: Copy, span: Range, line: int) -> None:
        """The copy has the range from this source alone, whose latest is `line`, and so inherits its maps."""
        if through := [each for each in stored.maps_for(copy, source.id) if each.span == span]:
            _, inherited = await self._peers.call(source.node, FetchSeqMaps(db.name, db.map_id, source.id))
            opening = _opening(copy, through[-1], line)
            for other, each in inherited.items():
                if other != copy.id:
                    _replace_maps(copy, other, span, seqmap.inherit(each, through[-1], opening))

    async def learn_of_siblings(self, db: Database, copy_id: int) -> None:
        """For a copy in the `shadow` layout: learn to translate the early places of the new copies beside it.

        Only the copy that one was filled from has a map of those, and it may be about to go.
        """
        copy = self._copies.open(db, copy_id)
        serving = {each.id for shard in db.shards for each in shard.copies}
        shard = next(each for each in db.shadow if Copy(copy_id, self._peers.name) in each.copies)
        new = [each.id for each in shard.copies if each.id != copy_id and each.id not in serving]
        for old in db.written_copies(shard.range) if new else ():
            if old.id in serving and old.id != copy_id:
                with suppress(PeerDown, DiskError):
                    call = FetchSeqMaps(db.name, db.map_id, old.id, new)
                    line, theirs = await self._peers.call(old.node, call)
                    through = [seq_map for seq_map in stored.maps_for(copy, old.id) if seq_map.seen(line, 0)]
                    if through:
                        opening = _opening(copy, through[-1], line)
                        for sibling, each in theirs.items():
                            _extend_back(copy, sibling, seqmap.inherit(each, through[-1], opening))
        await self._store.journal.durable()

    def _on_reached(self, db: Database, call: Reached, _sender: str) -> None:
        if not is_hint(call.source) and not self._store.trouble:
            copy = self._copies.open(db, call.source)
            since = copy.own(call.since) or Position()
            pairs = [(theirs, min(ours, since.seq)) for ours, theirs in (*call.steps, (since.seq, call.seq))]
            more_to_come = not call.steps and copy.seq - since.seq > PAGE_ROWS
            with self._store.journal.unhurried() if more_to_come else nullcontext():
                stored.add_pairs(copy, call.target, call.span, call.lines, pairs)

    def _on_fetch(
        self, db: Database, call: FetchSeqMaps, _sender: str
    ) -> tuple[int, dict[int, list[SeqMap]]]:
        copy = self._copies.open(db, call.source)
        if call.only is None:
            return copy.committed.line, stored.all_maps(copy)
        return copy.committed.line, {other: stored.maps_for(copy, other) for other in call.only}


def known_through(copy: ShardCopy, known: list[Piece], span: Range) -> int:
    """How much of this copy's history in the range another has, that has these histories whole."""
    return seqmap.known_through(stored.every_map(copy) if known else [], known, span)


def _opening(copy: ShardCopy, through: SeqMap, line: int) -> SeqMap:
    """A pair for each of the copy's first changes, while they came from the other, whose latest is `line`.

    A map that is inherited along coarse pairs would send a reader who is among these back to the start.
    """
    pairs: list[tuple[int, int]] = []
    kept, theirs = through.seen(line, sys.maxsize), 0
    for change in copy.changes(0, PAGE_ROWS):
        places = [at for each, at in (change.via, change.stamp) if 0 < at <= kept.get(each, 0)]
        if not places:
            break
        theirs = max(theirs, min(places))
        pairs.append((theirs, change.seq))
    return SeqMap(through.span, through.lines, pairs)


def _replace_maps(copy: ShardCopy, other: int, span: Range, new: list[SeqMap]) -> None:
    kept = [seq_map for seq_map in stored.maps_for(copy, other) if not overlap(seq_map.span, span)]
    stored.set_maps(copy, other, kept + new)


def _extend_back(copy: ShardCopy, other: int, offered: list[SeqMap]) -> None:
    known = stored.maps_for(copy, other)
    if earlier := [seq_map for seq_map in offered if not any(each.begins_by(seq_map) for each in known)]:
        stored.set_maps(copy, other, earlier + known)


def _latest_steps(copy: ShardCopy, page: TakenPage) -> list[tuple[int, int]]:
    """Where some of the documents that came in order were on that line of the source, and where they are.

    With only a pair at the end of each page, the maps that a copy inherits would send a reader back by up
    to a page, which in a small database is the start of the feed. They are read from the copy, so that a
    page that is tried again tells the source what the failed attempt did not.
    """
    latest = list(islice(copy.log(keys.CHANGE, 0, reverse=True), page.rows))
    apart = min(len(latest) // _PAIRS_PER_PAGE + 1, _CLOSEST_PAIRS_ROWS)
    apart = max(apart, (page.head - page.reached.seq) // (2 * _PAIRS_PER_PAGE))
    line = page.lines[-1].id
    return [(change.via[1], change.seq) for change in reversed(latest[::apart]) if change.via[0] == line]
