"""Nodes that leave: draining, removal, and replacing those that stay down."""

import asyncio
import logging
from typing import Literal

from msgspec.structs import replace

from couchring.cluster.catalog import Catalog
from couchring.cluster.messages import Call, State
from couchring.cluster.peers import Peers
from couchring.cluster.tables import MEMBERS, Member
from couchring.config.rebalance import AUTO, REPLACE_AFTER
from couchring.config.values import Config
from couchring.errors import Conflict, NotFound, Unavailable
from couchring.partition.ring import range_name
from couchring.partition.shardmap import Database, Shard
from couchring.partition.workers import node_of, nodes_of, workers_of
from couchring.rebalance.ledger import ONLY, ROUNDS, Ledger
from couchring.rebalance.planning.model import Sliced
from couchring.rebalance.survey import Survey, in_slices

log = logging.getLogger(__name__)

Holdings = list[tuple[Database, Shard]]

_MAX_RACES = 20


class SeesUp(Call[bool]):
    wire_name = "SeesUp"
    node: str


class Members:
    def __init__(
        self, config: Config, peers: Peers, catalog: Catalog, ledger: Ledger, survey: Survey
    ) -> None:
        self._config, self._peers, self._catalog = config, peers, catalog
        self._ledger, self._survey = ledger, survey
        self._now = asyncio.get_running_loop().time
        self._changed_at = self._now()
        self._down_since: dict[str, float] = {}
        self._kept_in: dict[str, tuple[int, str]] = {}
        """For a node that is overdue but could not be replaced, the view and membership of that attempt."""
        peers.serve(SeesUp, lambda call, _: peers.is_up(call.node))
        peers.on_view(self._note_who_is_down)
        catalog.on_change(MEMBERS, self._on_member)
        self._note_who_is_down()

    def steady_seconds(self) -> float:
        return self._now() - self._changed_at

    async def drain(self, name: str) -> None:
        await self._set_state(self._workers(name), "draining")

    async def undrain(self, name: str) -> None:
        workers = self._workers(name)
        await self._set_state([each for each in workers if not self._member(each).is_surplus], "active")

    async def remove(self, name: str) -> None:
        await self._set_state(self._workers(name), "removed")

    async def remove_worker(self, name: str) -> None:
        """One worker of a node that stays."""
        await self._set_state([name], "removed")

    async def holds_copies(self, worker: str) -> bool:
        return bool(await self._holdings([worker]))

    def overdue(self) -> list[str]:
        """The nodes that have been down for so long that they should be replaced."""
        return [name for name, seconds in self._seconds_left().items() if seconds <= 0]

    def seconds_until_overdue(self) -> float | None:
        return min((seconds for seconds in self._seconds_left().values() if seconds > 0), default=None)

    async def replace_overdue(self) -> None:
        for name in self.overdue():
            circumstances = self._circumstances()
            if await self._is_seen(workers_of(name, self._catalog.members())):
                self._down_since[name] = self._now()
                continue
            try:
                await self._check_replaceable(name)
                await self.remove(name)
                log.warning("removed node %s, which stayed down; its copies are made anew", name)
            except Conflict as refusal:
                self._kept_in[name] = circumstances
                log.warning("node %s stays down, but is not replaced: %s", name, refusal.reason)

    async def _set_state(self, workers: list[str], state: Literal["active", "draining", "removed"]) -> None:
        catalog = self._catalog
        for _ in range(_MAX_RACES):
            # Every such change rewrites the rounds, so two that are each safe alone cannot both get through.
            changes = [
                *(
                    catalog.change(MEMBERS, each, replace(self._member(each), state=state))
                    for each in workers
                ),
                catalog.change(ROUNDS, ONLY, replace(self._ledger.rounds, evacuated_for="?", spared=())),
            ]
            if state != "active" and workers[0] == node_of(workers[0]):
                self._check_another_stays(workers[0])
            if state == "removed":
                await self._check_removable(workers)
            if await catalog.commit(changes):
                return
        raise Unavailable("Too many changes to the cluster at once.")

    def _member(self, name: str) -> Member:
        member = self._ledger.members.get(name)
        if member is None or member.state == "removed":
            raise NotFound(f"No node is named {name}.")
        return member

    def _workers(self, node: str) -> list[str]:
        workers = workers_of(self._member(node).name, self._catalog.members())
        if not workers:
            raise Conflict(
                f"{node} is one worker of node {node_of(node)}. Restart that with other --workers."
            )
        return workers

    def _others(self, node: str) -> list[str]:
        return [each for each in self._ledger.active() if node_of(each) != node]

    async def _is_seen(self, workers: list[str]) -> bool:
        for worker in workers:
            if any((await self._peers.broadcast(SeesUp(worker))).values()):
                return True
        return False

    def _check_another_stays(self, name: str) -> None:
        if not self._others(name):
            raise Conflict(f"Node {name} is the last that could hold copies.")

    async def _check_removable(self, workers: list[str]) -> None:
        name, holdings = workers[0], await self._holdings(workers)
        if holdings and await self._is_seen(workers):
            raise Conflict(f"Node {name} is up and holds {len(holdings)} copies. Drain it first.")
        hosts = self._ledger.hosts()
        readable = {node for node, host in hosts.items() if host.readable and node not in workers}
        for db, shard in holdings:
            if not any(copy.node in readable for copy in shard.copies):
                raise Conflict(
                    f"No other node that is up has a copy of {db.name}, range {range_name(shard.range)}. "
                    "Bring one back, or delete that database."
                )

    async def _check_replaceable(self, name: str) -> None:
        """Removal cannot be undone, so it is not done unless the copies have somewhere to go."""
        peers = self._peers
        spare = {node_of(each) for each in self._others(name) if peers.state_of(each) == State.SERVING}
        holdings = await self._holdings(self._workers(name))
        if holdings and all(spare <= {node_of(copy.node) for copy in shard.copies} for _, shard in holdings):
            raise Conflict("Every other node already has a copy of its shards.")

    async def _holdings(self, workers: list[str]) -> Holdings:
        def search(databases: list[Database]) -> Sliced[Holdings]:
            found = []
            for db in databases:
                found += [(db, shard) for shard in db.shards + db.shadow if any(map(shard.copy_on, workers))]
                yield
            return found

        return await in_slices(search(await self._survey.databases()))

    def _circumstances(self) -> tuple[int, str]:
        return self._peers.view, self._ledger.membership()

    def _seconds_left(self) -> dict[str, float]:
        config = self._config
        patience = config[REPLACE_AFTER] if config[AUTO] else 0
        if not (patience and self._down_since):
            return {}
        circumstances = self._circumstances()
        return {
            name: since + patience - self._now()
            for name, since in self._down_since.items()
            if self._kept_in.get(name) != circumstances
        }

    def _on_member(self, _name: str, _old: Member | None, _new: Member | None) -> None:
        self._changed_at = self._now()
        self._note_who_is_down()

    def _note_who_is_down(self) -> None:
        """A node is replaced only as a whole. It starts a single worker again by itself."""
        members = [name for name, member in self._ledger.members.items() if member.state != "removed"]
        up = set(nodes_of(filter(self._peers.is_up, members)))
        self._down_since = {
            name: self._down_since.get(name, self._now()) for name in nodes_of(members) if name not in up
        }
