"""The changes of a copy that an index has yet to take in, in batches."""

from collections.abc import AsyncIterator, Iterator
from dataclasses import dataclass, field
from functools import partial

from msgspec import Struct

from couchring.config.views import MAP_DOCUMENTS
from couchring.documents.audience import audience_of, common_part
from couchring.documents.model import DESIGN, Audience, Document
from couchring.documents.render import PLAIN, Extras, render
from couchring.storage.cold_reads import ColdReads
from couchring.storage.reader import CopyReader, body_bytes
from couchring.storage.records import Position


class IndexCheckpoint(Struct, frozen=True, array_like=True, gc=False):
    """How far the copy's documents have been mapped."""

    head: Position = Position()
    """Where the copy was when they were read."""
    seq: int = 0
    next_id: bytes | None = None
    """Set during a first build, which goes by id: the documents from this one on are still to come."""


@dataclass
class BuildProgress:
    done: int = 0
    total: int = 0


@dataclass
class ChangeBatch:
    """One batch."""

    ids: list[str]
    docs: list[bytes]
    gone: list[str]
    """Deleted or purged."""
    count: int
    """Of the documents that were looked at."""
    upto: IndexCheckpoint
    seqs: dict[str, int]
    """Of `ids` and `gone`, in the order in which they were read."""
    audiences: dict[str, Audience] = field(default_factory=dict)
    """Of `ids`, for an index that members of a database with access by document query."""

    @property
    def is_unseen(self) -> bool:
        """The index has no rows of these documents."""
        return self.upto.next_id is not None

    def through(self, doc_id: str) -> IndexCheckpoint:
        """The checkpoint of an index that has taken in the batch as far as this document."""
        if self.is_unseen:
            return IndexCheckpoint(self.upto.head, self.upto.seq, doc_id.encode() + b"\0")
        return IndexCheckpoint(self.upto.head, self.seqs[doc_id])

    def cut(self, doc_id: str) -> "ChangeBatch":
        """Take off the batch as far as this one of its `ids`, as a batch without `docs`."""
        upto, order, live = self.through(doc_id), list(self.seqs), self.ids.index(doc_id) + 1
        seqs = {each: self.seqs.pop(each) for each in order[: order.index(doc_id) + 1]}
        gone = len(seqs) - live
        first = ChangeBatch(self.ids[:live], [], self.gone[:gone], len(seqs), upto, seqs, self.audiences)
        self.ids, self.gone, self.count = self.ids[live:], self.gone[gone:], self.count - len(seqs)
        return first


def has_missed_purges(mapped: IndexCheckpoint, source: CopyReader) -> bool:
    """Such an index would keep the purged documents for ever, so it has to be built again."""
    return 0 < mapped.seq < source.meta().forgotten


async def change_batches(
    reads: ColdReads,
    source: CopyReader,
    since: IndexCheckpoint,
    progress: BuildProgress,
    *,
    designs: bool = False,
    local_seq: bool = False,
    for_members: bool = False,
) -> AsyncIterator[ChangeBatch]:
    """At least one, which may be empty. `source` is a snapshot: in the live copy, a document that changed
    meanwhile would move out of reach.
    """
    meta = source.meta()
    head, seq, next_id = Position(meta.line, meta.seq), since.seq, since.next_id
    everything = meta.doc_count + meta.deleted_count
    progress.total = min(everything + meta.purge_count, meta.seq - seq)
    if not seq and everything > MAP_DOCUMENTS:
        # In order of id the documents are one scan of the disk; in order of sequence each is a lookup.
        seq, next_id = meta.seq, b""

    def by_id(last: Document | None) -> Iterator[Document]:
        return source.stored_documents(last.id.encode() + b"\0" if last else next_id or b"")

    def by_seq(last: Document | None) -> Iterator[Document]:
        return filter(None, (source.document(each.id) for each in source.changes(last.seq if last else seq)))

    batch_of = partial(_changes, designs, local_seq, for_members)
    if next_id is not None:
        progress.total = everything
        async for run in reads.runs(source.database_key, by_id, body_bytes, most=MAP_DOCUMENTS):
            yield batch_of(run, IndexCheckpoint(head, seq, run[-1].id.encode() + b"\0"))
    docs: list[Document] = []
    async for run in reads.runs(source.database_key, by_seq, body_bytes, most=MAP_DOCUMENTS):
        if docs:
            yield batch_of(docs, IndexCheckpoint(head, docs[-1].seq))
        docs = run
    yield batch_of(docs, IndexCheckpoint(head, head.seq))


def _changes(
    designs: bool, local_seq: bool, for_members: bool, docs: list[Document], upto: IndexCheckpoint
) -> ChangeBatch:
    extras = Extras(conflicts=True, deleted_conflicts=True, local_seq=local_seq)
    batch = ChangeBatch([], [], [], len(docs), upto, {})
    if not designs:
        docs = [doc for doc in docs if not doc.id.startswith(DESIGN)]
    if for_members:
        docs = [common_part(doc) for doc in docs]
        batch.audiences = {doc.id: audience_of(doc) for doc in docs}
    for doc in docs:
        batch.seqs[doc.id] = doc.seq
        if (leaves := doc.tree.leaves) and not leaves[0].deleted:
            batch.ids.append(doc.id)
            batch.docs.append(render(doc, None, extras if len(leaves) > 1 or local_seq else PLAIN))
        else:
            batch.gone.append(doc.id)
    return batch
