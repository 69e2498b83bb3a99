"""One checker for each promise. Each yields what it finds wrong, and states the condition that it needs."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations, takewhile

from couchring.cluster.orphans import PROBLEM
from couchring.cluster.tables import DATABASES
from couchring.documents import json
from couchring.documents.model import Document
from couchring.partition.ring import RING_SIZE
from couchring.partition.shardmap import Database
from couchring.partition.workers import node_of, nodes_of
from couchring.storage import keys
from couchring.storage.blobs import Blobs
from couchring.storage.reader import CopyReader
from tests.simulation.census import QUORUM, copies_on
from tests.simulation.client import NO_ANSWER, Exchange
from tests.simulation.cluster import MAIN, Cluster
from tests.simulation.history import History, Read, Write
from tests.simulation.workload import OLD, attachment_of

Findings = Iterator[str]


@dataclass
class Outcome:
    """A run, after the faults have ended and the cluster has settled."""

    cluster: Cluster
    history: History
    db: Database
    copies: dict[int, dict[str, Document]]
    """Each with the contents of its leaves."""
    docs: dict[str, Document]
    """As the first copy of each shard has them."""
    drained: list[str]
    q: int | None

    @classmethod
    def of(cls, cluster: Cluster, drained: list[str] | None = None, q: int | None = None) -> "Outcome":
        db, copies = cluster.database(), {}
        for copy in (copy for shard in db.shards for copy in shard.copies):
            machine = cluster.machines.get(copy.node)
            reader = machine and CopyReader(machine.disks.data, keys.copy_prefix(db.key, copy.id))
            found = [*reader.documents(), *reader.documents(local=True)] if reader else []
            copies[copy.id] = {
                doc.id: reader.add_revisions(doc, [leaf.rev for leaf in doc.tree.leaves]) for _, doc in found
            }
        docs = {name: doc for shard in db.shards for name, doc in copies[shard.copies[0].id].items()}
        return cls(cluster, cluster.history, db, copies, docs, drained or [], q)


def _kept_writes(history: History) -> list[Write]:
    purged = {doc for _, doc, _ in history.purges}
    return [write for write in history.writes if write.status == 201 and write.doc not in purged]


def _connected(history: History, *exchanges: Exchange) -> bool:
    return all(history.connected(each.start, each.end) for each in exchanges)


def same_winner(outcome: Outcome) -> Findings:
    """Always: the winner is the live leaf of the highest generation, then of the highest id."""
    for doc in outcome.docs.values():
        ranks = [
            (not leaf.deleted, int(leaf.rev.partition("-")[0]), leaf.rev.partition("-")[2])
            for leaf in doc.tree.leaves
        ]
        if ranks and (ranks[0] != max(ranks) or doc.winner.rev != doc.tree.leaves[0].rev):
            yield f"{doc.id} has the wrong winner: {doc.tree.leaves}"


def durability(outcome: Outcome) -> Findings:
    """With at most one disk lost: a 201 is on two disks when it is sent and ever after, and a 202 on one."""
    history = outcome.history
    yield from history.thin
    for write in _kept_writes(history):
        doc = outcome.docs.get(write.doc)
        if doc is None or write.rev not in doc.tree.parents:
            yield f"{write.doc} {write.rev} is lost: {write.exchange}"
        elif (kept := doc.revision(write.rev)) and json.decode(kept.body) != {"mark": write.mark}:
            yield f"{write.doc} {write.rev} has the body {kept.body}, not mark {write.mark}"
    for exchange, name, revs in history.purges:
        doc = outcome.docs.get(name)
        if doc is not None and any(leaf.rev in revs for leaf in doc.tree.leaves):
            yield f"a purged revision of {name} is back: {exchange}"


def one_winner(outcome: Outcome) -> Findings:
    """While steady: of the edits of one revision one succeeds, and a refused one leaves no trace."""
    history = outcome.history
    edits = defaultdict(list)
    for write in history.writes:
        if write.status in (201, 202) and write.parent is not None:
            edits[write.doc, history.parents[write.doc].get(write.rev)].append(write)
    for one, other in (pair for writes in edits.values() for pair in combinations(writes, 2)):
        # The earlier may be long past. If it had its quorum, the later one's lead must know of it.
        past = one.status == 201 and one.exchange.end < other.exchange.start
        since = other.exchange.start if past else min(one.exchange.start, other.exchange.start)
        if history.steady(since, other.exchange.end):
            yield f"two edits of one revision of {one.doc} succeeded: {one.exchange} and {other.exchange}"
    for write in history.writes:
        if write.status == 409 and history.steady(write.exchange.start, write.exchange.end):
            if write.mark in history.stored_marks:
                yield f"a refused edit was stored: {write.exchange}"
            elif not _had_rival(history, write):
                yield f"an edit was refused, and no other took its place: {write.exchange}"


def _had_rival(history: History, write: Write) -> bool:
    parents = history.parents[write.doc]
    if not write.parent:
        return bool(parents)
    # A revision that only one copy had is gone if that copy's disk is, and out of reach while it is away.
    sure = any(each.rev == write.parent and each.status == 201 for each in history.writes)
    return (
        not sure or write.parent in parents.values() or any(doc == write.doc for _, doc, _ in history.purges)
    )


def read_your_writes(outcome: Outcome) -> Findings:
    """While connected: every read shows every 201 before it.

    A document that R copies answered for does so across a split too, unless one has gone back in time.
    """
    history = outcome.history
    writes = _kept_writes(history)
    for read in history.reads:
        exchange = read.exchange
        restored = any(each.kind == "disk" for each in history.during(exchange.start, exchange.end))
        if _connected(history, exchange) or (exchange.copies >= QUORUM and not restored):
            for write in writes:
                concerned = write.exchange.end < exchange.start and read.only in (None, write.doc)
                if concerned and _is_stale(history, read, write):
                    yield f"a {read.kind} read misses {write.rev}: {exchange} after {write.exchange}"
    for echo in history.echoes:
        if echo.seen != echo.expected and _connected(history, echo.written, echo.read):
            yield f"a stale {echo.what}, {echo.seen} for {echo.expected}: {echo.read} after {echo.written}"


def _is_stale(history: History, read: Read, write: Write) -> bool:
    shown = read.winners.get(write.doc)
    if shown == write.rev:
        return False
    if shown is not None:
        return shown in history.ancestors(write.doc, write.rev)
    if read.kind == "document":
        return True
    dead = history.tombstones & history.parents[write.doc].keys()
    return not any(write.rev in (rev, *history.ancestors(write.doc, rev)) for rev in dead)


def feed_never_skips(outcome: Outcome) -> Findings:
    """Always: a follower that reaches the end has seen every leaf. While connected: every 201 so far."""
    history = outcome.history
    purged = {doc for _, doc, _ in history.purges}
    for follower, pages in history.feeds.items():
        seen: defaultdict[str, set[str]] = defaultdict(set)
        owed = _kept_writes(history)
        for page in pages:
            for doc, revs in page.rows:
                seen[doc].update(revs, *(history.ancestors(doc, rev) for rev in revs))
            owed = [write for write in owed if write.rev not in seen[write.doc]]
            late = [write for write in owed if write.exchange.end < page.exchange.start]
            if late and page.complete and _connected(history, page.exchange):
                yield f"{follower} reached the end without {late[0].doc} {late[0].rev}: {page.exchange}"
        for doc in outcome.docs.values():
            if not doc.is_local and doc.id not in purged:
                for leaf in (leaf for leaf in doc.tree.leaves if leaf.rev not in seen[doc.id]):
                    yield f"{follower} never saw {doc.id} {leaf.rev}"


def feed_never_rewinds(outcome: Outcome) -> Findings:
    """While connected, and with no disk lost: what a follower read long ago does not come again."""
    history = outcome.history
    for follower, pages in () if history.had("disk") else history.feeds.items():
        counts: Counter[str] = Counter()
        for page in takewhile(lambda page: history.connected(0, page.exchange.end), pages):
            counts.update(doc for doc, _ in page.rows if doc in OLD)
            if again := [doc for doc, count in counts.items() if count > 1]:
                yield f"{follower} got {again} again: {page.exchange}"
                break


def no_master(outcome: Outcome) -> Findings:
    """While connected, with or without etcd: a sound node gives every document request its full answer."""
    history = outcome.history
    for exchange in history.on_data_path:
        failed = exchange.status in (NO_ANSWER, 202) or exchange.status >= 500
        troubled = (each.node for each in history.during(exchange.start, exchange.end))
        if failed and _connected(history, exchange) and node_of(exchange.node) not in troubled:
            yield f"a request failed that could have been served: {exchange}"


def topology(outcome: Outcome) -> Findings:
    """After healing: every change that was accepted has been carried out, with no further help."""
    db, machines = outcome.db, outcome.cluster.machines
    if db.shadow or db.filling:
        yield f"a job was left half done: {db}"
    if [shard.begin for shard in db.shards] + [RING_SIZE] != [0] + [shard.end + 1 for shard in db.shards]:
        yield f"the shards do not cover the ring: {db.shards}"
    if outcome.q not in (None, len(db.shards)):
        yield f"{len(db.shards)} shards, where {outcome.q} were asked for"
    members = next(iter(machines.values())).node.catalog.members().values()
    n = min(db.n, len(nodes_of(member.name for member in members if member.state == "active")))
    staying = {name for name in machines if node_of(name) not in outcome.drained}
    for shard in db.shards:
        nodes = {copy.node for copy in shard.copies}
        if len(nodes_of(nodes)) != n or len(shard.copies) != n or nodes - staying:
            yield f"{shard} is misplaced; {list(machines)} exist and {outcome.drained} were drained"


def convergence(outcome: Outcome) -> Findings:
    """After healing: the copies of a shard are alike and whole, no other is left, and the catalogs agree."""
    db, machines = outcome.db, outcome.cluster.machines
    for shard in db.shards:
        first = _states(outcome.copies[shard.copies[0].id])
        for copy in (copy for copy in shard.copies if copy.node in machines):
            docs = outcome.copies[copy.id]
            states = _states(docs)
            for name in sorted(first.keys() | states.keys()):
                if first.get(name) != states.get(name):
                    yield f"{name} is {states.get(name)} on {copy}, and {first.get(name)} on the first copy"
                elif db.shard_of(name) != shard:
                    yield f"{name} does not belong on {copy}"
            blobs = Blobs(machines[copy.node].disks.attachments)
            yield from (f"{copy} {flaw}" for doc in docs.values() for flaw in _flaws(db, doc, blobs))
    for name, machine in machines.items():
        held = {keys.copy_id(copy.prefix) for copy in copies_on(machine, db.key)}
        if stray := held - set(db.copies_on(name)):
            yield f"{name} still has the copies or hints {stray}"
        theirs = machine.node.catalog.records(DATABASES)
        if theirs != next(iter(machines.values())).node.catalog.records(DATABASES) or theirs[MAIN] != db:
            yield f"{name} has another catalog"


def _states(docs: dict[str, Document]) -> dict[str, object]:
    return {
        name: (doc.tree.leaves, doc.tree.parents, sorted(each.body for each in doc.revisions))
        for name, doc in docs.items()
    }


def _flaws(db: Database, doc: Document, blobs: Blobs) -> Findings:
    if len(doc.revisions) != len(doc.tree.leaves):
        yield f"lacks the content of a leaf of {doc.id}"
    for revision in doc.revisions:
        for attachment in revision.attachments:
            key, mark = db.key + attachment.blob, json.decode(revision.body)["mark"]
            if not blobs.has(key) or blobs.chunk(key, 0) != attachment_of(mark):
                yield f"lacks the attachment of {doc.id} {revision.rev}"


def erased_only_on_proof(outcome: Outcome) -> Findings:
    """Always: a copy goes only on a client's word or after a job. Unless etcd lost data, none is orphaned."""
    cluster = outcome.cluster
    yield from cluster.erasures.unwarranted()
    yield from cluster.erasures.mishandled
    for name, machine in cluster.machines.items() if cluster.etcd.life == 1 else ():
        problems = machine.node.problems.first(1)
        yield from (f"{name} reports: {each.message}" for each in problems if each.kind == PROBLEM)


def no_internal_errors(history: History) -> Findings:
    """Always: no traceback in a log, and no 500."""
    yield from history.errors
    yield from (str(exchange) for exchange in history.exchanges if exchange.status == 500)


CHECKERS: list[Callable[[Outcome], Findings]] = [
    same_winner,
    durability,
    one_winner,
    read_your_writes,
    feed_never_skips,
    feed_never_rewinds,
    no_master,
    topology,
    convergence,
]
"""These need only the history and the disks, and so can judge real nodes too."""

SIMULATION_CHECKERS = [*CHECKERS, erased_only_on_proof]
