"""`[disk_monitor]`: what a node stops doing as its disk fills, and which peers have no room for writes."""

import asyncio

from couchring.cluster.messages import Call
from couchring.cluster.peers import Peers
from couchring.cluster.problems import Problems
from couchring.config.disk import (
    BACKGROUND_INDEXING_THRESHOLD,
    INTERACTIVE_INDEXING_THRESHOLD,
    MONITOR_ENABLE,
    WRITES_THRESHOLD,
)
from couchring.config.setting import Setting
from couchring.config.values import Config
from couchring.errors import InsufficientStorage
from couchring.partition.shardmap import Shard
from couchring.runtime.environment import Environment
from couchring.runtime.tasks import Signal, within
from couchring.storage.store import Store

CHECK_SECONDS = 2.0
_BELIEVED_SECONDS = 5 * CHECK_SECONDS
"""A full node says so at every check. One that has fallen silent may have come back with a larger disk."""

_PROBLEM = "disk_nearly_full"
_STOPPED = {
    BACKGROUND_INDEXING_THRESHOLD: "background indexing",
    INTERACTIVE_INDEXING_THRESHOLD: "indexing for queries",
    WRITES_THRESHOLD: "edits of documents",
}


class DiskFull(Call[None]):
    """Whether the sender is past its threshold for writes."""

    wire_name = "DiskFull"
    full: bool


class DiskMonitor:
    def __init__(
        self, config: Config, env: Environment, store: Store, peers: Peers, problems: Problems
    ) -> None:
        self._config, self._env, self._store = config, env, store
        self._peers, self._problems = peers, problems
        self._passed: list[Setting[int]] = []
        self.full_nodes: dict[str, asyncio.TimerHandle] = {}
        """Those with no room for writes, each with the timer that ends our belief in that."""
        self._changed = Signal()
        peers.serve(DiskFull, lambda call, sender: self._note(sender, call.full))
        config.on_change(self._on_settings)

    async def run(self) -> None:
        while True:
            self._check()
            await within(CHECK_SECONDS if self._config[MONITOR_ENABLE] else None, self._changed.next())

    def refusal_for(self, shard: Shard) -> InsufficientStorage | None:
        """As in CouchDB, a write needs room on a majority of its copies."""
        full = [copy.node for copy in shard.copies if copy.node in self.full_nodes]
        if 2 * len(full) < len(shard.copies):
            return None
        return InsufficientStorage(f"The disk is too full for writes on: {', '.join(full)}.")

    def _on_settings(self) -> None:
        """At once, so that a new threshold holds when its change is answered."""
        self._check()
        self._changed.fire()

    def _check(self) -> None:
        config, was_full = self._config, WRITES_THRESHOLD in self._passed
        used = self._env.disk_used() if config[MONITOR_ENABLE] else 0
        self._passed = [threshold for threshold in _STOPPED if used > config[threshold]]
        stopped = INTERACTIVE_INDEXING_THRESHOLD in self._passed
        reason = f"The disk of node {self._peers.name} is too full to update the index."
        self._store.no_room_to_index = reason if stopped else ""
        self._store.indexes_in_background = not stopped and BACKGROUND_INDEXING_THRESHOLD not in self._passed
        if (full := WRITES_THRESHOLD in self._passed) or was_full:
            self._note(self._peers.name, full)
            for node in self._peers.up():
                self._peers.notify(node, DiskFull(full))
        self._problems.replace(
            _PROBLEM,
            {
                threshold.key: f"The disk is {used:.0f}% full, which stops {_STOPPED[threshold]} "
                f"([disk_monitor] {threshold.key}). Free some space, or add a node."
                for threshold in self._passed
            },
        )

    def _note(self, node: str, full: bool) -> None:
        if timer := self.full_nodes.pop(node, None):
            timer.cancel()
        if full:
            loop = asyncio.get_running_loop()
            self.full_nodes[node] = loop.call_later(_BELIEVED_SECONDS, self._note, node, False)
