"""The nodes' disks at the end of a round, in the shape in which the simulation's checkers expect them."""

import shutil
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from hashlib import md5
from pathlib import Path
from types import SimpleNamespace

from couchring.cluster.mirror import Mirror
from couchring.cluster.tables import DATABASES, MEMBERS
from couchring.documents.model import Attachment
from couchring.documents.revisions import next_rev
from couchring.storage.directory import open_directory
from couchring.storage.journal import Journal
from couchring.storage.store import Disks
from tests.chaos.cluster import Cluster
from tests.harness.program import Program
from tests.simulation.checkers import Outcome
from tests.simulation.cluster import MAIN
from tests.simulation.history import History, Write
from tests.simulation.workload import attachment_of

_LAST_WRITE_SECONDS = 0.05


def copy_disks(nodes: list[Program], to: Path) -> None:
    """The nodes are frozen for a moment rather than stopped, so that they live through many rounds."""
    shutil.rmtree(to, ignore_errors=True)
    for node in nodes:
        node.pause()
    time.sleep(_LAST_WRITE_SECONDS)
    for node in nodes:
        shutil.copytree(node.data, to / node.name)
    for node in nodes:
        node.resume()


@contextmanager
def outcome_of(cluster: Cluster, copies: Path, drained: list[str], q: int) -> Iterator[Outcome]:
    with ExitStack() as stack:
        machines = {}
        for path in sorted(copies.iterdir()):
            disks = open_directory(path)
            stack.callback(disks.close)
            machines[path.name] = _machine(disks)
        db = next(iter(machines.values())).node.catalog.records(DATABASES)[MAIN]
        remains = SimpleNamespace(machines=machines, history=cluster.history, database=lambda: db)
        outcome = Outcome.of(remains, drained, q)
        _trace_revisions(outcome, cluster.history)
        yield outcome


def _machine(disks: Disks) -> SimpleNamespace:
    mirror = Mirror(Journal(disks.data))
    catalog = SimpleNamespace(records=mirror.records, members=lambda: mirror.records(MEMBERS))
    disks.data.durable = disks.data
    return SimpleNamespace(disks=disks, node=SimpleNamespace(catalog=catalog))


def _trace_revisions(outcome: Outcome, history: History) -> None:
    """The simulation sees every commit. Here the trees say what was stored, answered or not."""
    for docs in outcome.copies.values():
        for doc in docs.values():
            history.parents[doc.id].update(doc.tree.parents)
    for write in history.writes:
        parents = history.parents[write.doc]
        if write.rev and write.parent is not None:
            # A purged revision is in no tree.
            parents.setdefault(write.rev, write.parent)
        if stored := [rev for rev, parent in parents.items() if rev in _revs_of(write, parent)]:
            history.stored_marks.add(write.mark)
            history.tombstones.update(stored if write.deleted else ())
        elif write.rev and write.parent is not None:
            history.errors.append(f"{write.rev} is not the revision of that edit: {write.exchange}")


def _revs_of(write: Write, parent: str) -> list[str]:
    """The ids that the edit would have as a child of `parent`, without its attachment and with it."""
    if write.parent not in ("", parent):
        return []
    file = Attachment("file", "application/octet-stream", 0, md5(attachment_of(write.mark)).digest())
    return [next_rev(parent, write.deleted, {"mark": write.mark}, files) for files in ([], [file])]
