"""Counting the disks that an acknowledged write would survive a power cut on. It looks behind the nodes."""

from collections.abc import Iterable

from couchring.partition.shardmap import is_hint
from couchring.partition.workers import nodes_of
from couchring.storage import keys
from couchring.storage.disk import prefix_end
from couchring.storage.reader import CopyReader
from tests.simulation.cluster import Cluster
from tests.simulation.history import Write
from tests.simulation.machine import Machine

QUORUM = 2
"""Of three copies."""


def copies_on(machine: Machine, database_key: bytes) -> list[CopyReader]:
    """Hints too."""
    image, start = machine.disks.data.durable, keys.META + database_key
    return [CopyReader(image, key[1:]) for key in image.keys(start, prefix_end(start))]


def count_disks(cluster: Cluster, database_key: bytes, writes: Iterable[Write]) -> None:
    """Note each write that is on fewer hosts than its status promised, less those lost since it began."""
    history = cluster.history
    purged = {doc for _, doc, _ in history.purges}
    disks = {
        name: [copy for copy in copies_on(machine, database_key) if not is_hint(keys.copy_id(copy.prefix))]
        for name, machine in cluster.machines.items()
    }
    for write in writes:
        if write.status not in (201, 202) or write.doc in purged:
            continue
        lost = sum(each.kind == "disk" and each.end >= write.exchange.start for each in history.troubles)
        holders = nodes_of(
            name for name, copies in disks.items() if any(_has(copy, write) for copy in copies)
        )
        if len(holders) < (QUORUM if write.status == 201 else 1) - lost:
            at = cluster.loop.now
            history.thin.append(f"{write.doc} {write.rev} is only on {holders} at {at:.4f}: {write.exchange}")


def _has(copy: CopyReader, write: Write) -> bool:
    doc = copy.document(write.doc)
    return doc is not None and write.rev in doc.tree.parents
