"""The blocks that an index's trees are made of, and the cache that keeps them decoded."""

from itertools import count
from threading import Lock

from msgspec import Struct, msgpack

from couchring.config.views import BLOCK_CACHE_BYTES
from couchring.errors import Interrupted
from couchring.storage.disk import Disk, DiskReader
from couchring.storage.keys import DATABASE_KEY_BYTES

_BYTES_PER_ENTRY = 120
"""What Python adds to an entry of a decoded block."""


class Block(Struct, array_like=True, gc=False):
    """Once written it never changes: an edit makes a new block, with a new number."""

    height: int
    """0 in a leaf."""
    keys: list[bytes]
    """In a leaf, of the rows. Above, the last key under each child."""
    items: list[bytes]
    """In a leaf, the rows. Above, the partial reduction of each child."""
    children: list[int]
    before: list[int]
    """The number of rows ahead of each child, then the number in all. Empty in a leaf."""
    size: int = 0
    """Bytes in the keys and items."""

    @property
    def rows(self) -> int:
        return self.before[-1] if self.height else len(self.keys)


EMPTY = Block(1, [], [], [], [0])
"""The root of a tree without rows. Its number is 0, and it is not stored."""

pack_block = msgpack.Encoder().encode
_unpack_block = msgpack.Decoder(Block).decode


class BlockCache:
    """Two generations: a hit costs one dict lookup, and what is not used for a whole generation goes."""

    def __init__(self, limit: int = BLOCK_CACHE_BYTES) -> None:
        self.young: dict[int, Block] = {}
        self.old: dict[int, Block] = {}
        self._dropped: dict[int, Block] = {}
        self._limit = limit // 2
        self._room = self._limit
        self._adding = Lock()
        self._spaces = count(0, 1 << 44)

    def new_space(self) -> int:
        """Added to one index's block numbers, since another index, or this one built again, has the same."""
        return next(self._spaces)

    def add(self, name: int, block: Block) -> None:
        """Threads that read from a cold disk add blocks too."""
        with self._adding:
            if self._room < 0:
                self._dropped, self.old, self.young, self._room = self.old, self.young, {}, self._limit
            # A few at a time: freeing a whole generation would hold the event loop for tens of milliseconds.
            for _ in range(min(3, len(self._dropped))):
                self._dropped.popitem()
            self._room -= block.size + _BYTES_PER_ENTRY * (len(block.keys) + 3)
            self.young[name] = block


class Blocks:
    """The blocks of one index."""

    __slots__ = ("_cache", "_prefix", "_space", "lost")

    def __init__(self, prefix: bytes, cache: BlockCache) -> None:
        self.lost = False
        """Whether one was missing, as some may be after a power cut, since they are written without fsync."""
        self._prefix = prefix
        self._cache = cache
        self._space = cache.new_space()

    def key(self, number: int) -> bytes:
        return self._prefix + number.to_bytes(6)

    def get(self, disk: DiskReader, number: int) -> Block:
        name = self._space + number
        block = self._cache.young.get(name)
        if block is None:
            block = self._cache.old.get(name) or self._read(disk, number)
            self._cache.add(name, block)
        return block

    async def take(self, disk: Disk, number: int) -> Block:
        """For a block that is about to be replaced, and so is not worth keeping."""
        name = self._space + number
        cached = self._cache.young.pop(name, None) or self._cache.old.pop(name, None)
        return cached or await disk.reads.run(
            self._prefix[:DATABASE_KEY_BYTES], lambda: self._read(disk, number)
        )

    def _read(self, disk: DiskReader, number: int) -> Block:
        if not number:
            return EMPTY
        stored = disk.get(self.key(number))
        if stored is None:
            self.lost = True
            raise Interrupted("A block of a view index is missing. The index is built again.")
        return _unpack_block(stored)
