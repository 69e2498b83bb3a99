"""Which node a worker belongs to. No I/O.

Each worker of a node is a member of its own, which holds copies and has links. The first has the node's name,
and the others add their number to it, as in `a~2`. So a shard map says by itself which copies share a host.
"""

from collections import Counter
from collections.abc import Collection, Iterable
from functools import lru_cache

_MARK = "~"
"""A node's own name cannot contain it."""


def worker_name(node: str, number: int) -> str:
    return node if number == 1 else f"{node}{_MARK}{number}"


@lru_cache(maxsize=4096)
def node_of(worker: str) -> str:
    return worker.partition(_MARK)[0]


def number_of(worker: str) -> int:
    return int(worker.partition(_MARK)[2] or 1)


def nodes_of(workers: Iterable[str]) -> list[str]:
    """Each once, in the order in which they first come."""
    return list(dict.fromkeys(map(node_of, workers)))


def workers_of(node: str, workers: Iterable[str]) -> list[str]:
    return sorted((worker for worker in workers if node_of(worker) == node), key=number_of)


def most_workers(workers: Iterable[str]) -> int:
    """On any one node."""
    return max(Counter(map(node_of, workers)).values(), default=1)


def is_majority(heard: Collection[str], workers: Iterable[str]) -> bool:
    """Whether more than half of the nodes are heard, however many workers each has.

    A node counts if most of its workers do, and its first worker breaks a tie. Any two majorities thus have a
    worker in common.
    """
    everyone = set(workers)
    present = everyone.intersection(heard)
    sizes, counts = Counter(map(node_of, everyone)), Counter(map(node_of, present))
    votes = sum(2 * count + (node in present) > sizes[node] for node, count in counts.items())
    return 2 * votes > len(sizes)
