"""What a node counts and measures about itself, in the shapes of CouchDB's `_stats` and `_system`."""

import asyncio
import gc
import os
import platform
import resource
import statistics
import sys
from collections import defaultdict, deque
from importlib import metadata
from pathlib import Path
from typing import Any

from msgspec import Struct

from couchring import __version__
from couchring.auth.authenticator import Authenticator
from couchring.cluster.messages import Call
from couchring.cluster.peers import Peers
from couchring.indexing.collation import ICU_VERSION
from couchring.monitoring.timings import Timings
from couchring.partition.workers import nodes_of, number_of, workers_of
from couchring.storage.copy import ShardCopy
from couchring.storage.store import Store

_TIMED_REQUESTS = 1024
"""`request_time` describes this many of each worker's latest requests."""
# Monitors expect these from the start, at zero.
_METHODS = ("COPY", "DELETE", "GET", "HEAD", "OPTIONS", "POST", "PUT")
_STATUSES = (
    *(200, 201, 202, 204, 206, 301, 302, 304),
    *(400, 401, 403, 404, 405, 406, 409, 412, 413, 414, 415, 416, 417),
    *(500, 501, 503, 507),
)

Report = dict[str, Any]


class ReadStats(Call[Report]):
    wire_name = "ReadStats"


class ReadSystem(Call[Report]):
    wire_name = "ReadSystem"


class ReadVersions(Call[Report]):
    wire_name = "ReadVersions"


class WorkerVitals(Struct, array_like=True):
    stats: Report
    seconds: list[float]
    """Of its latest requests."""
    system: Report


class ReadWorkerVitals(Call[WorkerVitals]):
    wire_name = "ReadWorkerVitals"


class Vitals:
    def __init__(self, store: Store, peers: Peers, authenticator: Authenticator) -> None:
        self._peers, self._authenticator = peers, authenticator
        self._started = asyncio.get_running_loop().time()
        self.by_method = defaultdict(Timings, {method: Timings() for method in _METHODS})
        self.by_kind: dict[str, Timings] = defaultdict(Timings)
        self.by_status = defaultdict(int, dict.fromkeys(_STATUSES, 0))
        self._seconds: deque[float] = deque(maxlen=_TIMED_REQUESTS)
        self._commits = self.documents = 0
        peers.serve(ReadStats, lambda *_: self._node_stats())
        peers.serve(ReadSystem, lambda *_: self._node_system())
        peers.serve(
            ReadWorkerVitals, lambda *_: WorkerVitals(self._stats(), list(self._seconds), self._system())
        )
        peers.serve(ReadVersions, lambda *_: _versions())

    def count_request(self, method: str, status: int, seconds: float) -> None:
        self.by_method[method].add(seconds)
        self.by_status[status] += 1
        self._seconds.append(seconds)

    def on_commit(self, _copy: ShardCopy, ids: list[str]) -> None:
        self._commits += 1
        self.documents += len(ids)

    async def _node_stats(self) -> Report:
        workers = (await self._peers.tell_node(ReadWorkerVitals())).values()
        times = sorted(1000 * seconds for worker in workers for seconds in worker.seconds)
        request_time = {
            "value": _summary(times),
            "type": "histogram",
            "desc": "milliseconds until an answer starts",
        }
        return {"couchdb": _added([worker.stats for worker in workers]) | {"request_time": request_time}}

    async def _node_system(self) -> Report:
        peers = self._peers
        workers = await peers.tell_node(ReadWorkerVitals())
        each = [
            {"number": number_of(name), **workers[name].system} for name in workers_of(peers.node, workers)
        ]
        whole: Report = _added([worker.system for worker in workers.values()])
        del whole["pid"]
        return whole | {
            "uptime": max(worker["uptime"] for worker in each),
            "peers": [node for node in nodes_of(peers.up()) if node != peers.node],
            "workers": each,
        }

    def _stats(self) -> Report:
        accounts, passwords = self._authenticator.accounts, self._authenticator.passwords
        methods = {method: sum(timings.counts) for method, timings in self.by_method.items()}
        return {
            "httpd": {"requests": _counter(sum(methods.values()), "HTTP requests")},
            "httpd_request_methods": {
                method: _counter(count, f"HTTP {method} requests") for method, count in methods.items()
            },
            "httpd_status_codes": {
                str(status): _counter(count, f"HTTP {status} answers")
                for status, count in self.by_status.items()
            },
            "database_writes": _counter(self._commits, "commits to a copy on this node"),
            "document_writes": _counter(self.documents, "documents changed on a copy on this node"),
            "auth_cache_hits": _counter(accounts.hits, "users found in the cache"),
            "auth_cache_misses": _counter(accounts.misses, "users read from their database"),
            "password_hashing_fast": _counter(passwords.fast_hashes, "fast hashes of a known password"),
            "password_hashing_slow": _counter(passwords.slow_hashes, "full password hashes"),
        }

    def _system(self) -> Report:
        usage = resource.getrusage(resource.RUSAGE_SELF)
        peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        return {
            "uptime": int(asyncio.get_running_loop().time() - self._started),
            "memory": {"processes": _resident_bytes() or peak, "peak": peak},
            "cpu_seconds": usage.ru_utime + usage.ru_stime,
            "context_switches": usage.ru_nvcsw + usage.ru_nivcsw,
            "garbage_collection_count": sum(each["collections"] for each in gc.get_stats()),
            "process_count": len(asyncio.all_tasks()),
            "pid": os.getpid(),
        }


def _added(parts: list[Any]) -> Any:
    """Numbers are added up, wherever they are nested."""
    if isinstance(parts[0], dict):
        keys = dict.fromkeys(key for part in parts for key in part)
        return {key: _added([part[key] for part in parts if key in part]) for key in keys}
    return parts[0] if isinstance(parts[0], str) else sum(parts)


def _counter(value: int, what: str) -> Report:
    return {"value": value, "type": "counter", "desc": "number of " + what}


def _summary(ordered: list[float]) -> Report:
    values = ordered or [0.0]
    marks = {50: 0.5, 75: 0.75, 90: 0.9, 95: 0.95, 99: 0.99, 999: 0.999}
    return {
        "n": len(ordered),
        "min": values[0],
        "max": values[-1],
        "arithmetic_mean": statistics.fmean(values),
        "median": statistics.median(values),
        "standard_deviation": statistics.pstdev(values),
        "percentile": [[mark, values[int(share * len(values))]] for mark, share in marks.items()],
    }


def _resident_bytes() -> int | None:
    """Only Linux says."""
    try:
        return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()
    except OSError:
        return None


def _versions() -> Report:
    return {
        "couchring": {"version": __version__},
        "python": {"version": platform.python_version()},
        "javascript_engine": {"name": "quickjs", "version": metadata.version("quickjs-ng")},
        "collation_driver": {"name": "libicu", "library_version": ICU_VERSION},
    }
