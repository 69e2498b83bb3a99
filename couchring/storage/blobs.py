"""The bytes of attachments, in chunks, in a LevelDB of their own.

A blob belongs to a database and has the same random name on every node. However many revisions and copies
on a node refer to it, the node stores it once.
"""

import asyncio
from collections import Counter
from collections.abc import AsyncIterable, Iterable, Iterator
from contextlib import contextmanager

from couchring.config.core import ATTACHMENT_CHUNK_BYTES
from couchring.runtime.chores import Chores
from couchring.storage.disk import Batch, Disk, erase, key_pages, prefix_end
from couchring.storage.keys import DATABASE_KEY_BYTES

BLOB_NAME_BYTES = 16

_CHUNK = b"c"
_STATE = b"s"
_PARTIAL, _WHOLE = b"partial", b"whole"
_LISTED_PER_SCAN = 64


class Blobs:
    """A blob's key is its database's key, then its name."""

    def __init__(self, disk: Disk) -> None:
        self._disk = disk
        self._pins: Counter[bytes] = Counter()
        self._erasing: dict[bytes, asyncio.Event] = {}

    def has(self, key: bytes) -> bool:
        return self._disk.get(_STATE + key) == _WHOLE and key not in self._erasing

    def chunk(self, key: bytes, index: int) -> bytes | None:
        return self._disk.get(_CHUNK + key + index.to_bytes(4))

    async def whole_chunk(self, key: bytes, index: int) -> bytes | None:
        """None unless the whole blob is here."""
        return await self._disk.reads.run(
            key[:DATABASE_KEY_BYTES], lambda: self.chunk(key, index) if self.has(key) else None
        )

    async def write(self, key: bytes, pieces: AsyncIterable[bytes]) -> None:
        """Store a blob durably. Pin it first, or a compaction may take it for a leftover."""
        if key in self._erasing:
            await self._erasing[key].wait()
        batch: Batch = {} if self.has(key) else {_STATE + key: _PARTIAL}
        buffer, index = bytearray(), 0
        async for piece in pieces:
            buffer += piece
            while len(buffer) >= ATTACHMENT_CHUNK_BYTES:
                batch[_CHUNK + key + index.to_bytes(4)] = bytes(buffer[:ATTACHMENT_CHUNK_BYTES])
                del buffer[:ATTACHMENT_CHUNK_BYTES]
                index += 1
                # Synced each time: LevelDB's sync covers only its current log file, not the one before.
                if len(batch) > 4:
                    await self._disk.write(batch, sync=True)
                    batch = {}
        batch[_CHUNK + key + index.to_bytes(4)] = bytes(buffer)
        batch[_STATE + key] = _WHOLE
        await self._disk.write(batch, sync=True)

    async def write_small(self, blobs: dict[bytes, bytes]) -> None:
        """Like `write`, with one fsync for several blobs, each of less than a chunk."""
        for key in blobs:
            if key in self._erasing:
                await self._erasing[key].wait()
        batch: Batch = {}
        for key, content in blobs.items():
            batch[_CHUNK + key + bytes(4)], batch[_STATE + key] = content, _WHOLE
        await self._disk.write(batch, sync=True)

    @contextmanager
    def pinned(self, blob_keys: Iterable[bytes] = ()) -> Iterator["Pins"]:
        """Keep blobs from compaction while they are read, or no committed revision refers to them."""
        pins = Pins(self._pins)
        try:
            for key in blob_keys:
                pins.add(key)
            yield pins
        finally:
            pins.release()

    def listed(self, database_key: bytes) -> Iterator[bytes]:
        start = _STATE + database_key
        pages = key_pages(self._disk, start, prefix_end(start), _LISTED_PER_SCAN)
        return (key[1:] for page in pages for key in page)

    def size(self, database_key: bytes) -> int:
        return self._disk.size(_CHUNK + database_key, prefix_end(_CHUNK + database_key))

    def is_pinned(self, key: bytes) -> bool:
        return key in self._pins

    async def erase(self, start: bytes, chores: Chores | None = None) -> int:
        """Delete one blob by its key, or all of a database's by its key. Returns the bytes freed."""
        if start in self._erasing:
            # A second erasure could outlast the first, and eat a blob that is then written anew.
            await self._erasing[start].wait()
            return 0
        done = self._erasing[start] = asyncio.Event()
        try:
            if self._disk.get(_STATE + start):
                await self._disk.write({_STATE + start: _PARTIAL}, sync=True)
            count = await erase(self._disk, _CHUNK + start, prefix_end(_CHUNK + start), chores)
            await erase(self._disk, _STATE + start, prefix_end(_STATE + start), chores)
            return count
        finally:
            del self._erasing[start]
            done.set()

    async def reclaim(self, database_key: bytes) -> None:
        await self._disk.compact(_CHUNK + database_key, prefix_end(_CHUNK + database_key))


class Pins:
    def __init__(self, counts: Counter[bytes]) -> None:
        self._counts = counts
        self._keys: list[bytes] = []

    def add(self, key: bytes) -> None:
        self._keys.append(key)
        self._counts[key] += 1

    def release(self) -> None:
        for key in self._keys:
            self._counts[key] -= 1
            if not self._counts[key]:
                del self._counts[key]
