"""A copy's index of its documents by principal, and the copy as one member sees it through that index."""

from collections.abc import Iterable, Iterator
from heapq import merge
from itertools import chain, groupby
from operator import itemgetter

from msgspec import Struct, msgpack

from couchring.documents.audience import (
    NOBODY,
    Viewer,
    audience_in,
    audience_of,
    held_throughout,
    named_by_leaves,
    shown,
)
from couchring.documents.model import LOCAL, Audience, Document, Revision
from couchring.runtime.slices import Slices
from couchring.storage import keys
from couchring.storage.cold_reads import ColdReads
from couchring.storage.disk import DiskReader, prefix_end
from couchring.storage.journal import Journal
from couchring.storage.reader import LAST_ID, CopyReader, beyond
from couchring.storage.records import Totals, encode

_PLAIN, _CONFLICTED = b"-", b"+"


class Mention(Struct, array_like=True, gc=False):
    """A document's entry in the sequence of one principal."""

    id: str
    by_winner: bool
    """Otherwise only a losing leaf names the principal, or, in the sequence of losses, none need."""
    deleted: bool = False
    size: int = 0
    only_rev: str = ""
    """If the document has one leaf. A feed without bodies then need not read it."""


_decode_mention = msgpack.Decoder(Mention).decode


def reindex(journal: Journal, base: bytes, old: Document | None, new: Document | None) -> Audience:
    """Stage the entries of a document's new state in place of the old. Returns whom that concerns."""
    batch, concerned = journal.staged, audience_of(new)
    if old is not None:
        batch.update(dict.fromkeys(_entries(base, old, audience_of(old))))
    if new is not None:
        batch.update(_entries(base, new, concerned))
    before, after = _losses(old), _losses(new)
    losers = []
    for principal in before | after:
        if (doc := new or old) is None or before.get(principal) == after.get(principal):
            continue
        # A loss keeps its place while the document goes on changing, which the loser must not hear of.
        losses = base + keys.LOSS + keys.sized(principal)
        place = _place_key(base, principal, doc.id)
        if seq := journal.get(place):
            batch[losses + seq] = batch[place] = None
        if principal in after:
            batch[place] = seq = doc.seq.to_bytes(8)
            batch[losses + seq] = encode(Mention(doc.id, False))
            losers.append(principal)
    return (*concerned, *losers)


def lost_at(copy: CopyReader, principal: str, doc_id: str) -> int:
    """The document's number in the principal's sequence of losses, or zero."""
    return int.from_bytes(copy.disk.get(_place_key(copy.base, principal, doc_id)) or b"")


def _place_key(base: bytes, principal: str, doc_id: str) -> bytes:
    return base + keys.LOSS_PLACE + keys.sized(principal) + doc_id.encode()


def _entries(base: bytes, doc: Document, audience: Audience) -> dict[bytes, bytes]:
    entries: dict[bytes, bytes] = {}
    if doc.readership is None or not (leaves := doc.tree.leaves):
        return entries
    winner, seq, is_alone = leaves[0], doc.seq.to_bytes(8), len(leaves) == 1
    mention = encode(Mention(doc.id, True, winner.deleted, winner.size, winner.rev if is_alone else ""))
    listed = (_PLAIN if is_alone or not doc.tree.conflicted else _CONFLICTED) + winner.rev.encode()
    for principal in map(keys.sized, audience):
        entries[base + keys.MENTION + principal + seq] = mention
        if not winner.deleted:
            entries[base + keys.VISIBLE + principal + doc.id.encode()] = listed
    if not is_alone:
        # Someone who gains a role gains the losing leaves that name it, of documents that they have already.
        for principal in map(keys.sized, sorted(named_by_leaves(doc).difference(audience))):
            entries[base + keys.MENTION + principal + seq] = encode(Mention(doc.id, False))
    return entries


def _losses(doc: Document | None) -> dict[str, int]:
    """Of the principals who have not got the document back."""
    if doc is None or not (losses := (doc.readership or NOBODY).losses):
        return {}
    audience = set(audience_of(doc))
    return {principal: count for principal, count in losses.items() if principal not in audience}


def mentions(
    copy: CopyReader, kind: bytes, principals: Iterable[str], edge: int = 0, reverse: bool = False
) -> Iterator[tuple[int, Mention]]:
    """The entries beyond `edge` in the principals' MENTION or LOSS sequences, one for each number."""
    span = (b"", edge.to_bytes(8)) if reverse else ((edge + 1).to_bytes(8), LAST_ID)
    for seq, value in _merged(copy, kind, principals, *span, reverse):
        yield int.from_bytes(seq), _decode_mention(value)


def _merged(
    copy: CopyReader, kind: bytes, principals: Iterable[str], start: bytes, stop: bytes, reverse: bool
) -> Iterator[tuple[bytes, bytes]]:
    """Of two values for one document, the greater. That is the mention that says `by_winner`."""

    def scan(base: bytes) -> Iterator[tuple[bytes, bytes]]:
        cut = len(base)
        return ((key[cut:], value) for key, value in copy.disk.scan(base + start, base + stop, reverse))

    scans = (scan(copy.base + kind + keys.sized(principal)) for principal in principals)
    begun = [chain([first], each) for each in scans if (first := next(each, None))]
    if len(begun) == 1:
        yield from begun[0]
    else:
        yield from (max(same) for _, same in groupby(merge(*begun, reverse=reverse), itemgetter(0)))


class ViewerReader(CopyReader):
    """A snapshot of a copy that has only what one member may see. A scan costs what they have."""

    def __init__(self, snapshot: CopyReader, viewer: Viewer, earlier: DiskReader | None = None) -> None:
        """With an `earlier` snapshot, a document must have been visible ever since.

        An index that was opened between the two may have the keys of any state in that time.
        """
        super().__init__(snapshot.disk, snapshot.prefix)
        self._viewer = viewer
        self._earlier = None if earlier is None else CopyReader(earlier, snapshot.prefix)

    def document(self, doc_id: str) -> Document | None:
        doc = shown(super().document(self._viewer.stored_id(doc_id)), self._viewer)
        if doc and self._earlier and not held_throughout(self._earlier.document(doc_id), doc, self._viewer):
            return None
        return doc

    def revision(self, doc_id: str, rev: str) -> Revision | None:
        found = super().revision(doc_id, rev)
        return found if found and self._viewer.is_in(audience_in(found.body)) else None

    def documents(
        self, start: bytes = b"", stop: bytes = LAST_ID, reverse: bool = False, *, local: bool = False
    ) -> Iterator[tuple[bytes, Document]]:
        """Without the deleted ones, unless they are local."""
        if not local:
            return self._loaded(name for name, _ in self.live(start, stop, reverse))
        public, own = LOCAL.encode(), self._viewer.local_prefix.encode()
        start, stop = (
            own + (bound[len(public) :] if bound.startswith(public) else LAST_ID if bound > public else b"")
            for bound in (start, stop)
        )
        stored = super().documents(start, min(stop, prefix_end(own)), reverse, local=True)
        return ((doc.id.encode(), doc) for _, each in stored if (doc := shown(each, self._viewer)))

    def live(self, start: bytes, stop: bytes, reverse: bool = False) -> Iterator[tuple[bytes, bytes]]:
        return ((name, value[1:]) for name, value in self._listed(start, stop, reverse))

    def conflicted(
        self, start: bytes, stop: bytes, reverse: bool = False
    ) -> Iterator[tuple[bytes, Document]]:
        names = (name for name, value in self._listed(start, stop, reverse) if value[:1] == _CONFLICTED)
        return ((name, doc) for name, doc in self._loaded(names) if doc.tree.conflicted)

    async def count(self, reads: ColdReads, start: bytes, stop: bytes, conflicted: bool) -> int:
        """How many rows `live` or `conflicted` has."""

        def names(last: bytes | None) -> Iterator[bytes]:
            scan = self.conflicted if conflicted else self.live
            return (name for name, _ in scan(*beyond(last, start, stop, False), False))

        count, slices = 0, Slices()
        async for run in reads.runs(self.database_key, names):
            count += len(run)
            if slices.due():
                await slices.rest()
        return count

    async def totals(self, reads: ColdReads, partition: str | None) -> Totals:
        def entries(last: tuple[int, Mention] | None) -> Iterator[tuple[int, Mention]]:
            return mentions(self, keys.MENTION, self._viewer.principals, last[0] if last else 0)

        totals, within = Totals(), "" if partition is None else partition + ":"
        slices = Slices()
        async for run in reads.runs(self.database_key, entries):
            for _, each in run:
                if each.by_winner and each.id.startswith(within):
                    totals.deleted_count += each.deleted
                    totals.doc_count += not each.deleted
                    totals.size += each.size
            if slices.due():
                await slices.rest()
        return totals

    def _listed(self, start: bytes, stop: bytes, reverse: bool) -> Iterator[tuple[bytes, bytes]]:
        return _merged(self, keys.VISIBLE, self._viewer.principals, start, stop, reverse)

    def _loaded(self, names: Iterator[bytes]) -> Iterator[tuple[bytes, Document]]:
        return ((name, doc) for name in names if (doc := self.document(name.decode())))


def seen_by(snapshot: CopyReader, viewer: Viewer | None, earlier: DiskReader | None = None) -> CopyReader:
    return snapshot if viewer is None else ViewerReader(snapshot, viewer, earlier)
