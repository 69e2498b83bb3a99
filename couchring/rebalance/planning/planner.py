"""From nodes and shard maps to the changes that make the cluster safe and even. No I/O.

In order: choose each database's ranges; give each shard its N copies; even out copies; even out leads. Each
database is made even by itself, so that a busy one uses every node. Its odd copies are then shared out among
those of databases whose shards are about as large, so that even counts mean even bytes.
"""

from collections.abc import Iterator, Mapping, Sequence

from couchring.config.rebalance import SMALL_SHARD_BYTES
from couchring.partition.ring import even_ranges
from couchring.rebalance.planning.layout import ShardGroup, Slot, Topology
from couchring.rebalance.planning.levelling import Copies, LeadLoad, level
from couchring.rebalance.planning.model import Host, LayoutChange, PlannedShard, Policy, Sliced, Subject
from couchring.rebalance.planning.repair import repair
from couchring.rebalance.planning.sizing import SizedRange, recut, resize, size_limit


def plan(
    hosts: Mapping[str, Host], subjects: Sequence[Subject], policy: Policy
) -> Sliced[list[LayoutChange]]:
    """The changes, those that restore lost copies first. No two touch the same shard."""
    topology = Topology(hosts)
    cluster_bytes = 0
    for subject in subjects:
        cluster_bytes += sum(subject.sizes) * min(subject.db.n, topology.active)
        yield
    classes: dict[int, ShardGroup] = {}
    layouts = []
    for subject in subjects:
        limit = size_limit(policy, cluster_bytes, topology.workers, min(subject.db.n, topology.active))
        layouts.append(_lay_out(subject, _pieces(subject, limit, topology), classes))
        yield
    for subject, slots in zip(subjects, layouts, strict=True):
        yield from _repair(subject, slots, topology)
    for kind in (Copies, LeadLoad):
        for group in [slots[0].db for slots in layouts] + list(classes.values()):
            yield from level(kind, group, topology)
            yield
    urgent: list[LayoutChange] = []
    others: list[LayoutChange] = []
    for subject, slots in zip(subjects, layouts, strict=True):
        for change in _changes(subject, slots):
            (urgent if change.restores_copies(hosts) else others).append(change)
        yield
    return urgent + others


def _pieces(subject: Subject, limit: int, topology: Topology) -> list[SizedRange]:
    db = subject.db
    pieces = [SizedRange(*shard.range, size) for shard, size in zip(db.shards, subject.sizes, strict=True)]
    holders = [[topology[copy.node] for copy in shard.copies] for shard in db.shards]
    # New ranges replace every copy, and a copy can go only once it has been read.
    if not all(any(h.readable for h in hosts) and not any(h.absent for h in hosts) for hosts in holders):
        return pieces
    if subject.goal == "recut":
        return recut(pieces, even_ranges(db.q))
    return resize(pieces, limit, db.q) if subject.goal == "resize" else pieces


def _lay_out(subject: Subject, pieces: list[SizedRange], classes: dict[int, ShardGroup]) -> list[Slot]:
    doublings = (sum(subject.sizes) // len(pieces) // SMALL_SHARD_BYTES).bit_length()
    db, size_class = ShardGroup(), classes.setdefault(doublings, ShardGroup())
    slots = []
    for piece in pieces:
        parent = PlannedShard.of(subject.db.shard_at((piece.begin + piece.end) // 2))
        had = parent.nodes if parent.range == (piece.begin, piece.end) else ()
        slots.append(Slot(*piece, had, db, size_class))
        slots[-1].assign(parent.nodes)
    return slots


def _repair(subject: Subject, slots: list[Slot], topology: Topology) -> Sliced[None]:
    for slot in slots:
        hosts = [topology[node] for node in slot.nodes]
        if not any(host.readable for host in hosts):
            continue
        if subject.goal != "evacuate":
            repair(slot, subject.db.n, topology)
            slot.db.slots.append(slot)
            slot.size_class.slots.append(slot)
        elif any(host.state != "active" for host in hosts):
            repair(slot, subject.db.n, topology)
        yield


def _changes(subject: Subject, slots: list[Slot]) -> Iterator[LayoutChange]:
    """One for each shortest run that begins and ends at an edge of both layouts, and differs."""
    shards = iter(subject.db.shards)
    old: list[PlannedShard] = []
    new: list[PlannedShard] = []
    copied = 0
    for slot in slots:
        new.append(PlannedShard(slot.begin, slot.end, _in_order(slot)))
        copied += slot.size * sum(node not in slot.had for node in slot.nodes)
        while not old or old[-1].end < slot.end:
            old.append(PlannedShard.of(next(shards)))
        if old[-1].end == slot.end:
            if old != new:
                yield LayoutChange(subject.db.name, subject.db.id, tuple(old), tuple(new), copied)
            old, new, copied = [], [], 0


def _in_order(slot: Slot) -> tuple[str, ...]:
    """Only the first place is planned, so a shuffle of the others is no change."""
    same = slot.had and slot.nodes[0] == slot.had[0] and set(slot.nodes) == set(slot.had)
    return slot.had if same else slot.nodes
