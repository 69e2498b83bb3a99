"""A database as the catalog knows it: its shards, where their copies are, and its settings."""

from bisect import bisect_right
from functools import cached_property
from typing import Any

from msgspec import Struct

from couchring.partition.ring import Range, crc32, hash_of, overlap

FIRST_HINT_ID = 1 << 31
"""The ids of copies are below this, and those of hints from it up."""


def is_hint(copy_id: int) -> bool:
    return copy_id >= FIRST_HINT_ID


class Copy(Struct, frozen=True, array_like=True):
    id: int
    """Never reused within a database."""
    node: str


class Shard(Struct, frozen=True, array_like=True):
    begin: int
    end: int
    copies: tuple[Copy, ...]
    """In the order in which they take the lead."""

    @property
    def range(self) -> Range:
        return self.begin, self.end

    def copy_on(self, node: str) -> Copy | None:
        for copy in self.copies:
            if copy.node == node:
                return copy
        return None


class Database(Struct, frozen=True, dict=True, kw_only=True):
    name: str
    id: str
    """Sixteen hex digits. A database deleted and made again has another, and so shares no data."""
    created: int
    q: int
    """The number of shards that the user asked for."""
    n: int
    """The number of copies that the user asked for. There are fewer while there are fewer nodes."""
    partitioned: bool = False

    map_id: int
    """Changes with `shards`, `shadow` or `filling`. A copy refuses work routed by another map."""
    next_copy_id: int
    shards: tuple[Shard, ...]
    """Cover the ring, in order. These are read, and lead."""
    shadow: tuple[Shard, ...] = ()
    """A second layout of some ranges, during a move, split or merge. A write needs its quorum here too.

    A copy that stays where it is appears in both layouts, with the same id and range.
    """
    filling: tuple[Shard, ...] = ()
    """A layout whose new copies are being filled. They get no writes and answer no reads."""

    security: dict[str, Any]
    revs_limit: int = 1000
    purged_infos_limit: int = 1000
    expiry_field: str | None = None
    tombstone_ttl: int | str | None = None
    """`deleted_document_ttl`, as it was given."""
    access_key: str = ""
    """A database has one if access is by document. It signs the sequence tokens of members."""

    @cached_property
    def key(self) -> bytes:
        return bytes.fromhex(self.id)

    @cached_property
    def _begins(self) -> list[int]:
        return [shard.begin for shard in self.shards]

    @cached_property
    def shard_of_copy(self) -> dict[int, Shard]:
        """For every copy id, in any layout. A copy that is in two belongs to the one that serves."""
        layouts = (*self.filling, *self.shadow, *self.shards)
        return {copy.id: shard for shard in layouts for copy in shard.copies}

    def hash_of(self, doc_id: str) -> int:
        return hash_of(doc_id, self.partitioned)

    def shard_at(self, position: int) -> Shard:
        return self.shards[bisect_right(self._begins, position) - 1]

    def shard_of(self, doc_id: str) -> Shard:
        position = hash_of(doc_id, True) if self.partitioned else crc32(doc_id.encode())
        return self.shards[bisect_right(self._begins, position) - 1]

    def shadow_of(self, doc_id: str) -> Shard | None:
        position = self.hash_of(doc_id)
        return next((shard for shard in self.shadow if shard.begin <= position <= shard.end), None)

    def written_copies(self, span: Range) -> list[Copy]:
        """Every copy that receives writes for some part of the range."""
        shards = [shard for shard in self.shards + self.shadow if overlap(shard.range, span)]
        return list(dict.fromkeys(copy for shard in shards for copy in shard.copies))

    def copies_on(self, node: str) -> list[int]:
        """The ids of the copies that the node should have on disk."""
        layouts = self.shards + self.shadow + self.filling
        return list(dict.fromkeys(copy.id for shard in layouts for copy in shard.copies if copy.node == node))
