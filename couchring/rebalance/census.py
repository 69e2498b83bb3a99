"""How many copies each node holds and leads, over all databases."""

from collections.abc import Callable, Iterable

from msgspec import Struct, field

from couchring.errors import Unavailable
from couchring.partition.shardmap import Copy, Database, Shard
from couchring.partition.workers import node_of
from couchring.rebalance.planning.model import Sliced


class Share(Struct):
    copies: int = 0
    leads: int = 0


class Census(Struct):
    databases: int = 0
    shards: int = 0
    unavailable: int = 0
    """Shards of which no copy can be read."""
    nodes: dict[str, Share] = field(default_factory=dict)


def count(databases: Iterable[Database], lead_of: Callable[[Shard], Copy]) -> Sliced[Census]:
    census = Census()
    for db in databases:
        census.databases += 1
        census.shards += len(db.shards)
        for shard in db.shards:
            for copy in shard.copies:
                census.nodes.setdefault(node_of(copy.node), Share()).copies += 1
            try:
                census.nodes[node_of(lead_of(shard).node)].leads += 1
            except Unavailable:
                census.unavailable += 1
        yield
    return census
