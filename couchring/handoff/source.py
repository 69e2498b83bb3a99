"""The giving side of a transfer."""

from contextlib import suppress
from functools import partial
from hashlib import blake2b
from itertools import islice

from couchring.cluster.copies import LocalCopies
from couchring.config.core import PAGE_BYTES
from couchring.documents.model import Document
from couchring.errors import DiskError
from couchring.handoff.messages import Backlog, Digest, Fetch, Fetched, Pull, PullRecords, StoredRecords
from couchring.handoff.ranges import range_filter
from couchring.handoff.translation.recorder import known_through
from couchring.partition.ring import Range
from couchring.partition.shardmap import Database
from couchring.storage import keys
from couchring.storage.bulk import read_page
from couchring.storage.copy import ShardCopy
from couchring.storage.reader import CopyReader
from couchring.storage.records import Change, Meta, Position, decode_document, encode
from couchring.storage.store import Store

BUCKETS = 1024
"""In a digest. A difference costs a listing of one bucket's share of the range."""

_SCANNED_PER_SLICE = 160
_SCANS_PER_DIGESTED = 3
"""Decoding and hashing a document costs about so many times more than passing over it."""


def bucket_of(db: Database, doc_id: str) -> int:
    return db.hash_of(doc_id) % BUCKETS


class Source:
    def __init__(self, store: Store, copies: LocalCopies) -> None:
        self._store, self._copies = store, copies
        copies.serve(Pull, self._list, chore=True)
        copies.serve(PullRecords, self._records, chore=True)
        copies.serve(Fetch, self._fetch, chore=True)
        copies.serve(Digest, lambda db, call, _: self.digest(db, call.copy, call.span), chore=True)

    async def _settled(self, db: Database, copy_id: int) -> ShardCopy:
        """What this copy has accepted as lead must be in the answer, or the next lead would miss it."""
        copy = self._copies.open(db, copy_id)
        if copy.next != copy.committed:
            with suppress(DiskError):
                await self._store.journal.durable()
        return copy

    async def _list(self, db: Database, call: Pull, _sender: str) -> Backlog:
        copy = await self._settled(db, call.source)
        since = copy.own(call.since) or Position(0, known_through(copy, call.known, call.span))
        reader = copy.snapshot()

        def read() -> tuple[Meta, list[Change], list[Change]]:
            local = list(islice(reader.log(keys.LOCAL_CHANGE, since.local_seq), call.rows))
            return reader.meta(), list(reader.changes(since.seq, call.rows)), local

        head, changes, local = await self._store.reads.run(db.key, read)
        reached = Position(
            head.line,
            changes[-1].seq if len(changes) == call.rows else head.seq,
            local[-1].seq if len(local) == call.rows else head.local_seq,
        )
        listed = [
            (change.id, change.stamp)
            for change in changes + local
            if not call.line or change.via[0] != call.line
        ]
        if wanted := range_filter(db, call.source, call.span):
            listed = [each for each in listed if wanted(each[0])]
        if call.buckets is not None:
            buckets = set(call.buckets)
            listed = [each for each in listed if bucket_of(db, each[0]) in buckets]
        more = call.rows in (len(changes), len(local))
        return Backlog(listed, reached, more, copy.lines_to_share(recent=bool(call.since.line)), head.seq)

    async def _records(self, db: Database, call: PullRecords, _sender: str) -> StoredRecords:
        copy = await self._settled(db, call.source)
        snapshot, wanted = copy.snapshot(), range_filter(db, call.source, call.span)
        since = copy.own(call.since) or Position()
        page = await self._store.reads.run(db.key, partial(read_page, snapshot, since, wanted, call.rows))
        return StoredRecords(page, copy.lines_to_share(recent=bool(call.since.line)), snapshot.meta().seq)

    async def _fetch(self, db: Database, call: Fetch, _sender: str) -> Fetched:
        copy = await self._settled(db, call.source)
        return await self._store.reads.run(db.key, partial(_fetched, copy.snapshot(), copy.line, call.ids))

    async def digest(self, db: Database, copy_id: int, span: Range) -> list[int]:
        reader = (await self._settled(db, copy_id)).snapshot()
        (begin, end), sums, spent = span, [0] * BUCKETS, 0
        runs = self._store.reads.runs(
            db.key, lambda last: reader.undecoded(last[0] if last else None), lambda each: len(each[1])
        )
        async for run in runs:
            for doc_id, record in run:
                spent += 1
                if begin <= (position := db.hash_of(doc_id)) <= end:
                    doc = decode_document(record)
                    state = encode((doc_id, doc.stamps[0], doc.tree.leaves))
                    sums[position % BUCKETS] ^= int.from_bytes(blake2b(state, digest_size=8).digest())
                    spent += _SCANS_PER_DIGESTED
                if spent >= _SCANNED_PER_SLICE:
                    spent = 0
                    await self._store.chores.rest()
        return sums


def _fetched(reader: CopyReader, line: int, ids: list[str]) -> Fetched:
    docs: list[Document] = []
    answered = size = 0
    for doc_id in ids:
        answered += 1
        if doc := reader.document(doc_id):
            if len(doc.tree.leaves) > 1:
                reader.add_revisions(doc, [leaf.rev for leaf in doc.tree.leaves])
            docs.append(doc)
            size += sum(len(revision.body) for revision in doc.revisions) + 70 * len(doc.tree.parents)
            if size > PAGE_BYTES:
                break
    return Fetched(line, docs, answered)
