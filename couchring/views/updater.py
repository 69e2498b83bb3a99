"""Bringing an index up to date: read a copy's changes, map them in the workers, and record the rows."""

import asyncio
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field

from couchring.config.views import MAP_BYTES, MAP_DOCUMENTS
from couchring.documents.model import DESIGN
from couchring.documents.render import PLAIN, Extras, render
from couchring.storage.reader import CopyReader
from couchring.storage.records import Position
from couchring.views.design import Definition
from couchring.views.functions import Functions
from couchring.views.index import Index
from couchring.views.rows import Mapped


@dataclass
class _Changes:
    """One batch, in sequence order."""

    ids: list[str] = field(default_factory=list)
    docs: list[bytes] = field(default_factory=list)
    gone: list[str] = field(default_factory=list)
    """Deleted or purged."""
    seq: int = 0


async def update(index: Index, source: CopyReader, functions: Functions) -> None:
    """`source` is a snapshot: in the live copy, a document that changed meanwhile would move out of reach."""
    head = source.meta()
    views = functions.definition.views
    reducers = [functions.reducer(view, building=True) if view.reduce else None for view in views]
    ahead: deque[tuple[_Changes, asyncio.Task[Mapped]]] = deque()

    async def record_oldest(last: bool) -> None:
        changes, mapping = ahead.popleft()
        upto = Position(head.line, head.seq if last else changes.seq)
        await index.record(changes.ids + changes.gone, await mapping, upto, reducers if last else None)

    try:
        for changes in _batches(source, index.state.mapped.seq, functions.definition):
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


def _batches(source: CopyReader, since: int, definition: Definition) -> Iterator[_Changes]:
    """At least one, which may be empty."""
    extras = Extras(conflicts=True, deleted_conflicts=True, local_seq=definition.local_seq)
    skip_design = definition.partitioned or not definition.include_design
    batch, count, size = _Changes(seq=since), 0, 0
    for change in source.changes(since):
        if count == MAP_DOCUMENTS or size > MAP_BYTES:
            yield batch
            batch, count, size = _Changes(), 0, 0
        batch.seq = change.seq
        count += 1
        if skip_design and change.id.startswith(DESIGN):
            continue
        leaves = change.leaves
        doc = source.document(change.id) if leaves and not leaves[0].deleted else None
        if doc is None:
            batch.gone.append(change.id)
        else:
            text = render(doc, None, extras if len(leaves) > 1 or extras.local_seq else PLAIN)
            batch.ids.append(change.id)
            batch.docs.append(text)
            size += len(text)
    yield batch
