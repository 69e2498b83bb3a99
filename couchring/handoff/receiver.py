"""The taking side of a transfer: the one place where a copy accepts what another has decided."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Iterator
from contextlib import asynccontextmanager
from weakref import WeakKeyDictionary

from msgspec import Struct

from couchring.cluster.copies import LocalCopies
from couchring.cluster.peers import Peers
from couchring.documents.model import Attachment, Document, Stamp
from couchring.documents.reconcile import CLOCK_LINE, includes, reconcile
from couchring.handoff.blobs import BlobTransfer
from couchring.handoff.hints import Hints
from couchring.handoff.messages import CopyWrites, Fetch, Repair, Replicate
from couchring.partition.shardmap import Copy, Database
from couchring.runtime.slices import TurnQuota
from couchring.storage.bulk import RecordPage
from couchring.storage.copy import ShardCopy
from couchring.storage.records import NO_STAMP, Listed, decode_document
from couchring.storage.store import Store

Throttle = Callable[[int, int], Awaitable[None]]
"""Is told of so many documents and bytes moved, and waits for as long as that deserves."""

_IDS_PER_FETCH = 250
_IDS_PER_THROTTLED_FETCH = 32


class Taken(Struct):
    documents: int = 0
    passed_over: int = 0
    size: int = 0


class _Streak(Struct, gc=False):
    """The latest writes of a lead that a copy has taken without a gap, by their stamps."""

    line: int = -1
    first: int = 0
    last: int = -1

    def add(self, stamp: Stamp) -> None:
        line, seq = stamp
        if line == CLOCK_LINE:
            return
        if line != self.line or seq > self.last + 1:
            self.line, self.first, self.last = line, seq, seq
        elif seq > self.last:
            self.last = seq


class Receiver:
    def __init__(
        self, store: Store, peers: Peers, copies: LocalCopies, blobs: BlobTransfer, hints: Hints
    ) -> None:
        self._store, self._peers, self._copies = store, peers, copies
        self._blobs, self._hints = blobs, hints
        self._quota = TurnQuota(peers.capacity.slices)
        self._last_waiting: dict[bytes, asyncio.Event] = {}
        """By database, set once the last write that had to wait has been staged."""
        self._replicated: WeakKeyDictionary[ShardCopy, _Streak] = WeakKeyDictionary()
        copies.serve(Replicate, self._on_replicate)
        copies.serve(Repair, self._on_repair)

    def not_replicated(self, copy: ShardCopy, listed: list[Listed]) -> list[Listed]:
        """Without the writes that the lead is remembered to have sent, which saves looking each one up.

        A comparison of digests must not use this, since it is there to doubt what the copy should have.
        """
        if (streak := self._replicated.get(copy)) is None:
            return listed
        line, first, last = streak.line, streak.first, streak.last
        return [each for each in listed if not (each[1][0] == line and first <= each[1][1] <= last)]

    async def lacking(self, db: Database, copy: ShardCopy, listed: Iterable[Listed]) -> list[str]:
        # A write on the line of this very run is one that the copy made itself.
        foreign = [each for each in listed if each[1][0] != copy.line]
        await self._warm(db, copy, [name for name, _ in foreign])
        lacking = []
        for name, stamp in foreign:
            if self._quota.is_spent:
                await self._quota.wait(db.name)
            if not includes(copy.staged_stamps(name, self._quota.spend), stamp):
                lacking.append(name)
        return lacking

    async def _warm(self, db: Database, copy: ShardCopy, ids: list[str]) -> None:
        if warming := self._store.warm(db, [(copy.id, each) for each in ids]):
            await warming

    async def take(
        self,
        db: Database,
        copy: ShardCopy,
        source: Copy,
        ids: list[str],
        throttle: Throttle | None = None,
        newest: int | None = None,
    ) -> Taken:
        """Fetch the documents and stage them, but none that the source has changed after `newest`."""
        taken, at = Taken(), 0
        step = _IDS_PER_FETCH if throttle is None else _IDS_PER_THROTTLED_FETCH
        while at < len(ids):
            call = Fetch(db.name, db.map_id, source.id, ids[at : at + step])
            fetched = await self._peers.call_bulk(source.node, call)
            at += fetched.answered
            docs = [doc for doc in fetched.docs if newest is None or doc.is_local or doc.seq <= newest]
            await self._warm(db, copy, [doc.id for doc in docs])
            with self._store.blobs.pinned() as pins:
                await self._blobs.ensure(db, _attachments(docs), [source.node], pins)
                self._copies.check(db)
                for doc in docs:
                    # A small document, such as a deletion, may replace a large one.
                    if self._quota.is_spent:
                        await self._quota.wait(db.name)
                        self._copies.check(db)
                    _absorb(copy, doc, fetched.line, db.revs_limit, self._quota)
                await self._store.journal.durable()
            taken.documents += len(docs)
            taken.passed_over += len(fetched.docs) - len(docs)
            if throttle is not None:
                await throttle(len(docs), sum(revision.size for doc in docs for revision in doc.revisions))
        return taken

    @asynccontextmanager
    async def storing(
        self, db: Database, copy: ShardCopy, source: Copy, page: RecordPage, line: int, keep_numbers: bool
    ) -> AsyncIterator[Taken]:
        """Stage a page of the source's records. What the block stages, with no await, is in the same commit.

        Only a document that is not plain, or that this copy has too, is decoded and reconciled.
        """
        decoded = [decode_document(each.record) for each in page.documents if not each.plain]
        taken = Taken()
        await self._warm(db, copy, [each.change.id for each in page.documents])
        with self._store.blobs.pinned() as pins:
            await self._blobs.ensure(db, _attachments(decoded), [source.node], pins)
            self._copies.check(db)
            others = iter(decoded)
            for each in page.documents:
                change, doc = each.change, None if each.plain else next(others)
                if change.stamp[0] == copy.line:
                    continue
                if keep_numbers and not (doc and doc.is_local):
                    copy.skip_to(change.seq - 1)
                if doc or not copy.put_stored(change, each.record, line):
                    if includes(copy.staged_stamps(change.id), change.stamp):
                        continue
                    _absorb(copy, doc or decode_document(each.record), line, db.revs_limit)
                taken.documents += 1
                for leaf in change.leaves:
                    taken.size += leaf.size
            if keep_numbers:
                copy.skip_to(page.reached.seq)
            yield taken
            await self._store.journal.durable()

    def _on_replicate(self, db: Database, call: Replicate, sender: str) -> Awaitable[None]:
        documents = [(each.target, doc.id) for each in call.writes if not each.hint for doc in each.docs]
        warming = self._store.warm(db, documents)
        if any(next(_attachments(writes.docs), None) for writes in call.writes):
            return self._replicate_with_blobs(db, call, sender, warming)
        if warming is None and db.key not in self._last_waiting:
            return self._replicate(db, call, sender)
        return self._replicate_in_turn(db, call, sender, warming)

    def _replicate_in_turn(
        self, db: Database, call: Replicate, sender: str, warming: Awaitable[None] | None
    ) -> Awaitable[None]:
        """Writes to a cold database are warmed side by side, and still staged in the order of their calls."""
        earlier = self._last_waiting.get(db.key)
        staged = self._last_waiting[db.key] = asyncio.Event()

        async def replicate() -> None:
            try:
                if warming is not None:
                    await warming
                if earlier is not None:
                    await earlier.wait()
                stored = self._replicate(db, call, sender)
            finally:
                staged.set()
                if self._last_waiting.get(db.key) is staged:
                    del self._last_waiting[db.key]
            await stored

        return replicate()

    async def _replicate_with_blobs(
        self, db: Database, call: Replicate, sender: str, warming: Awaitable[None] | None
    ) -> None:
        if warming is not None:
            await warming
        with self._store.blobs.pinned() as pins:
            for writes in call.writes:
                await self._blobs.ensure(db, _attachments(writes.docs), [sender], pins)
            await self._replicate(db, call, sender)

    def _replicate(self, db: Database, call: Replicate, sender: str) -> Awaitable[None]:
        """Staged at once, so that a copy applies its lead's writes in the lead's order."""
        incomplete = []
        for writes in call.writes:
            copy = self._target(db, writes)
            streak, ids = self._replicated.setdefault(copy, _Streak()), []
            for doc in writes.docs:
                if _absorb(copy, doc, writes.line, db.revs_limit):
                    streak.add(doc.stamps[0])
                else:
                    ids.append(doc.id)
            if ids:
                incomplete.append((copy, Copy(writes.source, sender), ids))
        return self._complete(db, incomplete) if incomplete else self._store.journal.durable()

    async def _complete(self, db: Database, incomplete: list[tuple[ShardCopy, Copy, list[str]]]) -> None:
        for copy, source, ids in incomplete:
            await self.take(db, copy, source, ids)
        await self._store.journal.durable()

    def _target(self, db: Database, writes: CopyWrites) -> ShardCopy:
        return self._hints.open(db, writes.target) if writes.hint else self._copies.open(db, writes.target)

    async def _on_repair(self, db: Database, call: Repair, _sender: str) -> None:
        copy = self._copies.open(db, call.target)
        source = next(each for each in db.shard_of_copy[call.source].copies if each.id == call.source)
        await self.take(db, copy, source, await self.lacking(db, copy, call.listed))


def _absorb(
    copy: ShardCopy, theirs: Document, line: int, revs_limit: int, quota: TurnQuota | None = None
) -> bool:
    """Stage another copy's state. False if it has a leaf whose content neither it nor this copy carries."""
    ours = copy.staged(theirs.id)
    if ours and quota:
        quota.spend(ours.weight)
    merged = theirs if ours is None else reconcile(ours, theirs, revs_limit, copy.next_stamp())
    if merged is None:
        return True
    leaves = merged.tree.leaves
    if len(leaves) != 1 or not theirs.revisions or theirs.revisions[0].rev != leaves[0].rev:
        at_hand = {each.rev for each in theirs.revisions}
        at_hand.update(leaf.rev for leaf in (ours.tree.leaves if ours else ()))
        if any(leaf.rev not in at_hand for leaf in leaves):
            return False
    unchanged = merged is theirs or (merged.tree == theirs.tree and merged.readership == theirs.readership)
    copy.put(ours, merged, (line, theirs.seq) if unchanged else NO_STAMP)
    return True


def _attachments(docs: list[Document]) -> Iterator[Attachment]:
    return (each for doc in docs for revision in doc.revisions for each in revision.attachments)
