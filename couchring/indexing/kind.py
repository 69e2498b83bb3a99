"""A kind of index, and what all kinds do alike: who updates each index of a node, and who waits for it.

A kind says which indexes a design document defines, and how one is loaded, updated from a copy's changes and
dropped. It answers queries a page at a time, from the indexes that `current` gives it.
"""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, Protocol, TypeVar
from weakref import WeakValueDictionary

from couchring.config.views import OPEN_INDEXES, RETRY_SECONDS
from couchring.errors import CouchError, InsufficientStorage, Misrouted
from couchring.indexing.changes import BuildProgress
from couchring.runtime.caches import BoundedDict
from couchring.runtime.environment import Environment
from couchring.runtime.tasks import Tasks
from couchring.runtime.work import Capacity, Work, current_owner, current_work
from couchring.storage.copy import ShardCopy
from couchring.storage.keys import DATABASE_KEY_BYTES
from couchring.storage.records import Position
from couchring.storage.store import Store


class Signed(Protocol):
    """A definition. Those with equal signatures share an index."""

    @property
    def signature(self) -> bytes: ...


class CopyIndex(Protocol):
    """One index on one copy."""

    @property
    def seq(self) -> int:
        """What readers see."""

    @property
    def head(self) -> Position:
        """Where the copy was when the index last read it."""

    def shows(self, seq: int) -> bool:
        """Whether readers see every change up to this one."""

    def distrust(self) -> None:
        """The next update is to start from nothing."""


D = TypeVar("D", bound=Signed)
X = TypeVar("X", bound=CopyIndex)


@dataclass(eq=False)
class OpenIndex(Generic[X]):
    signature: bytes
    index: X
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
    description: dict[str, str]
    progress: BuildProgress
    started: float


class IndexKind(ABC, Generic[D, X]):
    def __init__(self, store: Store, env: Environment, capacity: Capacity, parallelism: int) -> None:
        """`parallelism` is how many copies update one definition at once."""
        self.running: dict[OpenIndex[X], Running] = {}
        self._updating: dict[OpenIndex[X], ShardCopy] = {}
        self._store, self._env, self._capacity, self._parallelism = store, env, capacity, parallelism
        self._tasks = Tasks()
        self._recent: BoundedDict[bytes, OpenIndex[X]] = BoundedDict(OPEN_INDEXES)
        # An index that has left the cache may still be in use, and it must never have two writers.
        self._alive: WeakValueDictionary[bytes, OpenIndex[X]] = WeakValueDictionary()
        self._turns: WeakValueDictionary[bytes, asyncio.Semaphore] = WeakValueDictionary()
        store.on_drop(self._dropped)

    @abstractmethod
    def defined(self, design: dict[str, Any], partitioned: bool) -> list[D]:
        """The usable indexes of this kind in a design document. `partitioned` is the database's property."""

    @abstractmethod
    def describe(self, definition: D) -> dict[str, str]:
        """The members of `_active_tasks` that say what is being built."""

    @abstractmethod
    def _stored(self, copy: ShardCopy) -> list[bytes]:
        """The signatures of the indexes that have written something."""

    @abstractmethod
    def _load(self, copy: ShardCopy, signature: bytes) -> X:
        """An index that does not exist is an empty one."""

    @abstractmethod
    async def _update(
        self, index: X, copy: ShardCopy, definition: D, design_id: str, progress: BuildProgress
    ) -> None: ...

    @abstractmethod
    async def _drop(self, index: X) -> None: ...

    def start(self) -> None:
        """For a kind that has work of its own to begin."""

    async def stop(self) -> None:
        await self._tasks.stop()

    async def current(
        self, copies: Sequence[ShardCopy], definition: D, design_id: str, update: bool = True
    ) -> list[X]:
        """An index for each copy. With `update`, it has everything that the copy has at this call."""
        signature, indexes = definition.signature, []
        for copy in copies:
            entry = self._recent.get(copy.prefix + signature)
            if entry is None or not entry.index.shows(copy.committed.seq):
                break
            indexes.append(entry.index)
        else:
            return indexes
        wanted = [(self._open(copy, signature), copy, copy.seq) for copy in copies]
        if not update:
            # However stale an answer may be, it must not show documents of which the copy has no trace left.
            wanted = [
                (entry, copy, entry.index.seq and copy.committed.forgotten) for entry, copy, _ in wanted
            ]
        while behind := [(entry, copy) for entry, copy, seq in wanted if not entry.index.shows(seq)]:
            await self._wait_for_round(behind, definition, design_id)
        return [entry.index for entry, _, _ in wanted]

    def update_soon(self, copies: Sequence[ShardCopy], definition: D, design_id: str) -> None:
        for copy in copies:
            entry = self._open(copy, definition.signature)
            if not entry.index.shows(copy.seq) and not self._store.no_room_to_index:
                self._start(entry, copy, definition, design_id)

    async def warm(self, copy: ShardCopy, definition: D, design_id: str) -> None:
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

    def stored(self, copy: ShardCopy) -> list[bytes]:
        """The signatures of the copy's indexes, with those that are yet to write anything."""
        starting = [entry.signature for entry, each in self._updating.items() if each is copy]
        return sorted({*self._stored(copy), *starting})

    async def remove(self, copy: ShardCopy, signature: bytes) -> bool:
        """Stop any update and erase the index, unless a query is waiting for it."""
        entry = self._open(copy, signature)
        if entry.waiting:
            return False
        if entry.updating is not None:
            entry.updating.cancel()
        await self._erase(entry)
        return True

    async def _erase(self, entry: OpenIndex[X]) -> None:
        async with entry.writer:
            await self._drop(entry.index)

    def _open(self, copy: ShardCopy, signature: bytes) -> OpenIndex[X]:
        name = copy.prefix + signature
        entry = self._recent.get(name)
        if entry is None:
            entry = self._alive.get(name)
            if entry is None:
                index = self._load(copy, signature)
                head = index.head
                if head.seq and copy.own(head) != head:
                    # The copy does not have the history that it was made from: its data is from a backup.
                    index.distrust()
                entry = self._alive[name] = OpenIndex(signature, index)
            self._recent[name] = entry
        return entry

    async def _wait_for_round(
        self, behind: list[tuple[OpenIndex[X], ShardCopy]], definition: D, design_id: str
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
        self, entry: OpenIndex[X], copy: ShardCopy, definition: D, design_id: str
    ) -> asyncio.Task[CouchError | None]:
        if copy.dropped:
            raise Misrouted("The copy has left this node.")
        if self._store.no_room_to_index:
            raise InsufficientStorage(self._store.no_room_to_index)
        if entry.updating is None:
            entry.updating = self._tasks.spawn(self._run(entry, copy, definition, design_id))
            self._updating[entry] = copy
            entry.updating.add_done_callback(lambda _: self._finished(entry))
        return entry.updating

    def _finished(self, entry: OpenIndex[X]) -> None:
        entry.updating = None
        del self._updating[entry]

    async def _run(
        self, entry: OpenIndex[X], copy: ShardCopy, definition: D, design_id: str
    ) -> CouchError | None:
        key, index = copy.prefix[:DATABASE_KEY_BYTES], entry.index
        # Turns are per definition, so that a long build never holds up another index.
        turns = self._turns.setdefault(key + definition.signature, asyncio.Semaphore(self._parallelism))
        # An update outlives the query that starts it, so it takes its own share of memory and time.
        work = Work(self._capacity)
        work.user, work.db = current_owner()[0], copy.database
        current_work.set(work)
        async with turns, entry.writer:
            try:
                running = self.running[entry] = Running(
                    copy, design_id, self.describe(definition), BuildProgress(), self._env.now()
                )
                await self._update(index, copy, definition, design_id, running.progress)
            except CouchError as failure:
                entry.failed_at = asyncio.get_running_loop().time()
                return failure
            finally:
                self.running.pop(entry, None)
                work.end()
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
