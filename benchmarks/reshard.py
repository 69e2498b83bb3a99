"""Time a move, a split and a merge on a local cluster, and what they do to foreground requests.

python -m benchmarks.reshard [--documents 1000000] [--unthrottled]
"""

import argparse
import random
import re
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path

from tests.harness import Cluster, Database, Lab, ok
from tests.harness.endpoint import ADMIN

BATCH = 2000
PAUSE_SECONDS = 0.01
"""Between a write and the next read, on average. It is random, so that no job can keep time with it."""
LONGEST_SECONDS = 3600


def doc_id(number: int) -> str:
    return f"doc{number:08}"


def load(db: Database, documents: int) -> None:
    chance = random.Random(1)
    for start in range(0, documents, BATCH):
        numbers = range(start, min(start + BATCH, documents))
        db.save_all({"_id": doc_id(n), "n": n, "text": chance.randbytes(180).hex()} for n in numbers)


class Foreground(threading.Thread):
    """Reads and writes single documents by turns, and checks the answers."""

    def __init__(self, db: Database, documents: int) -> None:
        super().__init__()
        self.reads: list[float] = []
        self.writes: list[float] = []
        self.done = threading.Event()
        self.failure: Exception | None = None
        self._db, self._documents = db, documents

    def run(self) -> None:
        chance = random.Random(2)
        try:
            with Database(self._db.endpoint, self._db.name, ADMIN) as db:
                while not self.done.wait(chance.expovariate(1 / PAUSE_SECONDS)):
                    number, began = chance.randrange(self._documents), time.perf_counter()
                    assert ok(db.get(doc_id(number)))["n"] == number
                    read = time.perf_counter()
                    db.save({"foreground": True})
                    self.reads.append(read - began)
                    self.writes.append(time.perf_counter() - read)
        except Exception as error:
            self.failure = error


def p99(seconds: list[float]) -> float:
    return 1000 * sorted(seconds)[len(seconds) * 99 // 100]


def anonymous_megabytes(cluster: Cluster) -> int:
    """The most of any node. Mapped LevelDB files are page cache, and left out."""
    statuses = (Path(f"/proc/{node.process.pid}/status").read_text() for node in cluster)
    return max(int(re.findall(r"RssAnon:\s+(\d+)", status)[0]) for status in statuses) >> 10


def measure(name: str, cluster: Cluster, db: Database, documents: int, done: Callable[[], bool]) -> int:
    """Print one row of the table, and return the number of documents written meanwhile."""
    foreground, began, memory = Foreground(db, documents), time.monotonic(), 0
    foreground.start()
    try:
        while not (foreground.failure or (foreground.writes and done())):
            assert time.monotonic() < began + LONGEST_SECONDS, f"{name} does not end"
            memory = max(memory, anonymous_megabytes(cluster))
            time.sleep(0.5)
    finally:
        foreground.done.set()
        foreground.join()
    if foreground.failure:
        raise foreground.failure
    seconds, reads, writes = time.monotonic() - began, p99(foreground.reads), p99(foreground.writes)
    print(f"| {name} | {seconds:.1f} | {reads:.1f} | {writes:.1f} | {memory} |", flush=True)
    return len(foreground.writes)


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

    print("| Stage | Seconds | Read p99, ms | Write p99, ms | Memory, MB |\n|---|---|---|---|---|")
    rested = time.monotonic() + min(20, 12 + documents / 20_000)
    written = measure("At rest", cluster, db, documents, lambda: time.monotonic() > rested)
    ok(cluster[0].http.post("/_cluster/nodes/node3/drain"), 202)
    written += measure("Move one copy of everything", cluster, db, documents, lambda: has_layout(2))
    for name, q in (("Split, Q from 2 to 4", 4), ("Merge, Q from 4 to 2", 2)):
        ok(db.post("_reshard", json={"q": q}), 202)
        written += measure(name, cluster, db, documents, lambda q=q: has_layout(q))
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
