"""Where the copies of a new database go."""

from collections import Counter
from collections.abc import Mapping

from couchring.partition.ring import even_ranges
from couchring.partition.shardmap import Copy, Shard
from couchring.partition.workers import node_of, nodes_of


def place(q: int, n: int, zones: Mapping[str, str], turn: int) -> tuple[Shard, ...]:
    """Q shards with up to N copies each, on distinct nodes and, where there are enough, distinct zones.

    `zones` gives each worker's zone. `turn` rotates the order of the workers, so that many small databases do
    not all start on the same one. Copy ids count from 1.
    """
    names = sorted(zones)
    nodes = names[turn % len(names) :] + names[: turn % len(names)]
    held: Counter[str] = Counter()
    led: Counter[str] = Counter()
    n, shards = min(n, len(nodes_of(names))), []
    for index, (begin, end) in enumerate(even_ranges(q)):
        chosen = _choose(nodes[index % len(nodes) :] + nodes[: index % len(nodes)], n, zones, held, led)
        copies = tuple(Copy(index * len(chosen) + at + 1, node) for at, node in enumerate(chosen))
        shards.append(Shard(begin, end, copies))
    return tuple(shards)


def _choose(
    nodes: list[str], n: int, zones: Mapping[str, str], held: Counter[str], led: Counter[str]
) -> list[str]:
    in_zone: Counter[str] = Counter()
    chosen: list[str] = []
    for _ in range(n):
        taken = nodes_of(chosen)
        free = (node for node in nodes if node_of(node) not in taken)
        node = min(free, key=lambda node: (in_zone[zones[node]], held[node], 0 if chosen else led[node]))
        chosen.append(node)
        in_zone[zones[node]] += 1
        held[node] += 1
    first = chosen.index(min(chosen, key=led.__getitem__))
    led[chosen[first]] += 1
    return chosen[first:] + chosen[:first]
