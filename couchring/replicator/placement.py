"""Which node runs a job. Each node works it out from who is up, so it needs no etcd."""

from hashlib import blake2b

from couchring.cluster.messages import State
from couchring.cluster.peers import Peers


def candidates(peers: Peers) -> list[str]:
    """The nodes that may run jobs: those that serve or, while none does, those on their way to it."""
    states = peers.states()
    serving = [node for node, state in states.items() if state is State.SERVING]
    return sorted(serving or [node for node, state in states.items() if state is not State.LEAVING])


def runner(key: str, nodes: list[str]) -> str | None:
    """By rendezvous hashing, so that a node that comes or goes moves only its own jobs."""
    return max(
        nodes, key=lambda node: blake2b(f"{node} {key}".encode(), digest_size=8).digest(), default=None
    )
