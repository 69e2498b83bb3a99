"""Updating an index of sorted rows: read the changes, map them in the workers, and record the rows."""

from functools import partial
from itertools import chain

from couchring.indexing.changes import BuildProgress, ChangeBatch, change_batches, has_missed_purges
from couchring.indexing.definition import Definition
from couchring.indexing.functions import Functions
from couchring.indexing.index import Index, Reducers
from couchring.indexing.pipeline import Pieces, map_and_record
from couchring.indexing.rows import Mapped, unpack_back
from couchring.runtime.slices import take_turn
from couchring.storage.cold_reads import ColdReads
from couchring.storage.reader import CopyReader

_BYTES_PER_ROW = 200
"""What Python adds to a row that waits to be recorded."""


async def update(
    index: Index,
    reads: ColdReads,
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

    async def record(changes: ChangeBatch, pieces: list[Mapped], last: bool) -> None:
        await _record(index, changes, pieces, reducers if last else None)

    batches = change_batches(
        reads, source, index.state.mapped, progress, designs=designs, local_seq=definition.local_seq
    )
    await map_and_record(batches, partial(_map, functions), record, parallelism, progress)


async def _map(functions: Functions, changes: ChangeBatch) -> Pieces[Mapped]:
    if docs := changes.docs:
        changes.docs = []
        async for piece in functions.map(changes.ids, docs):
            size = sum(map(len, piece.rows.values())) + _BYTES_PER_ROW * len(piece.rows)
            yield piece, len(piece.backs), size + 2 * sum(map(len, piece.backs))


async def _record(
    index: Index, changes: ChangeBatch, pieces: list[Mapped], reducers: Reducers | None
) -> None:
    """In several writes, if the documents have many old rows to remove."""
    rows: dict[bytes, bytes] = {}
    for piece in pieces:
        rows.update(piece.rows)
    backs = dict(zip(changes.ids, chain(*(piece.backs for piece in pieces)), strict=True))
    ids = list(changes.seqs)
    while not changes.is_unseen and (count := await index.replaceable(ids)) < len(ids):
        some, ids = ids[:count], ids[count:]
        theirs = [backs.get(each, b"") for each in some]
        mapped = Mapped({key: rows.pop(key) for back in theirs if back for key in unpack_back(back)}, theirs)
        await index.record(some, mapped, changes.through(some[-1]), None)
        await take_turn()
    await index.record(ids, Mapped(rows, [backs.get(each, b"") for each in ids]), changes.upto, reducers)
