"""One design document's index on one copy: a tree for each view, and what keeps the trees up to date.

The back index gives a document's row keys, so that its old rows can be found. A few changes go straight into
the trees. Many are first staged as plain keys, which LevelDB sorts, and then folded in one pass in key order,
so that a build rewrites each block once however its rows were scattered over the documents.
"""

import asyncio
from collections.abc import AsyncIterable, Iterator, Sequence
from itertools import count

from msgspec import DecodeError, Struct, msgpack
from msgspec.structs import replace

from couchring.config.views import FOLD_ROWS, REPLACED_BYTES
from couchring.indexing.blocks import BlockCache, Blocks
from couchring.indexing.changes import IndexCheckpoint
from couchring.indexing.collation import ICU_VERSION
from couchring.indexing.functions import Reducer
from couchring.indexing.rows import VIEW_NUMBER_BYTES, Mapped, unpack_back
from couchring.indexing.tree import IndexTree
from couchring.indexing.tree_edit import REMOVED, TreeEdit
from couchring.storage.disk import Batch, Disk, DiskReader, erase, prefix_end
from couchring.storage.keys import DATABASE_KEY_BYTES
from couchring.storage.records import Position

_STATE = b"S"
"""After the copy's prefix and before the signature, as is _CONTENT."""
_CONTENT = b"I"
_BACK = b"B"
_BLOCK = b"N"
_STAGED = b"P"

Reducers = Sequence[Reducer | None]
"""By view number."""


class IndexState(Struct, frozen=True, array_like=True, gc=False):
    """Written in the same batch as everything that it describes."""

    icu_version: str = ICU_VERSION
    """Empty while the index is being erased."""
    seq: int = 0
    """The trees show the copy as of this sequence number."""
    mapped: IndexCheckpoint = IndexCheckpoint()
    """The back index and the staged rows go this far."""
    roots: dict[int, int] = {}
    last_block: int = 0
    size: int = 0
    """Bytes in the trees."""
    back_size: int = 0
    fold: int = 0
    """Part of the staged keys, so that a scan need not step over those that earlier folds deleted."""
    folding: bool = False
    """The trees hold only some of the staged rows, and so must not be read."""


_UNUSABLE = IndexState(icu_version="")
_pack = msgpack.Encoder().encode
_unpack_state = msgpack.Decoder(IndexState).decode


def _read_state(stored: bytes | None) -> IndexState:
    try:
        return _unpack_state(stored) if stored else IndexState()
    except DecodeError:
        return _UNUSABLE


def stored_signatures(disk: DiskReader, copy_prefix: bytes, letter: bytes = _STATE) -> list[bytes]:
    """`letter` starts the keys under which a kind keeps the states of its indexes."""
    start = copy_prefix + letter
    return [key[len(start) :] for key in disk.keys(start, prefix_end(start))]


def stored_states(disk: DiskReader, copy_prefix: bytes) -> dict[bytes, IndexState]:
    """By signature."""
    start = copy_prefix + _STATE
    return {key[len(start) :]: _read_state(value) for key, value in disk.scan(start, prefix_end(start))}


def stored_size(disk: Disk, copy_prefix: bytes, signature: bytes) -> int:
    base = copy_prefix + _CONTENT + signature
    return disk.size(base, prefix_end(base))


def stored_content(
    disk: DiskReader, copy_prefix: bytes, signature: bytes, start: bytes
) -> Iterator[tuple[bytes, bytes]]:
    """An index's keys from `start` on, without the prefix that names the copy and the index."""
    base = copy_prefix + _CONTENT + signature
    return ((key[len(base) :], value) for key, value in disk.scan(base + start, prefix_end(base)))


class Index:
    """Any number may read. The methods that write take turns, and that is the caller's task."""

    def __init__(self, disk: Disk, copy_prefix: bytes, signature: bytes, cache: BlockCache) -> None:
        self._disk, self._cache = disk, cache
        self._database_key = copy_prefix[:DATABASE_KEY_BYTES]
        self._state_key = copy_prefix + _STATE + signature
        self._base = copy_prefix + _CONTENT + signature
        self._blocks = Blocks(self._base + _BLOCK, cache)
        self.state = _read_state(disk.get(self._state_key))
        self._numbers = count(self.state.last_block + 1)
        self._replaced = 0
        """Bytes of blocks deleted since the index was opened or compacted."""
        self._frozen: tuple[DiskReader, IndexState] | None = None
        """What readers get while the disk is ahead of `state`, or the trees are half folded."""

    @property
    def usable(self) -> bool:
        """If not, it has to be erased and built again."""
        return self.state.icu_version == ICU_VERSION and not self._blocks.lost

    def shows(self, seq: int) -> bool:
        """Whether readers see every change up to this one."""
        if self._frozen:
            return self._frozen[1].seq >= seq
        return self.state.seq >= seq and not self.state.folding and self.usable

    @property
    def seq(self) -> int:
        """What readers see."""
        return (self._frozen[1] if self._frozen else self.state).seq

    @property
    def head(self) -> Position:
        return self.state.mapped.head

    @property
    def has_staged(self) -> bool:
        return self.state.mapped.seq > self.state.seq

    def tree(self, view: int, snapshot: DiskReader) -> IndexTree:
        """`snapshot` is of the index disk, taken with no await since."""
        snapshot, state = self._frozen or (snapshot, self.state)
        return IndexTree(self._blocks, snapshot, state.roots.get(view, 0), state.seq)

    def file_size(self) -> int:
        """An estimate, since LevelDB does not say what it holds in its log, or what it has compacted away."""
        state = self.state
        written = state.size + state.back_size + min(self._replaced, state.size)
        return max(written, self._disk.size(self._base, prefix_end(self._base)))

    async def replaceable(self, ids: list[str]) -> int:
        """How many of the documents one `record` should take, going by the old rows that it would remove."""

        def read() -> int:
            size = 0
            for taken, doc_id in enumerate(ids, 1):
                size += len(self._disk.get(self._base + _BACK + doc_id.encode()) or b"")
                if size > REPLACED_BYTES:
                    return taken
            return len(ids)

        return await self._disk.reads.run(self._database_key, read)

    async def record(
        self, ids: list[str], mapped: Mapped, upto: IndexCheckpoint, reducers: Reducers | None
    ) -> None:
        """Replace the documents' rows. With `reducers` this is the last batch, and all is made readable."""
        batch: Batch = {}
        growth = self._replace_backs(ids, mapped, batch, unseen=upto.next_id is not None)
        edits, state = mapped.rows, replace(self.state, mapped=upto, back_size=self.state.back_size + growth)
        if reducers is not None and not self.has_staged and len(edits) <= FOLD_ROWS:
            state = await self._edit_trees(state, edits, reducers, batch)
            self._freeze()
            try:
                await self._write(batch, replace(state, seq=upto.seq))
            finally:
                self._frozen = None
            return
        staged = self._staged_prefix()
        batch.update({staged + key: row for key, row in edits.items()})
        await self._write(batch, state)
        if reducers is not None:
            await self._fold(reducers)

    async def adopt(self, state: IndexState, content: AsyncIterable[list[tuple[bytes, bytes]]]) -> None:
        """Become a copy of another index. Until the last write, what is on disk is not `usable`."""
        await self.erase()
        await self._write({}, _UNUSABLE)
        async for page in content:
            await self._disk.write({self._base + key: value for key, value in page}, sync=False)
        # The cache may hold earlier blocks with the same numbers.
        self._blocks = Blocks(self._base + _BLOCK, self._cache)
        self._numbers = count(state.last_block + 1)
        await self._write({}, state)

    def distrust(self) -> None:
        self.state = _UNUSABLE

    async def erase(self) -> None:
        """Leave nothing on disk. After a crash halfway, what is left is not `usable`."""
        self.distrust()
        await self._write({}, self.state)
        await erase(self._disk, self._base, prefix_end(self._base))
        await self._disk.write({self._state_key: None}, sync=False)
        self.state, self._blocks.lost = IndexState(), False

    async def compact(self) -> None:
        replaced = self._replaced
        await self._disk.compact(self._base, prefix_end(self._base))
        self._replaced -= replaced

    def _replace_backs(self, ids: list[str], mapped: Mapped, batch: Batch, unseen: bool) -> int:
        """Add the removal of the documents' old rows to `mapped`, and say how much the back index grows."""
        get, back, growth = self._disk.get, self._base + _BACK, 0
        if unseen:
            batch.update(
                {back + each.encode(): new for each, new in zip(ids, mapped.backs, strict=True) if new}
            )
            return sum(map(len, mapped.backs))
        for doc_id, new in zip(ids, mapped.backs, strict=True):
            key = back + doc_id.encode()
            old = get(key) or b""
            if old != new:
                batch[key] = new or None
                growth += len(new) - len(old)
                for row_key in unpack_back(old) if old else ():
                    mapped.rows.setdefault(row_key, REMOVED)
        return growth

    async def _fold(self, reducers: Reducers) -> None:
        self._freeze()
        try:
            staged = self._staged_prefix()

            def after(last: tuple[bytes, bytes] | None) -> Iterator[tuple[bytes, bytes]]:
                return self._disk.scan(last[0] + b"\0" if last else staged, prefix_end(staged))

            steps = self._disk.reads.runs(self._database_key, after, _entry_bytes, FOLD_ROWS, FOLD_ROWS)
            async for step in steps:
                batch: Batch = {key: None for key, _ in step}
                edits = {key[len(staged) :]: row for key, row in step}
                await asyncio.sleep(0)
                state = await self._edit_trees(self.state, edits, reducers, batch)
                await self._write(batch, replace(state, folding=True))
            state = self.state
            await self._write({}, replace(state, seq=state.mapped.seq, fold=state.fold + 1, folding=False))
        finally:
            self._frozen = None

    async def _edit_trees(
        self, state: IndexState, edits: dict[bytes, bytes], reducers: Reducers, batch: Batch
    ) -> IndexState:
        by_view: dict[bytes, dict[bytes, bytes]] = {}
        for key, row in edits.items():
            by_view.setdefault(key[:VIEW_NUMBER_BYTES], {})[key[VIEW_NUMBER_BYTES:]] = row
        roots, size = dict(state.roots), state.size
        for number, rows in by_view.items():
            view = int.from_bytes(number)
            edit = TreeEdit(self._blocks, self._disk, self._numbers, batch)
            roots[view] = await edit.apply(roots.get(view, 0), rows, reducers[view])
            size += edit.added - edit.removed
            self._replaced += edit.removed
        return replace(state, roots=roots, size=size, last_block=next(self._numbers))

    def _freeze(self) -> None:
        if self.shows(0):
            self._frozen = self._disk.snapshot(), self.state

    def _staged_prefix(self) -> bytes:
        return self._base + _STAGED + self.state.fold.to_bytes(4)

    async def _write(self, batch: Batch, state: IndexState) -> None:
        batch[self._state_key] = _pack(state)
        try:
            await self._disk.write(batch, sync=False)
        except asyncio.CancelledError:
            # The batch may still land, and then this state would name blocks that are gone.
            self.distrust()
            raise
        self.state = state


def _entry_bytes(entry: tuple[bytes, bytes]) -> int:
    return len(entry[0]) + len(entry[1])
