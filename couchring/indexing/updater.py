"""Bringing an index up to date: read a copy's changes, map them in the workers, and record the rows."""

import asyncio
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

from couchring.config.views import MAP_BYTES, MAP_DOCUMENTS
from couchring.documents.model import DESIGN, Document
from couchring.documents.render import PLAIN, Extras, render
from couchring.indexing.design import Definition
from couchring.indexing.functions import Functions
from couchring.indexing.index import Index, IndexCheckpoint
from couchring.indexing.rows import Mapped
from couchring.storage.reader import CopyReader
from couchring.storage.records import Position


@dataclass
class BuildProgress:
    done: int = 0
    total: int = 0


@dataclass
class _Changes:
    """One batch."""

    ids: list[str]
    docs: list[bytes]
    gone: list[str]
    """Deleted or purged."""
    count: int
    """Of the documents that were looked at."""
    upto: IndexCheckpoint


async def update(index: Index, source: CopyReader, functions: Functions, progress: BuildProgress) -> None:
    """`source` is a snapshot: in the live copy, a document that changed meanwhile would move out of reach."""
    # An index that has missed the record of a purge would keep that document's rows for ever.
    if not index.usable or 0 < index.state.mapped.seq < source.meta().forgotten:
        await index.erase()
    views = functions.definition.views
    reducers = [functions.reducer(view, building=True) if view.reduce else None for view in views]
    ahead: deque[tuple[_Changes, asyncio.Task[Mapped]]] = deque()

    async def record_oldest(last: bool) -> None:
        changes, mapping = ahead.popleft()
        mapped = await mapping
        progress.done = min(progress.total, progress.done + changes.count)
        await index.record(changes.ids + changes.gone, mapped, changes.upto, reducers if last else None)

    try:
        for changes in _batches(source, index.state.mapped, functions.definition, progress):
            ahead.append((changes, asyncio.create_task(_map(functions, changes))))
            await asyncio.sleep(0)
            if len(ahead) > functions.js.parallelism:
                await record_oldest(last=False)
        while ahead:
            await record_oldest(last=len(ahead) == 1)
    finally:
        for _, mapping in ahead:
            mapping.cancel()
        await asyncio.gather(*(mapping for _, mapping in ahead), return_exceptions=True)


async def _map(functions: Functions, changes: _Changes) -> Mapped:
    whole = Mapped({}, [])
    if changes.docs:
        async for part in functions.map(changes.ids, changes.docs):
            whole.rows.update(part.rows)
            whole.backs += part.backs
        changes.docs = []
    whole.backs += [b""] * len(changes.gone)
    return whole


def _batches(
    source: CopyReader, since: IndexCheckpoint, definition: Definition, progress: BuildProgress
) -> Iterator[_Changes]:
    """At least one, which may be empty."""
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
            yield _changes(docs, definition, IndexCheckpoint(head, seq, docs[-1].id.encode() + b"\0"))
    changed = filter(None, (source.document(change.id) for change in source.changes(seq)))
    docs = _take(changed)
    while more := _take(changed):
        yield _changes(docs, definition, IndexCheckpoint(head, docs[-1].seq))
        docs = more
    yield _changes(docs, definition, IndexCheckpoint(head, head.seq))


def _take(docs: Iterator[Document]) -> list[Document]:
    taken, size = [], 0
    for doc in docs:
        taken.append(doc)
        size += len(doc.revisions[0].body) if doc.revisions else 0
        if len(taken) == MAP_DOCUMENTS or size > MAP_BYTES:
            break
    return taken


def _changes(docs: list[Document], definition: Definition, upto: IndexCheckpoint) -> _Changes:
    extras = Extras(conflicts=True, deleted_conflicts=True, local_seq=definition.local_seq)
    batch = _Changes([], [], [], len(docs), upto)
    if definition.partitioned or not definition.include_design:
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
