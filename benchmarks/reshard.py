"""Time a move, a split and a merge on a local cluster, and what they do to foreground requests.

python -m benchmarks.reshard [--documents 1000000] [--unthrottled]
"""

import argparse
import os
import random
import re
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path

from benchmarks.compare import rest
from benchmarks.load import hammer, p99_ms
from benchmarks.workloads import CONNECTIONS
from tests.harness import Database, Lab, Node, ok
from tests.harness.endpoint import ADMIN

BATCH = 2000
PAUSE_SECONDS = 0.01
"""Between a write and the next read, on average. It is random, so that no job can keep time with it."""
TURN_SECONDS = 20
LONGEST_SECONDS = 3600
KINDS = ("One reads", "One writes", "48 read", "48 write")
"""The columns of p99s, in ms."""


def doc_id(number: int) -> str:
    return f"doc{number:08}"


def load(db: Database, documents: int) -> None:
    chance = random.Random(1)
    for start in range(0, documents, BATCH):
        numbers = range(start, min(start + BATCH, documents))
        db.save_all({"_id": doc_id(n), "n": n, "text": chance.randbytes(180).hex()} for n in numbers)


class Foreground(threading.Thread):
    """By turns: one client that reads and writes, a crowd that reads, and a crowd that writes."""

    def __init__(self, db: Database, urls: list[str], documents: int) -> None:
        super().__init__()
        self.latencies: dict[str, list[float]] = {kind: [] for kind in KINDS}
        self.done = threading.Event()
        self.failure: BaseException | None = None
        self._db, self._urls, self._documents = db, urls, documents
        self._chance = random.Random()

    @property
    def written(self) -> int:
        return len(self.latencies["One writes"]) + len(self.latencies["48 write"])

    def run(self) -> None:
        try:
            with Database(self._db.endpoint, self._db.name, ADMIN) as db:
                while not self.done.wait(1):
                    self._alone(db)
                    self.latencies["48 read"] += hammer(self._urls, self._read, CONNECTIONS, 2).latencies
                    self.latencies["48 write"] += hammer(self._urls, self._write, CONNECTIONS, 2).latencies
        except (Exception, SystemExit) as error:
            self.failure = error

    def _alone(self, db: Database) -> None:
        end = time.monotonic() + TURN_SECONDS - 5
        while time.monotonic() < end and not self.done.wait(self._chance.expovariate(1 / PAUSE_SECONDS)):
            number, began = self._chance.randrange(self._documents), time.perf_counter()
            assert ok(db.get(doc_id(number)))["n"] == number
            read = time.perf_counter()
            db.save({"foreground": True})
            self.latencies["One reads"].append(read - began)
            self.latencies["One writes"].append(time.perf_counter() - read)

    def _read(self) -> tuple[str, str, bytes, bytes]:
        number = self._chance.randrange(self._documents)
        return "GET", f"/{self._db.name}/{doc_id(number)}", b"", b'"n":%d,' % number

    def _write(self) -> tuple[str, str, bytes, bytes]:
        return "POST", f"/{self._db.name}", b'{"foreground":true}', b'"rev":"1-'


def stolen_seconds() -> float:
    """Processor time that the host of a virtual machine gave to others."""
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


def anonymous_megabytes(nodes: list[Node]) -> int:
    """The most of any node. Mapped LevelDB files are page cache, and left out."""
    statuses = (Path(f"/proc/{node.process.pid}/status").read_text() for node in nodes)
    return max(int(re.findall(r"RssAnon:\s+(\d+)", status)[0]) for status in statuses) >> 10


def measure(name: str, nodes: list[Node], db: Database, documents: int, done: Callable[[float], bool]) -> int:
    """Print one row of the table, and return the number of documents written meanwhile."""
    foreground = Foreground(db, [node.admin_url for node in nodes], documents)
    began, stolen, memory, seconds = time.monotonic(), stolen_seconds(), 0, 0.0
    foreground.start()
    try:
        while not (foreground.failure or (foreground.written and done(seconds))):
            assert seconds < LONGEST_SECONDS, f"{name} does not end"
            memory = max(memory, anonymous_megabytes(nodes))
            time.sleep(1)
            seconds = time.monotonic() - began
        steal = (stolen_seconds() - stolen) / seconds / os.cpu_count()
    finally:
        foreground.done.set()
        foreground.join()
    if foreground.failure:
        raise foreground.failure
    cells = " | ".join(f"{p99_ms(each):.1f}" for each in foreground.latencies.values())
    print(f"| {name} | {seconds:.0f} | {cells} | {memory} | {steal:.0%} |", flush=True)
    return foreground.written


def run(lab: Lab, documents: int, unthrottled: bool) -> None:
    throttle = {"max_bytes_per_second": 0, "max_documents_per_second": 0} if unthrottled else {}
    cluster = lab.cluster(3, {"rebalance": {"auto": False, **throttle}})
    db = cluster.create_db(q=2, n=3)
    load(db, documents)
    spare = cluster.add_node()
    cluster.wait_settled(LONGEST_SECONDS)

    def has_layout(q: int) -> bool:
        shards = ok(db.get("_shards"))["shards"]
        there = len(shards) == q and all(spare.name in nodes for nodes in shards.values())
        return there and cluster[0].status()["settled"]

    def stage(name: str, done: Callable[[float], bool]) -> int:
        return measure(name, [cluster[0], cluster[1], spare], db, documents, done)

    def at_rest() -> int:
        rest()
        return stage("At rest", lambda seconds: seconds > 2 * TURN_SECONDS - 3)

    print(f"| Stage | Seconds | {' | '.join(KINDS)} | Memory, MB | Steal |\n|---{'|--:' * 7}|")
    written = at_rest()
    ok(cluster[0].http.post("/_cluster/nodes/node3/drain"), 202)
    written += stage("Move one copy of everything", lambda _: has_layout(2)) + at_rest()
    for name, q in (("Split, Q from 2 to 4", 4), ("Merge, Q from 4 to 2", 2)):
        ok(db.post("_reshard", json={"q": q}), 202)
        written += stage(name, lambda _, q=q: has_layout(q))
        written += stage("Erasing the old copies", lambda seconds: seconds > TURN_SECONDS - 3) + at_rest()
    assert ok(db.get(""))["doc_count"] == documents + written


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--documents", type=int, default=1_000_000)
    parser.add_argument("--unthrottled", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as directory, Lab(Path(directory)) as lab:
        run(lab, options.documents, options.unthrottled)


if __name__ == "__main__":
    main()
