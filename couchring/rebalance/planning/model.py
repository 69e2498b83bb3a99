"""What the planner is given and what it answers."""

from collections.abc import Generator, Mapping
from typing import Literal, TypeVar

from msgspec import Struct

from couchring.partition.ring import Range
from couchring.partition.shardmap import Database, Shard
from couchring.partition.workers import nodes_of

T = TypeVar("T")

Sliced = Generator[None, None, T]
"""A long computation that yields often, so that its caller can let the event loop run."""

Goal = Literal["evacuate", "spread", "recut", "resize"]
Kind = Literal["move", "split", "merge", "recut", "copy", "drop", "lead"]


class Host(Struct, frozen=True):
    """A worker, as the planner sees it."""

    zone: str = ""
    state: Literal["active", "draining", "removed"] = "active"
    up: bool = True

    @property
    def takes_copies(self) -> bool:
        return self.up and self.state == "active"

    @property
    def readable(self) -> bool:
        return self.up and self.state != "removed"

    @property
    def absent(self) -> bool:
        """Down, but expected back. Its copies may hold writes that no other has, so they stay."""
        return not self.up and self.state != "removed"


GONE = Host(state="removed", up=False)
"""Stands for a node that a shard map names and the catalog does not."""


def active_nodes(hosts: Mapping[str, Host]) -> int:
    """How many copies of a shard there is room for: one on each node, however many workers that has."""
    return len(nodes_of(name for name, host in hosts.items() if host.state == "active"))


class Subject(Struct, frozen=True):
    """A database to plan for."""

    db: Database
    sizes: tuple[int, ...]
    """Bytes in one copy of each shard."""
    goal: Goal = "resize"
    """How much may change.

    `evacuate` only replaces the copies on nodes that leave. `spread` also reaches N and evens out copies and
    leads. `recut` first cuts the ring into Q even ranges, and `resize` first splits and merges by size.
    """


class Policy(Struct, frozen=True):
    min_split_bytes: int
    max_shard_bytes: int


class PlannedShard(Struct, frozen=True, array_like=True):
    """A shard to be. Its copies get their ids when a job starts."""

    begin: int
    end: int
    nodes: tuple[str, ...]

    @property
    def range(self) -> Range:
        return self.begin, self.end

    @classmethod
    def of(cls, shard: Shard) -> "PlannedShard":
        return cls(shard.begin, shard.end, tuple(copy.node for copy in shard.copies))


class LayoutChange(Struct, frozen=True):
    """A run of adjacent shards, and the layout that is to replace it."""

    db: str
    db_id: str
    old: tuple[PlannedShard, ...]
    new: tuple[PlannedShard, ...]
    bytes: int
    """To be copied, over all new copies."""

    @property
    def range(self) -> Range:
        return self.old[0].begin, self.old[-1].end

    def restores_copies(self, hosts: Mapping[str, Host]) -> bool:
        """Whether a shard has fewer copies, besides those on removed nodes, than it is to have."""
        left = (sum(hosts.get(node, GONE).state != "removed" for node in shard.nodes) for shard in self.old)
        return min(left) < len(self.new[0].nodes)

    @property
    def kind(self) -> Kind:
        if len(self.old) > 1:
            return "recut" if len(self.new) > 1 else "merge"
        if len(self.new) > 1:
            return "split"
        before, after = set(self.old[0].nodes), set(self.new[0].nodes)
        if before == after:
            return "lead"
        return "copy" if before < after else "drop" if after < before else "move"
