"""Gathering what the planner needs from the catalog and the nodes, and running it beside the requests."""

import asyncio
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Literal, NamedTuple, TypeVar

from msgspec.structs import replace

from couchring.cluster.catalog import Catalog
from couchring.cluster.messages import Call
from couchring.cluster.peers import Peers
from couchring.cluster.tables import DATABASES
from couchring.config.core import PAGE_ROWS
from couchring.config.rebalance import AUTO, MAX_SHARD_BYTES, MIN_SPLIT_BYTES
from couchring.config.values import Config
from couchring.errors import NotFound
from couchring.partition.ring import overlap
from couchring.partition.shardmap import Database, Shard
from couchring.partition.workers import node_of, workers_of
from couchring.rebalance.ledger import Ledger
from couchring.rebalance.planning.model import GONE, Goal, Host, LayoutChange, Policy, Sliced, Subject
from couchring.rebalance.planning.planner import plan
from couchring.rebalance.planning.sizing import SizedRange, recut
from couchring.rebalance.preview import Preview, preview
from couchring.storage.disk import prefix_end
from couchring.storage.keys import copy_prefix
from couchring.storage.store import Store

T = TypeVar("T")

_SLICES_PER_TURN = 20


class CopySizes(Call[list[tuple[bytes, int]]]):
    """A page of the prefixes and sizes of the receiver's copies."""

    wire_name = "CopySizes"
    start: bytes
    stop: bytes | None


class Outlook(NamedTuple):
    changes: list[LayoutChange]
    cluster_bytes: int
    evacuated: bool
    """Whether the draining and removed nodes hold nothing."""


async def in_slices(work: Sliced[T]) -> T:
    try:
        while True:
            for _ in range(_SLICES_PER_TURN):
                next(work)
            await asyncio.sleep(0)
    except StopIteration as finished:
        result: T = finished.value
        return result


def policy_of(config: Config) -> Policy:
    return Policy(config[MIN_SPLIT_BYTES], config[MAX_SHARD_BYTES])


class Survey:
    def __init__(self, config: Config, store: Store, peers: Peers, catalog: Catalog, ledger: Ledger) -> None:
        self._config, self._store, self._peers = config, store, peers
        self._catalog, self._ledger = catalog, ledger
        peers.serve(CopySizes, self._page_of_sizes)

    async def outlook(self, whole: bool, evacuate: bool, spared: tuple[str, ...] = ()) -> Outlook:
        """The plan for the databases with a request and, if `whole` or `evacuate`, for all the others."""
        hosts = self._ledger.hosts()
        subjects = await self._due(whole, evacuate, spared)
        changes = await in_slices(plan(hosts, subjects, policy_of(self._config)))

        def totals() -> Sliced[Outlook]:
            cluster_bytes, evacuated = 0, True
            for subject in subjects:
                for shard, size in zip(subject.db.shards, subject.sizes, strict=True):
                    cluster_bytes += size * len(shard.copies)
                    evacuated &= all(hosts.get(copy.node, GONE).state == "active" for copy in shard.copies)
                yield
            return Outlook(changes, cluster_bytes, evacuated)

        return await in_slices(totals())

    async def if_rebalanced(self) -> Preview:
        return await self._preview(self._ledger.hosts(), await self._due(True, True, ()))

    async def if_leaving(self, node: str, state: Literal["draining", "removed"]) -> Preview:
        """What a drain or the removal of the node would change."""
        hosts = self._ledger.hosts()
        if hosts.get(node, GONE).state == "removed" or node != node_of(node):
            raise NotFound(f"No node is named {node}.")
        for worker in workers_of(node, self._catalog.members()):
            hosts[worker] = replace(hosts[worker], state=state)
        goal: Goal = "resize" if self._config[AUTO] else "evacuate"
        subjects = await in_slices(self._subjects(await self.databases(), await self.sizes(), goal))
        return await self._preview(hosts, subjects)

    async def if_resharded(self, db: Database, q: int | None, n: int | None) -> Preview:
        """What a request for that Q and N would change."""
        wanted = replace(db, q=q or db.q, n=n or db.n)
        (subject,) = await in_slices(self._subjects([wanted], await self.sizes(db), "spread"))
        return await self._preview(self._ledger.hosts(), [replace(subject, goal="recut") if q else subject])

    async def _preview(self, hosts: dict[str, Host], subjects: list[Subject]) -> Preview:
        return await in_slices(preview(hosts, subjects, policy_of(self._config)))

    async def _due(self, whole: bool, evacuate: bool, spared: tuple[str, ...]) -> list[Subject]:
        catalog = self._catalog
        requested = [db for name in sorted(self._ledger.requests) if (db := catalog.get(DATABASES, name))]
        if whole or evacuate:
            sizes = await self.sizes()
            left_out = {*spared, *(db.name for db in requested)}
            others = [db for db in await self.databases() if db.name not in left_out]
        else:
            sizes, others = {}, []
            for db in requested:
                sizes |= await self.sizes(db)
        return await in_slices(self._subjects(requested + others, sizes, "resize" if whole else "evacuate"))

    async def databases(self) -> list[Database]:
        catalog = self._catalog
        await catalog.mirror.journal.durable()

        def read() -> Sliced[list[Database]]:
            found = []
            for name in catalog.names(DATABASES):
                if db := catalog.get(DATABASES, name):
                    found.append(db)
                yield
            return found

        return await in_slices(read())

    async def sizes(self, db: Database | None = None) -> dict[bytes, int]:
        """Bytes by the prefix of a copy, from the nodes that are up, for one database or all."""
        peers = self._peers
        start, stop = (db.key, prefix_end(db.key)) if db else (b"", None)
        sizes: dict[bytes, int] = {}

        async def ask(node: str) -> None:
            after = start
            while page := (await peers.tell([node], CopySizes(after, stop))).get(node):
                sizes.update(page)
                if len(page) < PAGE_ROWS:
                    return
                after = page[-1][0] + b"\0"

        await asyncio.gather(*map(ask, [peers.name, *peers.up()]))
        return sizes

    def _page_of_sizes(self, call: CopySizes, _sender: str) -> list[tuple[bytes, int]]:
        copies = islice(self._store.copies(call.start, call.stop), PAGE_ROWS)
        return [(prefix, meta.size) for prefix, meta in copies]

    def _subjects(
        self, databases: list[Database], sizes: dict[bytes, int], goal: Goal
    ) -> Sliced[list[Subject]]:
        coming: dict[str, list[Shard]] = {}
        for job in self._ledger.open_jobs():
            coming.setdefault(job.change.db_id, []).extend(job.new)
        subjects = []
        for db in databases:
            request = self._ledger.requests.get(db.name)
            its_goal = goal if request is None else "recut" if request.recut else "spread"
            subject = Subject(db, tuple(size_of(db, shard, sizes) for shard in db.shards), its_goal)
            subjects.append(_after_jobs(subject, coming[db.id]) if db.id in coming else subject)
            yield
        return subjects


def size_of(db: Database, shard: Shard, sizes: dict[bytes, int]) -> int:
    return max(sizes.get(copy_prefix(db.key, copy.id), 0) for copy in shard.copies)


def _after_jobs(subject: Subject, coming: list[Shard]) -> Subject:
    """The database as it will be once the jobs under way are done, so that they are not planned twice."""
    db = subject.db
    shards = sorted([*_outside(db.shards, coming), *coming], key=lambda shard: shard.begin)
    pieces = [SizedRange(*shard.range, size) for shard, size in zip(db.shards, subject.sizes, strict=True)]
    sizes = tuple(piece.size for piece in recut(pieces, [shard.range for shard in shards]))
    return Subject(replace(db, shards=tuple(shards)), sizes, subject.goal)


def _outside(shards: Iterable[Shard], others: list[Shard]) -> Iterator[Shard]:
    return (shard for shard in shards if not any(overlap(shard.range, other.range) for other in others))
