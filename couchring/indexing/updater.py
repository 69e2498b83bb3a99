"""Updating an index of sorted rows: read the changes, map them in the workers, and record the rows."""

import asyncio
from collections import deque

from couchring.indexing.changes import BuildProgress, ChangeBatch, change_batches, has_missed_purges
from couchring.indexing.definition import Definition
from couchring.indexing.functions import Functions
from couchring.indexing.index import Index
from couchring.indexing.rows import Mapped
from couchring.storage.reader import CopyReader


async def update(
    index: Index,
    source: CopyReader,
    definition: Definition,
    functions: Functions,
    parallelism: int,
    progress: BuildProgress,
) -> None:
    if not index.usable or has_missed_purges(index.state.mapped, source):
        await index.erase()
    views, designs = definition.views, definition.include_design and not definition.partitioned
    reducers = [functions.reducer(view, building=True) if view.reduce else None for view in views]
    ahead: deque[tuple[ChangeBatch, asyncio.Task[Mapped]]] = deque()

    async def record_oldest(last: bool) -> None:
        changes, mapping = ahead.popleft()
        mapped = await mapping
        progress.done = min(progress.total, progress.done + changes.count)
        await index.record(changes.ids + changes.gone, mapped, changes.upto, reducers if last else None)

    try:
        for changes in change_batches(
            source, index.state.mapped, progress, designs=designs, local_seq=definition.local_seq
        ):
            ahead.append((changes, asyncio.create_task(_map(functions, changes))))
            await asyncio.sleep(0)
            if len(ahead) > parallelism:
                await record_oldest(last=False)
        while ahead:
            await record_oldest(last=len(ahead) == 1)
    finally:
        for _, mapping in ahead:
            mapping.cancel()
        await asyncio.gather(*(mapping for _, mapping in ahead), return_exceptions=True)


async def _map(functions: Functions, changes: ChangeBatch) -> Mapped:
    whole = Mapped({}, [])
    if changes.docs:
        async for part in functions.map(changes.ids, changes.docs):
            whole.rows.update(part.rows)
            whole.backs += part.backs
        changes.docs = []
    whole.backs += [b""] * len(changes.gone)
    return whole
