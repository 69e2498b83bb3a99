"""The indexes of one node: which are open, and who updates each and waits for it."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass, field
from weakref import WeakValueDictionary

from msgspec import Struct

from couchring.config.values import Config
from couchring.config.views import OPEN_INDEXES, RECLAIM_BYTES, RETRY_SECONDS
from couchring.errors import CouchError, Misrouted
from couchring.indexing.blocks import BlockCache
from couchring.indexing.design import Definition
from couchring.indexing.functions import Functions
from couchring.indexing.index import Index, stored_signatures
from couchring.indexing.tree import IndexTree
from couchring.indexing.updater import BuildProgress, update
from couchring.javascript.engine import JavaScript
from couchring.runtime.environment import Environment
from couchring.runtime.tasks import Tasks
from couchring.storage.copy import ShardCopy
from couchring.storage.keys import DATABASE_KEY_BYTES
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


@dataclass(eq=False)
class _Open:
    signature: bytes
    index: Index
    writer: asyncio.Lock = field(default_factory=asyncio.Lock)
    updating: asyncio.Task[CouchError | None] | None = None
    waiting: int = 0
    compacting: int = 0
    failed_at: float | None = None


@dataclass(frozen=True)
class Running:
    """An update in progress."""

    copy: ShardCopy
    design_id: str
    progress: BuildProgress
    started: float


class Indexes:
    def __init__(self, store: Store, js: JavaScript, config: Config, env: Environment) -> None:
        self.running: dict[_Open, Running] = {}
        self._updating: dict[_Open, ShardCopy] = {}
        self._disk = store.disks.indexes
        self._js = js
        self._config = config
        self._env = env
        self._cache = BlockCache()
        self._tasks = Tasks()
        self._recent: dict[bytes, _Open] = {}
        self._older: dict[bytes, _Open] = {}
        # An index that has left the cache may still be in use, and it must never have two writers.
        self._alive: WeakValueDictionary[bytes, _Open] = WeakValueDictionary()
        self._turns: WeakValueDictionary[bytes, asyncio.Semaphore] = WeakValueDictionary()
        store.on_drop(self._dropped)

    async def stop(self) -> None:
        await self._tasks.stop()

    def functions(
        self, database_key: bytes, database: str, definition: Definition, design_id: str
    ) -> Functions:
        return Functions(self._js, self._config, definition, database_key.hex(), f"{database}/{design_id}")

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
        signature = definition.signature
        wanted = [(self._open(copy, signature), copy, copy.seq) for copy in copies]
        if not update:
            # However stale an answer may be, it must not show documents of which the copy has no trace left.
            wanted = [
                (entry, copy, entry.index.seq and copy.committed.forgotten) for entry, copy, _ in wanted
            ]
        while behind := [(entry, copy) for entry, copy, seq in wanted if not entry.index.shows(seq)]:
            await self._update(behind, definition, design_id)
        snapshot = self._disk.snapshot()
        return [entry.index.tree(view, snapshot) for entry, _, _ in wanted]

    def update_soon(self, copies: Sequence[ShardCopy], definition: Definition, design_id: str) -> None:
        for copy in copies:
            entry = self._open(copy, definition.signature)
            if not entry.index.shows(copy.seq):
                self._start(entry, copy, definition, design_id)

    async def warm(self, copy: ShardCopy, definition: Definition, design_id: str) -> None:
        """Update for no client: it passes over an index that has just failed, and ends if it is removed."""
        entry, seq = self._open(copy, definition.signature), copy.seq
        if (
            entry.failed_at is not None
            and asyncio.get_running_loop().time() < entry.failed_at + RETRY_SECONDS
        ):
            return
        while not entry.index.shows(seq) and await _completes(
            self._start(entry, copy, definition, design_id)
        ):
            pass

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

        async def compact(entry: _Open) -> None:
            try:
                await entry.index.compact()
            finally:
                entry.compacting = 0

        for copy in copies:
            entry = self._open(copy, definition.signature)
            if not entry.compacting:
                entry.compacting = 1
                self._tasks.spawn(compact(entry))

    def stored(self, copy: ShardCopy) -> list[bytes]:
        """The signatures of the copy's indexes, with those that are yet to write anything."""
        starting = [entry.signature for entry, each in self._updating.items() if each is copy]
        return sorted({*stored_signatures(self._disk, copy.prefix), *starting})

    async def remove(self, copy: ShardCopy, signature: bytes) -> bool:
        """Stop any update and erase the index, unless a query is waiting for it."""
        entry = self._open(copy, signature)
        if entry.waiting:
            return False
        if entry.updating is not None:
            entry.updating.cancel()
        await self._erase(entry)
        return True

    async def _erase(self, entry: _Open) -> None:
        async with entry.writer:
            large = entry.index.file_size() > RECLAIM_BYTES
            await entry.index.erase()
        if large:
            await entry.index.compact()

    def _open(self, copy: ShardCopy, signature: bytes) -> _Open:
        name = copy.prefix + signature
        entry = self._recent.get(name)
        if entry is None:
            entry = self._alive.get(name)
            if entry is None:
                index = Index(self._disk, copy.prefix, signature, self._cache)
                head = index.state.mapped.head
                if head.seq and copy.own(head) != head:
                    # The copy does not have the history that it was made from: its data is from a backup.
                    index.distrust()
                entry = self._alive[name] = _Open(signature, index)
            if len(self._recent) == OPEN_INDEXES:
                self._older, self._recent = self._recent, {}
            self._recent[name] = entry
        return entry

    async def _update(
        self, behind: list[tuple[_Open, ShardCopy]], definition: Definition, design_id: str
    ) -> None:
        """Wait for one round of updates. They go on if the caller gives up, since the next will need them."""
        tasks = [self._start(entry, copy, definition, design_id) for entry, copy in behind]
        for entry, _ in behind:
            entry.waiting += 1
        try:
            for task in tasks:
                await _completes(task)
        finally:
            for entry, _ in behind:
                entry.waiting -= 1

    def _start(
        self, entry: _Open, copy: ShardCopy, definition: Definition, design_id: str
    ) -> asyncio.Task[CouchError | None]:
        if copy.dropped:
            raise Misrouted("The copy has left this node.")
        if entry.updating is None:
            entry.updating = self._tasks.spawn(self._run(entry, copy, definition, design_id))
            self._updating[entry] = copy
            entry.updating.add_done_callback(lambda _: self._finished(entry))
        return entry.updating

    def _finished(self, entry: _Open) -> None:
        entry.updating = None
        del self._updating[entry]

    async def _run(
        self, entry: _Open, copy: ShardCopy, definition: Definition, design_id: str
    ) -> CouchError | None:
        key, index = copy.prefix[:DATABASE_KEY_BYTES], entry.index
        # Turns are per definition, so that a long build never holds up another index.
        turns = self._turns.setdefault(key + definition.signature, asyncio.Semaphore(self._js.parallelism))
        async with turns, entry.writer:
            try:
                running = self.running[entry] = Running(copy, design_id, BuildProgress(), self._env.now())
                functions = self.functions(key, copy.database, definition, design_id)
                await update(index, copy.snapshot(), functions, running.progress)
            except CouchError as failure:
                entry.failed_at = asyncio.get_running_loop().time()
                return failure
            finally:
                self.running.pop(entry, None)
        entry.failed_at = None
        return None

    def _dropped(self, prefix: bytes) -> None:
        """The store erases the indexes of a dropped copy, but not what an update is just writing."""
        for entry, copy in self._updating.items():
            if copy.prefix.startswith(prefix) and entry.updating is not None and entry.updating.cancel():
                self._tasks.spawn(self._erase(entry))


async def _completes(update: asyncio.Task[CouchError | None]) -> bool:
    """False if the update was stopped. Its failure is raised."""
    await asyncio.wait([update])
    if update.cancelled():
        return False
    if failure := update.result():
        raise failure
    return True
