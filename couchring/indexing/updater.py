"""Updating an index of sorted rows: read the changes, map them in the workers, and record the rows."""

from functools import partial

from couchring.indexing.changes import (
    BuildProgress,
    ChangeBatch,
    change_batches,
    has_missed_purges,
    map_and_record,
)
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

    async def record(changes: ChangeBatch, mapped: Mapped, last: bool) -> None:
        await index.record(changes.ids + changes.gone, mapped, changes.upto, reducers if last else None)

    batches = change_batches(
        source, index.state.mapped, progress, designs=designs, local_seq=definition.local_seq
    )
    await map_and_record(batches, partial(_map, functions), record, parallelism, progress)


async def _map(functions: Functions, changes: ChangeBatch) -> Mapped:
    whole = Mapped({}, [])
    if changes.docs:
        async for part in functions.map(changes.ids, changes.docs):
            whole.rows.update(part.rows)
            whole.backs += part.backs
        changes.docs = []
    whole.backs += [b""] * len(changes.gone)
    return whole
