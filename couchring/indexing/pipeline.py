"""Mapping the next batches of changes while an index records the earlier ones.

A small document can make megabytes of output. So a batch is recorded in parts of bounded size, each with a
checkpoint of its own, and a batch that is mapped ahead stops after its first part.
"""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from couchring.config.views import MAPPED_BYTES
from couchring.indexing.changes import BuildProgress, ChangeBatch
from couchring.runtime.slices import take_turn
from couchring.runtime.work import Holding

T = TypeVar("T")

Pieces = AsyncIterator[tuple[T, int, int]]
"""The output for a batch's `docs`, in order: a piece, how many documents it is of, and its size in bytes."""


@dataclass
class _BatchPart(Generic[T]):
    pieces: list[T] = field(default_factory=list)
    documents: int = 0
    held: Holding = field(default_factory=Holding)


class _Mapping(Generic[T]):
    """One batch, whose next part is made while others are recorded."""

    def __init__(self, changes: ChangeBatch, pieces: Pieces[T]) -> None:
        self._changes, self._pieces = changes, pieces
        self._begin_part()

    async def record(self, record: Callable[[ChangeBatch, list[T], bool], Awaitable[None]]) -> None:
        """`record` is told which part ends the batch."""
        while True:
            await self._making
            part, changes = self._part, self._changes
            with part.held:
                if part.documents == len(changes.ids):
                    return await record(changes, part.pieces, True)
                self._begin_part()
                await record(changes.cut(changes.ids[part.documents - 1]), part.pieces, False)
            await take_turn()

    async def stop(self) -> None:
        self._making.cancel()
        try:
            await asyncio.gather(self._making, return_exceptions=True)
        finally:
            self._part.held.resize(0)

    def _begin_part(self) -> None:
        self._part: _BatchPart[T] = _BatchPart()
        self._making = asyncio.create_task(self._make(self._part))

    async def _make(self, part: _BatchPart[T]) -> None:
        size = 0
        async for piece, documents, piece_size in self._pieces:
            part.pieces.append(piece)
            part.documents += documents
            part.held.resize(size := size + piece_size)
            if size > MAPPED_BYTES and part.documents < len(self._changes.ids):
                return


async def map_and_record(
    batches: AsyncIterator[ChangeBatch],
    map_batch: Callable[[ChangeBatch], Pieces[T]],
    record: Callable[[ChangeBatch, list[T], bool], Awaitable[None]],
    parallelism: int,
    progress: BuildProgress,
) -> None:
    """`record` gets the parts in order, and is told which is the last of all."""
    ahead: deque[_Mapping[T]] = deque()

    async def record_oldest(last: bool) -> None:
        async def record_part(changes: ChangeBatch, pieces: list[T], ends_batch: bool) -> None:
            progress.done = min(progress.total, progress.done + changes.count)
            await record(changes, pieces, last and ends_batch)

        await ahead[0].record(record_part)
        ahead.popleft()

    try:
        async for changes in batches:
            ahead.append(_Mapping(changes, map_batch(changes)))
            await take_turn()
            if len(ahead) > parallelism:
                await record_oldest(last=False)
        while ahead:
            await record_oldest(last=len(ahead) == 1)
    finally:
        await asyncio.gather(*(each.stop() for each in ahead))
