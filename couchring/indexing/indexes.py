"""The indexes of one node that are sorted rows in counted trees."""

from abc import abstractmethod
from collections.abc import AsyncIterable, Sequence

from msgspec import Struct
from msgspec.structs import replace

from couchring.config.views import BLOCK_CACHE_BYTES, RECLAIM_BYTES
from couchring.indexing.blocks import BlockCache
from couchring.indexing.changes import BuildProgress
from couchring.indexing.collation import ICU_VERSION
from couchring.indexing.definition import Definition
from couchring.indexing.functions import Functions
from couchring.indexing.index import Index, IndexState, stored_signatures
from couchring.indexing.kind import IndexKind, OpenIndex
from couchring.indexing.tree import IndexTree
from couchring.indexing.updater import update
from couchring.runtime.environment import Environment
from couchring.runtime.work import Capacity
from couchring.storage.copy import ShardCopy
from couchring.storage.keys import DATABASE_KEY_BYTES
from couchring.storage.records import Position
from couchring.storage.store import Store


class Figures(Struct, array_like=True):
    """About one index on some copies. Each adds up across nodes."""

    seq: int = 0
    pending: int = 0
    purges: int = 0
    size: int = 0
    file_size: int = 0
    updating: int = 0
    compacting: int = 0
    waiting: int = 0


class Indexes(IndexKind[Definition, Index]):
    def __init__(self, store: Store, env: Environment, capacity: Capacity, parallelism: int) -> None:
        super().__init__(store, env, capacity, parallelism)
        self.reads = store.reads
        self._disk = store.disks.indexes
        self._cache = BlockCache(BLOCK_CACHE_BYTES // capacity.workers)

    @abstractmethod
    def functions(
        self, database_key: bytes, database: str, definition: Definition, design_id: str
    ) -> Functions: ...

    def describe(self, definition: Definition) -> dict[str, str]:
        return {"type": "indexer"}

    async def open(
        self,
        copies: Sequence[ShardCopy],
        definition: Definition,
        view: int,
        *,
        update: bool = True,
        design_id: str = "",
    ) -> list[IndexTree]:
        """A tree for each copy. With `update`, it has everything that the copy has at this call."""
        indexes = await self.current(copies, definition, design_id, update)
        snapshot = self._disk.snapshot()
        return [index.tree(view, snapshot) for index in indexes]

    def figures(self, copies: Sequence[ShardCopy], definition: Definition) -> Figures:
        total = Figures()
        for copy in copies:
            entry = self._open(copy, definition.signature)
            total.seq += entry.index.seq
            total.pending += max(0, copy.seq - entry.index.seq)
            total.purges += copy.committed.purge_count
            total.size += entry.index.state.size
            total.file_size += entry.index.file_size()
            total.updating += entry.updating is not None
            total.compacting += entry.compacting
            total.waiting += entry.waiting
        return total

    def compact_soon(self, copies: Sequence[ShardCopy], definition: Definition) -> None:
        """Return the space of replaced blocks to the file system."""

        async def compact(entry: OpenIndex[Index]) -> None:
            try:
                await entry.index.compact()
            finally:
                entry.compacting = 0

        for copy in copies:
            entry = self._open(copy, definition.signature)
            if not entry.compacting:
                entry.compacting = 1
                self._tasks.spawn(compact(entry))

    async def adopt(
        self,
        copy: ShardCopy,
        signature: bytes,
        state: IndexState,
        content: AsyncIterable[list[tuple[bytes, bytes]]],
    ) -> None:
        """Take over an index of another copy, whose sequence numbers this one has, unless it has its own."""
        entry, head = self._open(copy, signature), state.mapped.head
        if state.icu_version != ICU_VERSION or not 0 < head.seq <= copy.seq or self._store.no_room_to_index:
            return
        async with entry.writer:
            if not (entry.index.seq and entry.index.usable):
                mapped = replace(state.mapped, head=Position(copy.committed.line, head.seq))
                await entry.index.adopt(replace(state, mapped=mapped), content)

    def _stored(self, copy: ShardCopy) -> list[bytes]:
        return stored_signatures(self._disk, copy.prefix)

    def _load(self, copy: ShardCopy, signature: bytes) -> Index:
        return Index(self._disk, copy.prefix, signature, self._cache)

    async def _update(
        self, index: Index, copy: ShardCopy, definition: Definition, design_id: str, progress: BuildProgress
    ) -> None:
        functions = self.functions(copy.prefix[:DATABASE_KEY_BYTES], copy.database, definition, design_id)
        await update(index, self.reads, copy.snapshot(), definition, functions, self._parallelism, progress)

    async def _drop(self, index: Index) -> None:
        large = index.file_size() > RECLAIM_BYTES
        await index.erase()
        if large:
            await index.compact()
