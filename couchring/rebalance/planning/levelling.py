"""Evening out copies, or leads, over the nodes.

The fullest node hands one to the emptiest that can take it. Where none can directly, a chain is sought: A
hands one to B, and B another to C. Every handover brings two nodes closer, so it ends, and it cannot cycle.
"""

from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Iterable

from couchring.rebalance.planning.layout import ShardGroup, Slot, Topology
from couchring.rebalance.planning.model import Sliced

Handover = tuple[Slot, str, str]
"""A shard, the node that gives and the node that takes."""


class Load(ABC):
    """One pass over a group. It offers what each node held when the pass began, cheapest first."""

    def __init__(self, group: ShardGroup, topology: Topology) -> None:
        self.group, self.topology = group, topology
        self.count = self.counts(group)
        self.held: dict[str, list[Slot]] = {}
        self._neighbours: dict[str, list[str]] = {}
        self._passed_over: Counter[tuple[str, str]] = Counter()

    @staticmethod
    @abstractmethod
    def counts(group: ShardGroup) -> Counter[str]: ...

    @abstractmethod
    def holders(self, slot: Slot) -> tuple[str, ...]: ...

    @abstractmethod
    def cost(self, slot: Slot, giver: str) -> int: ...

    @abstractmethod
    def reach(self, giver: str) -> Iterable[str]:
        """At least the nodes that could take something from this one."""

    @abstractmethod
    def allows(self, slot: Slot, giver: str, taker: str) -> bool: ...

    @abstractmethod
    def hand_over(self, slot: Slot, giver: str, taker: str) -> None: ...

    def neighbours(self, giver: str) -> list[str]:
        if giver not in self._neighbours:
            self.held.setdefault(giver, []).sort(key=lambda slot: self.cost(slot, giver))
            self._neighbours[giver] = list(self.reach(giver))
        return self._neighbours[giver]

    def offer(self, giver: str, taker: str) -> Slot | None:
        """The cheapest shard to hand over that leaves its own database no less even."""
        held = self.held[giver]
        for at in range(self._passed_over[giver, taker], len(held)):
            slot = held[at]
            in_db = self.counts(slot.db)
            harmless = slot.db is self.group or in_db.get(giver, 0) > in_db.get(taker, 0)
            if harmless and self.allows(slot, giver, taker):
                self._passed_over[giver, taker] = at
                return slot
        self._passed_over[giver, taker] = len(held)
        return None


class Copies(Load):
    @staticmethod
    def counts(group: ShardGroup) -> Counter[str]:
        return group.copies

    def holders(self, slot: Slot) -> tuple[str, ...]:
        return slot.nodes

    def cost(self, slot: Slot, giver: str) -> int:
        # A copy that is yet to be made can as well be made elsewhere.
        return slot.size + 1 if giver in slot.had else 0

    def reach(self, giver: str) -> Iterable[str]:
        for zone, nodes in self.topology.zones.items():
            if any(self._zone_allows(slot, giver, zone) for slot in self.held[giver]):
                yield from nodes

    def allows(self, slot: Slot, giver: str, taker: str) -> bool:
        free = giver in slot.nodes and taker not in slot.nodes
        apart = free and self.topology.is_apart(taker, slot.without(giver))
        return apart and self._zone_allows(slot, giver, self.topology[taker].zone)

    def hand_over(self, slot: Slot, giver: str, taker: str) -> None:
        slot.move(giver, taker)

    def _zone_allows(self, slot: Slot, giver: str, zone: str) -> bool:
        home = self.topology[giver].zone
        if zone == home:
            return True
        zones = self.topology.zones_of(slot.nodes)
        return zones.count(zone) < zones.count(home)


class LeadLoad(Load):
    @staticmethod
    def counts(group: ShardGroup) -> Counter[str]:
        return group.leads

    def holders(self, slot: Slot) -> tuple[str, ...]:
        return slot.nodes[:1]

    def cost(self, slot: Slot, giver: str) -> int:
        # A shard that changes anyway needs no job of its own.
        return slot.nodes == slot.had

    def reach(self, giver: str) -> Iterable[str]:
        nodes = dict.fromkeys(node for slot in self.held[giver] for node in slot.nodes)
        return (node for node in nodes if self.topology[node].takes_copies)

    def allows(self, slot: Slot, giver: str, taker: str) -> bool:
        return slot.nodes[0] == giver and taker in slot.nodes

    def hand_over(self, slot: Slot, giver: str, taker: str) -> None:
        slot.assign((taker, *slot.without(taker)))


def level(kind: type[Load], group: ShardGroup, topology: Topology) -> Sliced[None]:
    while not _is_even(kind.counts(group), topology) and (yield from _one_pass(kind, group, topology)):
        pass


def _is_even(count: Counter[str], topology: Topology) -> bool:
    most = max(count.values(), default=0)
    return most <= 1 or all(count.get(node, 0) >= most - 1 for node in topology.takers)


def _one_pass(kind: type[Load], group: ShardGroup, topology: Topology) -> Sliced[bool]:
    load = kind(group, topology)
    for slot in group.slots:
        for node in load.holders(slot):
            load.held.setdefault(node, []).append(slot)
        yield
    # Of nodes that are level in this group, the one with less of all the others takes first.
    overall = kind.counts(group.slots[0].size_class) if group.slots else load.count
    live = {node: load.count[node] for node in sorted(topology.takers, key=lambda node: -overall[node])}
    changed = False
    while live and max(live.values()) - min(live.values()) > 1:
        chain, seen = yield from _find_chain(load, max(live, key=live.__getitem__), live)
        for slot, giver, taker in chain:
            load.hand_over(slot, giver, taker)
            live[giver] -= 1
            live[taker] += 1
            changed = True
        if not chain:
            # Nothing that these nodes can reach is emptier, so they are done.
            live = {node: count for node, count in live.items() if node not in seen}
    return changed


def _find_chain(
    load: Load, start: str, live: dict[str, int]
) -> Sliced[tuple[list[Handover], dict[str, list[Handover]]]]:
    """The shortest chain from `start` to a node that has at least two fewer, and the nodes reached."""
    chains: dict[str, list[Handover]] = {start: []}
    givers = deque([start])
    while givers:
        yield
        giver = givers.popleft()
        unseen = {node for node in load.neighbours(giver) if node not in chains}
        for taker in sorted(filter(unseen.__contains__, reversed(live)), key=live.__getitem__):
            slot = load.offer(giver, taker)
            if slot is None or any(slot is earlier for earlier, _, _ in chains[giver]):
                continue
            chains[taker] = [*chains[giver], (slot, giver, taker)]
            if live[taker] <= live[start] - 2:
                return chains[taker], chains
            givers.append(taker)
    return [], chains
