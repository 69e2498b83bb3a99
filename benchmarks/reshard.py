"""Time a split, a merge, a refill and a join on three local nodes, idle and under load.

python -m benchmarks.reshard [--documents 200000] [--stages split merge refill join single] [--only idle]
                             [--vs http://adm:pass@127.0.0.1:15984]

T is the time that `_bulk_docs` takes to load the documents into the same cluster. `single` is a split from
Q=2 to 4 on one node, and on the CouchDB that `--vs` names.
"""

import argparse
import json
import socket
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import msgspec

from benchmarks.compare import rest
from benchmarks.foreground import Foreground, beside, peak_megabytes
from benchmarks.load import Rate, head_for
from benchmarks.workloads import Workloads, doc_id
from couchring.config.rebalance import DELAY
from tests.harness import Cluster, Lab, Node, eventually

CLUSTER_STAGES = {
    "split": "Split, Q from 4 to 8",
    "merge": "Merge, Q from 8 to 4",
    "refill": "A wiped node refills",
    "join": "A fourth node joins",
}
"""In the order in which they run."""
STAGES = (*CLUSTER_STAGES, "single")
USUAL_SECONDS = 5
LONGEST_SECONDS = 7200
PAGE_ROWS = 50_000


@dataclass(frozen=True)
class Outcome:
    seconds: float
    megabytes: int
    usual: Rate | None = None
    meanwhile: Rate | None = None


@contextmanager
def new_lab() -> Iterator[Lab]:
    with tempfile.TemporaryDirectory() as directory, Lab(Path(directory)) as lab:
        yield lab


def load(data: Workloads) -> float:
    return data.documents / data.bulk_write().per_second


def seconds_until(done: Callable[[], object], began: float) -> float:
    eventually(done, "the job to end", LONGEST_SECONDS)
    return time.monotonic() - began


def shards(data: Workloads) -> dict[str, list[str]]:
    return json.loads(data.call("GET", f"{data.db}/_shards"))["shards"]


def revisions(data: Workloads) -> dict[str, str]:
    found: dict[str, str] = {}
    last = ""
    while True:
        page = data.call("GET", f'{data.db}/_all_docs?limit={PAGE_ROWS}&startkey="{last}"')
        rows = msgspec.json.decode(page)["rows"]
        found.update((row["id"], row["value"]["rev"]) for row in rows)
        if len(rows) < PAGE_ROWS:
            return found
        last = rows[-1]["id"]


def check(data: Workloads, expected: dict[str, str]) -> None:
    if wrong := revisions(data).items() ^ expected.items():
        raise SystemExit(f"{len(wrong)} revisions are missing or unexpected, such as {min(wrong)}.")


def loaded_revisions(data: Workloads) -> dict[str, str]:
    found = revisions(data)
    if found.keys() != set(map(doc_id, range(data.documents))):
        raise SystemExit(f"{len(found)} documents are listed, not the {data.documents} that were loaded.")
    return found


def start_until_listening(node: Node) -> None:
    """Starting Python is no part of a job, and `/_up` may wait for the job itself."""

    def listens() -> bool:
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", node.port)) == 0

    node.start(wait=False)
    eventually(listens, f"{node.name} to listen")


class Stages:
    """Each of `CLUSTER_STAGES` starts its job, and returns a test of whether the layout is the new one."""

    def __init__(self, cluster: Cluster, data: Workloads, foreground: Foreground | None) -> None:
        self._cluster, self._data, self._foreground = cluster, data, foreground

    def split(self) -> Callable[[], bool]:
        return self._reshard(8)

    def merge(self) -> Callable[[], bool]:
        return self._reshard(4)

    def refill(self) -> Callable[[], bool]:
        node = self._cluster[2]
        node.wipe()
        start_until_listening(node)
        return lambda: node.is_up() and node.status()["settled"]

    def join(self) -> Callable[[], bool]:
        node = self._cluster.add_node(start=False)
        start_until_listening(node)
        time.sleep(DELAY.default)
        return lambda: any(node.name in holders for holders in shards(self._data).values())

    def measure(self, stage: str) -> Outcome:
        cluster, foreground = self._cluster, self._foreground
        # The clients keep to the nodes that are there throughout.
        urls = [node.admin_url for node in cluster.nodes[: 2 if stage == "refill" else 3]]
        rest()
        usual = foreground and foreground.run_for(urls, USUAL_SECONDS)
        is_in_place = getattr(self, stage)()
        began = time.monotonic()

        def is_done() -> bool:
            # The first answer may be from before the job.
            return cluster[0].status()["settled"] and is_in_place() and cluster[0].status()["settled"]

        with ExitStack() as stack:
            peak = stack.enter_context(beside(partial(peak_megabytes, cluster.nodes)))
            meanwhile = foreground and stack.enter_context(beside(partial(foreground.run_until, urls)))
            seconds = seconds_until(is_done, began)
        return Outcome(seconds, peak.result(), usual, meanwhile and meanwhile.result())

    def _reshard(self, q: int) -> Callable[[], bool]:
        self._data.call("POST", f"{self._data.db}/_reshard", {"q": q})
        return lambda: len(shards(self._data)) == q


def on_a_cluster(documents: int, stages: list[str], busy: bool) -> Iterator[tuple[str, float, Outcome]]:
    """Each stage with T and its outcome. After each, every document must be there."""
    with new_lab() as lab:
        cluster = lab.cluster(3)
        q = 8 if "merge" in stages and "split" not in stages else 4
        with closing(Workloads([node.admin_url for node in cluster], q, documents, 0)) as data:
            rest()
            loading = load(data)
            cluster.wait_settled(LONGEST_SECONDS)
            loaded = loaded_revisions(data)
            foreground = Foreground(data) if busy else None
            for stage in stages:
                outcome = Stages(cluster, data, foreground).measure(stage)
                check(data, loaded | (foreground.written if foreground else {}))
                yield stage, loading, outcome


def print_idle(documents: int, stages: list[str]) -> dict[str, float]:
    print("| Idle, until settled | Seconds | T, seconds | Times T | Memory, MB |\n|---|--:|--:|--:|--:|")
    seconds = {}
    for stage, loading, outcome in on_a_cluster(documents, stages, busy=False):
        seconds[stage] = outcome.seconds
        figures = f"{outcome.seconds:.1f} | {loading:.1f} | {outcome.seconds / loading:.2f}"
        print(f"| {CLUSTER_STAGES[stage]} | {figures} | {outcome.megabytes} |", flush=True)
    print()
    return seconds


def print_busy(documents: int, stages: list[str], idle: dict[str, float]) -> None:
    print(
        "| Under load | Seconds | Times idle | Requests a second | Rate kept | p99, ms | Times usual "
        f"| Memory, MB |\n|---{'|--:' * 7}|"
    )
    for stage, _, outcome in on_a_cluster(documents, stages, busy=True):
        usual, meanwhile = outcome.usual, outcome.meanwhile
        cells = (
            CLUSTER_STAGES[stage],
            f"{outcome.seconds:.1f}",
            f"{outcome.seconds / idle[stage]:.1f}" if idle else "",
            f"{meanwhile.per_second:,.0f}",
            f"{meanwhile.per_second / usual.per_second:.0%}",
            f"{meanwhile.p99_ms:.0f}",
            f"{meanwhile.p99_ms / usual.p99_ms:.1f}",
            str(outcome.megabytes),
        )
        print("|", " | ".join(cells), "|", flush=True)
    print()


def split_one_node(url: str, documents: int) -> float:
    """Through CouchDB's `/_reshard`, which both servers have."""
    with closing(Workloads([url], 2, documents, 0)) as data:
        load(data)
        loaded = loaded_revisions(data)
        rest()
        began = time.monotonic()
        made = json.loads(data.call("POST", "/_reshard/jobs", {"type": "split", "db": data.db[1:]}))
        paths = [f"/_reshard/jobs/{job['id']}" for job in made]

        def is_completed(path: str) -> bool:
            job = json.loads(data.call("GET", path))
            if job["job_state"] == "failed":
                raise SystemExit(f"The split has failed: {job['state_info']}")
            return job["job_state"] == "completed"

        seconds = seconds_until(lambda: all(map(is_completed, paths)) and len(shards(data)) == 4, began)
        check(data, loaded)
        for path in paths:
            data.call("DELETE", path)
    return seconds


def print_single(documents: int, couchdb: str | None) -> None:
    print("| One node splits Q from 2 to 4 | Seconds | Times couchring's |\n|---|--:|--:|")
    with new_lab() as lab:
        ours = split_one_node(lab.server().admin_url, documents)
    print(f"| couchring | {ours:.1f} | |", flush=True)
    if couchdb:
        theirs = split_one_node(couchdb, documents)
        print(f"| CouchDB | {theirs:.1f} | {theirs / ours:.1f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--documents", type=int, default=200_000)
    parser.add_argument("--stages", nargs="+", choices=STAGES, default=STAGES)
    parser.add_argument("--only", choices=("idle", "busy"), help="default: both, each on a new cluster")
    parser.add_argument("--vs", metavar="URL", help="a CouchDB of one node, with an admin's password")
    options = parser.parse_args()
    if options.documents < 1:
        parser.error("--documents must be 1 or more")
    if options.vs:
        head_for(options.vs)
    if stages := [stage for stage in CLUSTER_STAGES if stage in options.stages]:
        idle = {} if options.only == "busy" else print_idle(options.documents, stages)
        if options.only != "idle":
            print_busy(options.documents, stages, idle)
    if "single" in options.stages:
        print_single(options.documents, options.vs)


if __name__ == "__main__":
    main()
