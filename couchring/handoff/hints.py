"""Writes kept for a copy whose node is down.

A hint is an ordinary copy that is in no shard map. It is offered to its target like any other, and dropped
once it has been pulled.
"""

from couchring.cluster.copies import LocalCopies
from couchring.cluster.peers import Peers
from couchring.partition.shardmap import FIRST_HINT_ID, Copy, Database, Shard
from couchring.partition.workers import node_of, nodes_of, workers_of
from couchring.runtime.environment import Environment
from couchring.storage.copy import ShardCopy
from couchring.storage.store import Store


def stand_in(peers: Peers, shard: Shard, down: Copy) -> str | None:
    """A worker that is up, on the next node after the one that is down that holds no copy of the shard."""
    holders, home = nodes_of(copy.node for copy in (*shard.copies, down)), node_of(down.node)
    others = [each for each in peers.up() if each in peers.addresses and node_of(each) not in holders]
    node = min(nodes_of(others), key=lambda node: (node < home, node), default=None)
    if node is None:
        return None
    workers = workers_of(node, others)
    return workers[down.id % len(workers)]


def targets_of(db: Database, hint: ShardCopy) -> list[Copy]:
    """The copy that the hint was kept for or, if that has left the map, those that now have its range."""
    written = db.written_copies(hint.committed.hint_range)
    return [copy for copy in written if copy.id == hint.committed.hint_for] or written


class Hints:
    def __init__(self, env: Environment, store: Store, copies: LocalCopies) -> None:
        self._env, self._store, self._copies = env, store, copies
        self._open: dict[tuple[bytes, int], int] = {}
        """The hint that takes the writes for each target."""

    def open(self, db: Database, target: int) -> ShardCopy:
        if (db.key, target) not in self._open:
            self._open[db.key, target] = FIRST_HINT_ID + self._env.random.getrandbits(31)
        hint = self._copies.open(db, self._open[db.key, target])
        hint.next.hint_for, hint.next.hint_range = target, db.shard_of_copy[target].range
        return hint

    def drop(self, db: Database, hint: ShardCopy) -> None:
        if self._open.get((db.key, hint.committed.hint_for)) == hint.id:
            del self._open[db.key, hint.committed.hint_for]
        self._store.drop(hint.prefix)
