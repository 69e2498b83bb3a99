"""Erasing dropped copies and databases.

A LevelDB iterator steps over deleted keys until it finds one that is not, also beyond the end of its range,
and all in one call. A million of them would hold the event loop for seconds at every scan of a neighbour. So
a large range has a key at each end, its fences, until a compaction has really removed it.
"""

import asyncio

from couchring.storage import keys
from couchring.storage.compaction import drop_unused_blobs
from couchring.storage.disk import Disk, erase, key_pages, prefix_end
from couchring.storage.store import Store

_LARGE_BYTES = 1 << 20
"""A smaller range is left to LevelDB's own compaction: a manual one rewrites files."""
_LAST = b"\xff" * 5
"""Follows a copy's id and the letter of any of its keys."""
_RETRY_SECONDS = (5, 15, 60, 300, 1800)
_NOTES_PER_PAGE = 256


class Hole:
    """A large range that is being erased, or has been."""

    def __init__(self, disk: Disk, prefix: bytes) -> None:
        self._disk, self._prefix = disk, prefix

    async def fence(self, value: bytes | None = b"") -> None:
        await self._disk.write({self._prefix: value, self._prefix + _LAST: value}, sync=False)

    async def close(self) -> bool:
        """False if a reader's snapshot has kept the range on disk."""
        span = self._prefix, prefix_end(self._prefix)
        await self._disk.compact(*span)
        if closed := self._disk.size(*span) <= _LARGE_BYTES:
            await self.fence(None)
        return closed

    async def close_later(self) -> None:
        for seconds in _RETRY_SECONDS:
            await asyncio.sleep(seconds)
            if await self.close():
                return


async def empty_trash(store: Store) -> list[Hole]:
    """Returns the holes that are still open. A crash halfway leaves the note in the trash."""
    data, holes, erased = store.disks.data, [], None
    for notes in key_pages(data, keys.TRASH, prefix_end(keys.TRASH), _NOTES_PER_PAGE):
        for note in notes:
            prefix = note[1:]
            if erased is None or not prefix.startswith(erased):
                holes += await _erase(store, erased := prefix)
            store.journal.staged[note] = None
            store.journal.commit_soon()
            await asyncio.sleep(0)
    await store.journal.durable()
    return holes


async def _erase(store: Store, prefix: bytes) -> list[Hole]:
    data, holes = store.disks.data, []
    await erase(data, keys.META + prefix, prefix_end(keys.META + prefix))
    for disk, start in ((data, keys.DATA + prefix), (store.disks.indexes, prefix)):
        hole = Hole(disk, start)
        if resumed := disk.get(start) is not None:
            # It was cut short by a stop, and the scan must not step over all that is already deleted.
            await disk.compact(start, prefix_end(start))
        if fenced := resumed or disk.size(start, prefix_end(start)) > _LARGE_BYTES:
            await hole.fence()
        size = await erase(disk, start + b"\0", start + _LAST, store.chores)
        if (fenced or size > _LARGE_BYTES) and not await hole.close():
            await hole.fence()
            holes.append(hole)
    if len(prefix) > keys.DATABASE_KEY_BYTES:
        if not data.get(keys.TRASH + prefix[: keys.DATABASE_KEY_BYTES]):
            await drop_unused_blobs(store, prefix[: keys.DATABASE_KEY_BYTES])
    elif await store.blobs.erase(prefix, store.chores):
        await store.blobs.reclaim(prefix)
    return holes
