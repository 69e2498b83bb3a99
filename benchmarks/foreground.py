"""The clients that a benchmark runs beside a job, and what they saw."""

import json
import os
import random
import re
import threading
import time
from collections import deque
from dataclasses import dataclass, field
from pathlib import Path

from benchmarks.load import hammer, p99_ms
from benchmarks.workloads import CONNECTIONS
from tests.harness import Database, Node, ok

PAUSE_SECONDS = 0.01
"""Between a write and the next read, on average. It is random, so that no job can keep time with it."""
ALONE_SECONDS = 15
CROWD_SECONDS = 2
CROWD_DOCUMENTS = 20_000
"""The crowd makes this many and then updates them in turn. More would double the database during a job."""
KINDS = ("One reads", "One writes", "48 read", "48 write")


def doc_id(number: int) -> str:
    return f"doc{number:08}"


def stolen_seconds() -> float:
    """Processor time that the host of a virtual machine gave to others."""
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


def anonymous_megabytes(nodes: list[Node]) -> int:
    """The most of any node. Mapped LevelDB files are page cache, and left out."""
    statuses = (Path(f"/proc/{node.process.pid}/status").read_text() for node in nodes)
    return max(int(re.findall(r"RssAnon:\s+(\d+)", status)[0]) for status in statuses) >> 10


@dataclass
class Sample:
    """Every request of some number of turns."""

    latencies: dict[str, list[float]] = field(default_factory=lambda: {kind: [] for kind in KINDS})
    seconds: float = 0
    stolen: float = 0
    megabytes: int = 0

    def p99s(self) -> list[float]:
        return [p99_ms(each) for each in self.latencies.values()]


class Foreground:
    def __init__(self, db: Database, nodes: list[Node], documents: int) -> None:
        self.created = 0
        self._db, self._nodes, self._documents = db, nodes, documents
        self._urls = [node.admin_url for node in nodes]
        self._chance = random.Random()
        self._revisions: deque[bytes] = deque()

    def turn(self, sample: Sample) -> None:
        """One client reads and writes, then a crowd reads, then a crowd writes."""
        began, stolen, over = time.monotonic(), stolen_seconds(), threading.Event()

        def watch_memory() -> None:
            while not over.wait(1):
                sample.megabytes = max(sample.megabytes, anonymous_megabytes(self._nodes))

        threading.Thread(target=watch_memory).start()
        try:
            self._alone(sample)
            sample.latencies["48 read"] += self.read_in_crowd()
            writes = hammer(self._urls, self._write, CONNECTIONS, CROWD_SECONDS, self._revisions.append)
        finally:
            over.set()
        sample.latencies["48 write"] += writes.latencies
        sample.seconds += time.monotonic() - began
        sample.stolen += stolen_seconds() - stolen

    def read_in_crowd(self) -> list[float]:
        return list(hammer(self._urls, self._read, CONNECTIONS, CROWD_SECONDS).latencies)

    def _alone(self, sample: Sample) -> None:
        end = time.monotonic() + ALONE_SECONDS
        while time.monotonic() < end:
            time.sleep(self._chance.expovariate(1 / PAUSE_SECONDS))
            number, began = self._chance.randrange(self._documents), time.perf_counter()
            assert ok(self._db.get(doc_id(number)))["n"] == number
            read = time.perf_counter()
            self._db.save({"foreground": True})
            sample.latencies["One reads"].append(read - began)
            sample.latencies["One writes"].append(time.perf_counter() - read)
            self.created += 1

    def _read(self) -> tuple[str, str, bytes, bytes]:
        number = self._chance.randrange(self._documents)
        return "GET", f"/{self._db.name}/{doc_id(number)}", b"", b'"n":%d,' % number

    def _write(self) -> tuple[str, str, bytes, bytes]:
        doc = {"foreground": True}
        if len(self._revisions) < CROWD_DOCUMENTS:
            self.created += 1
        else:
            last = json.loads(self._revisions.popleft())
            doc |= {"_id": last["id"], "_rev": last["rev"]}
        return "POST", f"/{self._db.name}", json.dumps(doc).encode(), b'"rev":"'
