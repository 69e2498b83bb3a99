"""The planner's working model: shards whose nodes can be changed, with running counts."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

from couchring.partition.workers import node_of
from couchring.rebalance.planning.model import GONE, Host, active_nodes


@dataclass(eq=False, slots=True)
class ShardGroup:
    """Shards whose copies and leads should lie evenly: a database, or all databases of about one size."""

    slots: list["Slot"] = field(default_factory=list)
    """Those that may be changed. The counts include the others."""
    copies: Counter[str] = field(default_factory=Counter)
    leads: Counter[str] = field(default_factory=Counter)


@dataclass(eq=False, slots=True)
class Slot:
    """A shard while it is being planned."""

    begin: int
    end: int
    size: int
    had: tuple[str, ...]
    """The nodes that hold exactly this range today; none if the range is new."""
    db: ShardGroup
    size_class: ShardGroup
    nodes: tuple[str, ...] = ()

    def assign(self, nodes: tuple[str, ...]) -> None:
        for group in (self.db, self.size_class):
            for holders, step in ((self.nodes, -1), (nodes, 1)):
                for node in holders:
                    group.copies[node] += step
                if holders:
                    group.leads[holders[0]] += step
        self.nodes = nodes

    def without(self, node: str) -> tuple[str, ...]:
        return tuple(other for other in self.nodes if other != node)

    def move(self, source: str, target: str) -> None:
        self.assign(tuple(target if node == source else node for node in self.nodes))


class Topology:
    def __init__(self, hosts: Mapping[str, Host]) -> None:
        self._hosts = hosts
        self.workers = sum(host.state == "active" for host in hosts.values())
        self.active = active_nodes(hosts)
        self.node_of = {name: node_of(name) for name in hosts}
        self.takers = sorted(name for name, host in hosts.items() if host.takes_copies)
        self.zones: dict[str, list[str]] = {}
        """The nodes that take copies, by zone."""
        for name in self.takers:
            self.zones.setdefault(hosts[name].zone, []).append(name)

    def __getitem__(self, node: str) -> Host:
        return self._hosts.get(node, GONE)

    def zones_of(self, nodes: tuple[str, ...]) -> list[str]:
        return [self[node].zone for node in nodes]

    def has_room(self, zone: str, slot: Slot) -> bool:
        return any(self.is_apart(node, slot.nodes) for node in self.zones[zone])

    def is_apart(self, worker: str, others: tuple[str, ...]) -> bool:
        """Whether none of the others is on the same node."""
        return self.node_of[worker] not in map(self.node_of.get, others)
