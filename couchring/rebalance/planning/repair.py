"""What one shard must have, even or not: N copies on N nodes that stay, in as many zones as there are."""

from couchring.partition.workers import node_of, nodes_of
from couchring.rebalance.planning.layout import Slot, Topology


def repair(slot: Slot, n: int, topology: Topology) -> None:
    wanted = min(n, topology.active)
    leaving = [node for node in slot.nodes if topology[node].state != "active" and not topology[node].absent]
    if leaving:
        _evacuate(slot, leaving, wanted, topology)
    if len(nodes_of(slot.nodes)) < len(slot.nodes) and all(topology[each].readable for each in slot.nodes):
        # Only a release that knows no workers puts two copies on one node.
        slot.assign(tuple({node_of(each): each for each in slot.nodes}.values()))
    while len(slot.nodes) < wanted and (node := _best_taker(slot, topology)):
        slot.assign((*slot.nodes, node))
    if all(topology[node].takes_copies for node in slot.nodes):
        while len(slot.nodes) > wanted:
            slot.assign(slot.without(_most_dispensable(slot, topology)))
        while _crowds_a_zone(slot, topology):
            slot.assign(slot.without(_most_dispensable(slot, topology)))
            slot.assign((*slot.nodes, _best_taker(slot, topology) or ""))


def _evacuate(slot: Slot, leaving: list[str], wanted: int, topology: Topology) -> None:
    slot.assign(tuple(node for node in slot.nodes if node not in leaving))
    while len(slot.nodes) < wanted and (taker := _best_taker(slot, topology)):
        slot.assign((*slot.nodes, taker))
    # A draining node keeps its copy while the node that would take it is down, or there is none.
    for node in leaving:
        short = len(slot.nodes) < wanted or not any(topology[other].readable for other in slot.nodes)
        if short and topology[node].readable and topology.is_apart(node, slot.nodes):
            slot.assign((*slot.nodes, node))
    if set(slot.nodes) == set(slot.had):
        slot.assign(slot.had)


def _best_taker(slot: Slot, topology: Topology) -> str | None:
    zones = topology.zones_of(slot.nodes)
    roomy = [zone for zone in topology.zones if topology.has_room(zone, slot)]
    fewest = min(map(zones.count, roomy), default=0)
    emptiest = (zone for zone in roomy if zones.count(zone) == fewest)
    free = [node for zone in emptiest for node in topology.zones[zone] if topology.is_apart(node, slot.nodes)]
    in_db, in_class = slot.db.copies, slot.size_class.copies
    return min(free, key=lambda node: (in_db.get(node, 0), in_class.get(node, 0)), default=None)


def _most_dispensable(slot: Slot, topology: Topology) -> str:
    zones = topology.zones_of(slot.nodes)

    def surplus(node: str) -> tuple[int, bool, int, int]:
        crowd = zones.count(topology[node].zone)
        return crowd, node not in slot.had, slot.db.copies[node], slot.size_class.copies[node]

    return max(reversed(slot.nodes), key=surplus)


def _crowds_a_zone(slot: Slot, topology: Topology) -> bool:
    if len(topology.zones) == 1:
        return False
    zones = topology.zones_of(slot.nodes)
    most = max(map(zones.count, zones))
    return most > 1 and any(
        zones.count(zone) <= most - 2 and topology.has_room(zone, slot) for zone in topology.zones
    )
