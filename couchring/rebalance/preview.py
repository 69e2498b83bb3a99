"""The plan as an operator is shown it: with the part that has to wait for nodes that are down. No I/O."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from couchring.rebalance.orders import holding_up
from couchring.rebalance.planning.model import GONE, Host, LayoutChange, Policy, Sliced, Subject
from couchring.rebalance.planning.planner import plan


class Preview(NamedTuple):
    changes: list[LayoutChange]
    waits_for: dict[str, tuple[str, ...]]
    """By database, the nodes that are down and that its changes need."""


def preview(hosts: Mapping[str, Host], subjects: Sequence[Subject], policy: Policy) -> Sliced[Preview]:
    """A database that must wait is planned as if every node were back."""
    changes = yield from plan(hosts, subjects, policy)
    if not any(host.absent for host in hosts.values()):
        return Preview(changes, {})
    by_database: dict[str, list[LayoutChange]] = {}
    for change in changes:
        by_database.setdefault(change.db, []).append(change)
    waits_for = {}
    for subject in subjects:
        if nodes := _awaited(subject, by_database.get(subject.db.name, []), hosts):
            waits_for[subject.db.name] = nodes
        yield
    if waits_for:
        back = {name: replace(host, up=True) if host.absent else host for name, host in hosts.items()}
        later = yield from plan(back, subjects, policy)
        changes = [each for each in changes if each.db not in waits_for]
        changes += [each for each in later if each.db in waits_for]
    return Preview(changes, waits_for)


def _awaited(subject: Subject, changes: list[LayoutChange], hosts: Mapping[str, Host]) -> tuple[str, ...]:
    db = subject.db
    nodes = set() if subject.goal == "evacuate" else set(holding_up(db, subject.goal == "recut", hosts))
    changed = {target.begin for change in changes for target in change.old}
    holders = {copy.node for shard in db.shards if shard.begin not in changed for copy in shard.copies}
    holders.update(node for change in changes for target in change.new for node in target.nodes)
    for node in holders:
        host = hosts.get(node, GONE)
        if host.state == "draining":
            # It keeps a copy only while it is down itself, or the nodes that could take the copy are.
            nodes.update([node] if host.absent else (name for name in hosts if hosts[name].absent))
    return tuple(sorted(nodes))
