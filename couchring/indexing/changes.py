"""The changes of a copy that an index has yet to take in, in batches."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

from msgspec import Struct

from couchring.config.views import MAP_BYTES, MAP_DOCUMENTS
from couchring.documents.model import DESIGN, Document
from couchring.documents.render import PLAIN, Extras, render
from couchring.storage.reader import CopyReader
from couchring.storage.records import Position

T = TypeVar("T")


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


def has_missed_purges(mapped: IndexCheckpoint, source: CopyReader) -> bool:
    """Such an index would keep the purged documents for ever, so it has to be built again."""
    return 0 < mapped.seq < source.meta().forgotten


def change_batches(
    source: CopyReader,
    since: IndexCheckpoint,
    progress: BuildProgress,
    *,
    designs: bool = False,
    local_seq: bool = False,
) -> Iterator[ChangeBatch]:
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
    if next_id is not None:
        progress.total = everything
        by_id = (doc for _, doc in source.documents(next_id))
        while docs := _take(by_id):
            yield _changes(docs, designs, local_seq, IndexCheckpoint(head, seq, docs[-1].id.encode() + b"\0"))
    changed = filter(None, (source.document(change.id) for change in source.changes(seq)))
    docs = _take(changed)
    while more := _take(changed):
        yield _changes(docs, designs, local_seq, IndexCheckpoint(head, docs[-1].seq))
        docs = more
    yield _changes(docs, designs, local_seq, IndexCheckpoint(head, head.seq))


async def map_and_record(
    batches: Iterator[ChangeBatch],
    map_batch: Callable[[ChangeBatch], Coroutine[Any, Any, T]],
    record: Callable[[ChangeBatch, T, bool], Awaitable[None]],
    parallelism: int,
    progress: BuildProgress,
) -> None:
    """Record the batches in order, while the next ones are being mapped. `record` is told which is last."""
    ahead: deque[tuple[ChangeBatch, asyncio.Task[T]]] = deque()

    async def record_oldest(last: bool) -> None:
        changes, mapping = ahead.popleft()
        mapped = await mapping
        progress.done = min(progress.total, progress.done + changes.count)
        await record(changes, mapped, last)

    try:
        for changes in batches:
            ahead.append((changes, asyncio.create_task(map_batch(changes))))
            await asyncio.sleep(0)
            if len(ahead) > parallelism:
                await record_oldest(last=False)
        while ahead:
            await record_oldest(last=len(ahead) == 1)
    finally:
        for _, mapping in ahead:
            mapping.cancel()
        await asyncio.gather(*(mapping for _, mapping in ahead), return_exceptions=True)


def _take(docs: Iterator[Document]) -> list[Document]:
    taken, size = [], 0
    for doc in docs:
        taken.append(doc)
        size += len(doc.revisions[0].body) if doc.revisions else 0
        if len(taken) == MAP_DOCUMENTS or size > MAP_BYTES:
            break
    return taken


def _changes(docs: list[Document], designs: bool, local_seq: bool, upto: IndexCheckpoint) -> ChangeBatch:
    extras = Extras(conflicts=True, deleted_conflicts=True, local_seq=local_seq)
    batch = ChangeBatch([], [], [], len(docs), upto)
    if not designs:
        docs = [doc for doc in docs if not doc.id.startswith(DESIGN)]
    for doc in docs:
        if doc.live:
            batch.ids.append(doc.id)
            batch.docs.append(
                render(doc, None, extras if len(doc.tree.leaves) > 1 or extras.local_seq else PLAIN)
            )
        else:
            batch.gone.append(doc.id)
    return batch
