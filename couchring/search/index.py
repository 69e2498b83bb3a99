"""One search index on one copy: a folder of tantivy's, and a record in LevelDB of how far it goes.

The record is written after the commit that it describes. After a crash it may be behind the folder, and then
some documents are indexed again, which changes nothing.
"""

import asyncio
import shutil
from pathlib import Path

from msgspec import DecodeError, Struct, msgpack
from msgspec.structs import replace

from couchring.indexing.changes import IndexCheckpoint
from couchring.indexing.collation import ICU_VERSION
from couchring.indexing.index import stored_signatures
from couchring.search.engine.schema import FORMAT
from couchring.search.request import IndexFiles, pack
from couchring.storage.disk import Disk, DiskReader
from couchring.storage.records import Position

_STATE = b"F"
"""After the copy's prefix and before the signature."""
_VERSION = f"{FORMAT}/{ICU_VERSION}"
"""ICU's word breaks change between its versions."""


class SearchState(Struct, frozen=True, array_like=True, gc=False):
    version: str = ""
    """Empty until the folder is known to hold nothing from an earlier build."""
    build: bytes = b""
    """Random, and new each time that the index starts from nothing."""
    mapped: IndexCheckpoint = IndexCheckpoint()
    seq: int = 0
    """Every change up to this one is in the index. Some later ones may be too."""
    commits: int = 0
    """With none, there is no folder."""


def search_signatures(disk: DiskReader, copy_prefix: bytes) -> list[bytes]:
    return stored_signatures(disk, copy_prefix, _STATE)


async def remove_folder(folder: Path) -> None:
    await asyncio.to_thread(shutil.rmtree, folder, ignore_errors=True)


class SearchIndex:
    """Any number may read. The methods that write take turns, and that is the caller's task."""

    def __init__(self, disk: Disk, copy_prefix: bytes, signature: bytes, folder: Path) -> None:
        self._disk, self._key, self.folder = disk, copy_prefix + _STATE + signature, folder
        try:
            self.state = msgpack.decode(disk.get(self._key) or b"", type=SearchState)
        except DecodeError:
            self.state = SearchState()

    @property
    def usable(self) -> bool:
        return self.state.version == _VERSION

    @property
    def seq(self) -> int:
        return self.state.seq

    @property
    def head(self) -> Position:
        return self.state.mapped.head

    @property
    def files(self) -> IndexFiles | None:
        state = self.state
        if not (state.commits and self.usable):
            return None
        return IndexFiles(str(self.folder), state.build + state.commits.to_bytes(8))

    def shows(self, seq: int) -> bool:
        return not seq or (self.usable and self.state.seq >= seq)

    def distrust(self) -> None:
        self.state = SearchState()

    async def begin(self, build: bytes) -> None:
        """Start from nothing."""
        await self.erase()
        await self._save(SearchState(_VERSION, build))

    async def record(self, build: bytes, upto: IndexCheckpoint, committed: bool, last: bool) -> None:
        state = self.state
        # A reader may have found the files damaged meanwhile.
        if state.build == build:
            seq = upto.seq if last else state.seq
            await self._save(replace(state, mapped=upto, seq=seq, commits=state.commits + committed))

    async def erase(self) -> None:
        self.distrust()
        await self._disk.write({self._key: None}, sync=False)
        await remove_folder(self.folder)

    async def _save(self, state: SearchState) -> None:
        self.state = state
        await self._disk.write({self._key: pack(state)}, sync=False)
