"""A node's metrics, in Prometheus's format. Nothing is worked out until a monitor asks."""

import shutil
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import accumulate

from prometheus_client import ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric

from couchring import __version__
from couchring.cluster.catalog import Catalog
from couchring.cluster.messages import Call, State
from couchring.cluster.peers import Peers
from couchring.cluster.problems import Problems
from couchring.config.values import Config
from couchring.monitoring.merging import merge
from couchring.monitoring.status import Report, Status
from couchring.monitoring.timings import BOUNDS, LoopDelays, Timings
from couchring.monitoring.vitals import Vitals
from couchring.partition.workers import nodes_of, workers_of
from couchring.quorum.quorums import MissedQuorums
from couchring.rebalance.ledger import Ledger
from couchring.runtime.budget import Budget
from couchring.storage.store import Store

_PREFIX = "couchring_"
_EDGES = (*map(str, BOUNDS), "+Inf")


class ReadMetrics(Call[bytes]):
    wire_name = "ReadMetrics"


class ReadWorkerMetrics(Call[bytes]):
    wire_name = "ReadWorkerMetrics"


@dataclass
class _Scrape:
    metrics: list[Metric]

    def collect(self) -> list[Metric]:
        return self.metrics


class Metrics:
    def __init__(
        self,
        config: Config,
        store: Store,
        peers: Peers,
        catalog: Catalog,
        problems: Problems,
        missed_quorums: MissedQuorums,
        budget: Budget,
        ledger: Ledger,
        status: Status,
        vitals: Vitals,
        replications: Callable[[], Mapping[str, int]],
    ) -> None:
        self._config, self._store, self._peers, self._catalog = config, store, peers, catalog
        self._problems, self._missed_quorums, self._budget = problems, missed_quorums, budget
        self._ledger, self._status, self._vitals = ledger, status, vitals
        self._replications = replications
        self._delays = LoopDelays()
        peers.serve(ReadMetrics, lambda *_: self._read_node())
        peers.serve(ReadWorkerMetrics, lambda *_: self._read())

    async def _read_node(self) -> bytes:
        pages = list((await self._peers.tell_node(ReadWorkerMetrics())).values())
        return pages[0] if len(pages) == 1 else generate_latest(_Scrape(merge(pages)))

    async def _read(self) -> bytes:
        self._delays.keep_watching()
        report = await self._status.report()
        parts = self._requests(), self._cluster(report), self._jobs(), self._disk(), self._process()
        return generate_latest(_Scrape([metric for part in parts for metric in part]))

    def _requests(self) -> Iterator[Metric]:
        vitals, missed = self._vitals, self._missed_quorums
        yield _histogram(
            "request_duration_seconds", "Time until an answer starts.", vitals.by_method, "method"
        )
        yield _histogram("route_duration_seconds", "Time until an answer ends.", vitals.by_kind, "kind")
        statuses = {str(status): count for status, count in vitals.by_status.items()}
        yield _counter("responses", "Answers to HTTP requests.", statuses, "status")
        yield _counter(
            "missed_quorums",
            "Reads and writes of a document that had fewer copies than they asked for.",
            {kind: missed[kind] for kind in ("read", "write")},
            "kind",
        )
        yield _counter("document_writes", "Documents changed on this node's copies.", vitals.documents)
        yield _gauge("buffered_bytes", "Bytes held in memory for requests.", self._budget.used)

    def _cluster(self, report: Report) -> Iterator[Metric]:
        members, node = self._catalog.members(), self._peers.node
        peers = {name: workers_of(name, members) for name in nodes_of(members) if name != node}
        states = {state.name.lower(): state is report.state for state in State if state is not State.DOWN}
        yield _gauge("node_state", "1 for the state that this node is in.", states, "state")
        up = {name: any(each in report.up for each in workers) for name, workers in peers.items()}
        yield _gauge("peer_up", "Whether this node reaches the peer.", up, "peer")
        behind = {
            name: sum(report.behind.get(each, 0) for each in workers) for name, workers in peers.items()
        }
        yield _gauge("copies_behind", "This node's copies with writes that the peer lacks.", behind, "peer")
        own = [self._peers.is_up(each) for each in workers_of(node, members)]
        yield _gauge("workers", "This node's workers.", {"up": sum(own), "down": own.count(False)}, "state")
        yield _gauge("problems", "What needs an operator, as in /_cluster.", self._problems.counts(), "kind")
        yield _gauge("hints", "Hints that this node has yet to deliver.", report.hints)
        yield _gauge(
            "catalog_healthy", "Whether the catalog can be changed.", self._catalog.health()["healthy"]
        )

    def _jobs(self) -> Iterator[Metric]:
        ledger = self._ledger
        states = dict.fromkeys(("queued", "running", "paused"), 0)
        for job in ledger.open_jobs():
            paused = job.paused or ledger.rounds.stopped is not None
            states["paused" if paused else "running" if job.under_way else "queued"] += 1
        yield _gauge("rebalance_jobs", "Unfinished jobs in the whole cluster.", states, "state")
        tasks = dict.fromkeys(("database_compaction", "indexer", "replication"), 0)
        for task in self._status.tasks():
            tasks[task["type"]] = tasks.get(task["type"], 0) + 1
        yield _gauge("active_tasks", "This node's rows of /_active_tasks.", tasks, "type")
        yield _gauge(
            "replication_jobs", "Unfinished replications on this node.", self._replications(), "state"
        )

    def _disk(self) -> Iterator[Metric]:
        store = self._store
        disks = {name: getattr(store.disks, name) for name in ("data", "attachments", "indexes")}
        sizes = {name: disk.size(b"", b"\xff") for name, disk in disks.items()}
        yield _gauge("disk_bytes", "Size of LevelDB's tables, less the latest writes.", sizes, "store")
        yield _gauge(
            "disk_failed", "Whether the disk is full, failing or damaged.", store.trouble is not None
        )
        try:
            usage = shutil.disk_usage(self._config.text("couchdb", "database_dir") or ".")
        except OSError:
            return
        yield _gauge("disk_free_bytes", "Room left on the data directory's file system.", usage.free)
        yield _gauge("disk_capacity_bytes", "Size of the data directory's file system.", usage.total)

    def _process(self) -> Iterator[Metric]:
        yield _gauge("build_info", "The release that this node runs.", {__version__: 1}, "version")
        yield _histogram("event_loop_delay_seconds", "How late a timer fires.", {"": self._delays.timings})
        yield from ProcessCollector(registry=None).collect()


def _gauge(name: str, meaning: str, values: float | Mapping[str, float], label: str = "") -> Metric:
    return _filled(GaugeMetricFamily(_PREFIX + name, meaning, labels=[label] if label else []), values)


def _counter(name: str, meaning: str, values: float | Mapping[str, float], label: str = "") -> Metric:
    return _filled(CounterMetricFamily(_PREFIX + name, meaning, labels=[label] if label else []), values)


def _filled(metric: GaugeMetricFamily | CounterMetricFamily, values: float | Mapping[str, float]) -> Metric:
    for key, value in values.items() if isinstance(values, Mapping) else [("", values)]:
        metric.add_metric([key], value)
    return metric


def _histogram(name: str, meaning: str, values: Mapping[str, Timings], label: str = "") -> Metric:
    metric = HistogramMetricFamily(_PREFIX + name, meaning, labels=[label] if label else [])
    for key, timings in values.items():
        buckets = list(zip(_EDGES, accumulate(timings.counts), strict=True))
        metric.add_metric([key] if label else [], buckets, timings.total)
    return metric
