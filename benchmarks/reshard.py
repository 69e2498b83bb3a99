"""Time a move, a split and a merge on a local cluster, and what they do to foreground requests.

python -m benchmarks.reshard [--documents 1000000] [--unthrottled | --rate 1000] [--stages move split merge]
"""

import argparse
import os
import random
import tempfile
import time
from collections.abc import Callable
from itertools import count
from pathlib import Path

from benchmarks.compare import is_quiet, rest
from benchmarks.foreground import KINDS, Foreground, Sample, doc_id
from tests.harness import Database, Lab, Node, ok

STAGES = ("move", "split", "merge")
BATCH = 2000
TURNS_BETWEEN_PAUSES = 6
LONGEST_SECONDS = 7200
IDLE_SHARE = 0.9
"""Of the machine, once nodes have nothing left to erase or compact."""


def load(db: Database, documents: int) -> None:
    chance = random.Random(1)
    for start in range(0, documents, BATCH):
        numbers = range(start, min(start + BATCH, documents))
        db.save_all({"_id": doc_id(n), "n": n, "text": chance.randbytes(180).hex()} for n in numbers)


def print_row(name: str, sample: Sample, usual: Sample | None = None) -> None:
    cells = [f"{p99:.1f}" for p99 in sample.p99s()]
    if usual:
        ratios = (p99 / base for p99, base in zip(sample.p99s(), usual.p99s(), strict=True))
        cells = [f"{cell} ({ratio:.2f}x)" for cell, ratio in zip(cells, ratios, strict=True)]
    steal = sample.stolen / sample.seconds / os.cpu_count()
    figures = f"{sample.seconds:.0f} | {' | '.join(cells)} | {sample.megabytes} | {steal:.0%}"
    print(f"| {name} | {figures} |", flush=True)


def turn_at_rest(foreground: Foreground, sample: Sample) -> None:
    # Reads set off compactions that earlier writes have left due. Those are no part of the usual.
    foreground.read_in_crowd()
    rest(IDLE_SHARE)
    foreground.turn(sample)


def is_copying(node: Node) -> bool:
    """Only this step goes on from where it was paused."""
    jobs = ok(node.http.get("/_cluster/jobs"))["jobs"]
    return {job["step"] for job in jobs if job["state"] == "running"} == {"copy"}


def measure(name: str, node: Node, foreground: Foreground, done: Callable[[], bool]) -> None:
    """A machine's speed drifts, so the usual p99 is taken all along the job, in pauses, and right after."""
    working, erasing, usual = Sample(), Sample(), Sample()
    for turn in count(1):
        began, before = time.monotonic(), working.seconds
        foreground.turn(working)
        time.sleep(0.5)
        finished = done()
        working.seconds = before + time.monotonic() - began
        assert working.seconds < LONGEST_SECONDS, f"{name} does not end"
        if finished:
            break
        if turn % TURNS_BETWEEN_PAUSES == 0 and is_copying(node):
            ok(node.http.post("/_cluster/jobs/pause"))
            turn_at_rest(foreground, usual)
            ok(node.http.post("/_cluster/jobs/resume"))
    while not is_quiet(IDLE_SHARE) and erasing.seconds < LONGEST_SECONDS / 10:
        foreground.turn(erasing)
    turn_at_rest(foreground, usual)
    print_row(name, working, usual)
    if erasing.seconds:
        print_row("Then erasing the old copies", erasing, usual)
    print_row("Usual", usual)


def run(lab: Lab, documents: int, throttle: dict[str, int], stages: list[str]) -> None:
    cluster = lab.cluster(3, {"rebalance": {"auto": False, **throttle}})
    first_q = 4 if "merge" in stages and "split" not in stages else 2
    db = cluster.create_db(q=first_q, n=3)
    load(db, documents)
    third = cluster.add_node() if "move" in stages else cluster[2]
    cluster.wait_settled(LONGEST_SECONDS)
    foreground = Foreground(db, [cluster[0], cluster[1], third], documents)

    def has_layout(q: int) -> bool:
        shards = ok(db.get("_shards"))["shards"]
        there = len(shards) == q and all(third.name in nodes for nodes in shards.values())
        return there and cluster[0].status()["settled"]

    print(f"| Stage | Seconds | {' | '.join(KINDS)} | Memory, MB | Steal |\n|---{'|--:' * 7}|")
    before = Sample()
    for _ in range(2):
        turn_at_rest(foreground, before)
    print_row("Before any job", before)
    if "move" in stages:
        ok(cluster[0].http.post("/_cluster/nodes/node3/drain"), 202)
        measure("Move one copy of everything", cluster[0], foreground, lambda: has_layout(first_q))
    for stage, name, q in (("split", "Split, Q from 2 to 4", 4), ("merge", "Merge, Q from 4 to 2", 2)):
        if stage in stages:
            ok(db.post("_reshard", json={"q": q}), 202)
            measure(name, cluster[0], foreground, lambda q=q: has_layout(q))
    assert ok(db.get(""))["doc_count"] == documents + foreground.created


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--documents", type=int, default=1_000_000)
    pace = parser.add_mutually_exclusive_group()
    pace.add_argument("--unthrottled", action="store_true")
    pace.add_argument("--rate", type=int, help="documents a second, in place of the default throttle")
    parser.add_argument("--stages", nargs="+", choices=STAGES, default=STAGES)
    options = parser.parse_args()
    throttle = {} if options.rate is None else {"max_documents_per_second": options.rate}
    if options.unthrottled:
        throttle = {"max_bytes_per_second": 0, "max_documents_per_second": 0}
    with tempfile.TemporaryDirectory() as directory, Lab(Path(directory)) as lab:
        run(lab, options.documents, throttle, options.stages)


if __name__ == "__main__":
    main()
