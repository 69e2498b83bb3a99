"""Run the workloads on new local nodes, alone or by turns with a CouchDB on this machine.

make bench ARGS='--nodes 3 --vs http://adm:pass@127.0.0.1:15984,http://adm:pass@127.0.0.1:25984'
"""

import argparse
import json
import os
import sys
import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path
from statistics import geometric_mean

from benchmarks.load import Rate
from benchmarks.search import measure_search, print_search
from benchmarks.workloads import CONNECTIONS, STATIONS, Workloads
from couchring.config.views import WARM_SECONDS
from tests.harness import Lab, eventually
from tests.harness.node import Node

LONGEST_REST_SECONDS = 120


def rest(idle_share: float = 0.75) -> None:
    """Wait until the machine is quiet, so that one side's background work is not charged to the other.

    A node is idle for a while before it indexes the last writes, so the quiet must last longer than that.
    """
    quiet_seconds = 0.0
    for attempt in range(LONGEST_REST_SECONDS * 2):
        quiet_seconds = quiet_seconds + 0.5 if is_quiet(idle_share) else 0
        if quiet_seconds > WARM_SECONDS:
            return
        if attempt == 20:
            print(f"The machine is busy; waiting up to {LONGEST_REST_SECONDS} s for quiet.", file=sys.stderr)


def is_quiet(idle_share: float) -> bool:
    before = _idle_seconds()
    time.sleep(0.5)
    return before is None or _idle_seconds() - before > 0.5 * idle_share * os.cpu_count()


def _idle_seconds() -> float | None:
    """With the time that the host of a virtual machine took, which is no work of ours either."""
    stat = Path("/proc/stat")
    if not stat.exists():
        return None
    ticks = stat.read_text().split()
    return (int(ticks[4]) + int(ticks[8])) / os.sysconf("SC_CLK_TCK")


def cells(rate: Rate) -> str:
    return f"{rate.per_second:,.0f} | " + (f"{rate.p99_ms:.0f}" if rate.p99_ms else "")


def measure(sides: list[Workloads]) -> dict[str, float]:
    """Print a Markdown table, and return how many times faster the first side is."""
    print("| Workload | Per second | p99, ms |" + " CouchDB | p99, ms | Ratio |" * (len(sides) - 1))
    print("|---" + "|--:" * (3 * len(sides) - 1) + "|")
    ratios, ours = {}, {}
    for name in Workloads.NAMES:
        rates = []
        for side in sides:
            rest()
            rates.append(getattr(side, name)())
        ours[name] = rates[0].per_second
        if name == "mango_find":
            rest()
            ours |= measure_search(sides[0])
        row = [f"`{name}`", *map(cells, rates)]
        if len(rates) == 2:
            ratios[name] = rates[0].per_second / rates[1].per_second
            row.append(f"{ratios[name]:.1f}")
        print("|", " | ".join(row), "|", flush=True)
    if ratios:
        print(f"| Geometric mean | | | | | {geometric_mean(ratios.values()):.1f} |")
    print_search(ours, sides[0].documents)
    return ratios


def start_nodes(lab: Lab, count: int, workers: int) -> list[Node]:
    if count == 1:
        node = lab.server(start=False).use_workers(workers).start()
        eventually(lambda: node.status()["settled"], "a settled node")
        return [node]
    cluster = lab.cluster(count, start=False)
    for node in cluster:
        node.use_workers(workers)
    cluster.etcd.start()
    cluster.start()
    cluster.wait_settled()
    return cluster.nodes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--nodes", type=int, default=1)
    parser.add_argument("--workers", type=int, default=1, help="of each node")
    parser.add_argument("--vs", metavar="URL[,URL]", help="the nodes of a CouchDB, with an admin's password")
    parser.add_argument("--q", type=int, help="default: 2 on one node, 8 on more, and at least the workers")
    parser.add_argument("--connections", type=int, default=CONNECTIONS)
    parser.add_argument("--documents", type=int, default=100_000)
    parser.add_argument("--seconds", type=float, default=5)
    parser.add_argument(
        "--ratios", type=Path, metavar="FILE", help="write them as JSON, for benchmarks.chart"
    )
    options = parser.parse_args()
    if options.documents % STATIONS or options.documents < 30 * STATIONS:
        parser.error(f"--documents must be a multiple of {STATIONS}, and {30 * STATIONS} or more")
    q = options.q or max(2 if options.nodes == 1 else 8, options.workers)
    with ExitStack() as stack:
        lab = stack.enter_context(Lab(Path(stack.enter_context(tempfile.TemporaryDirectory()))))
        nodes = start_nodes(lab, options.nodes, options.workers)
        targets = [[node.admin_url for node in nodes], *([options.vs.split(",")] if options.vs else [])]
        sides = [
            stack.enter_context(closing(Workloads(urls, q, options.documents, options.seconds)))
            for urls in targets
        ]
        for side in sides:
            side.connections = options.connections
        ratios = measure(sides)
    if options.ratios:
        options.ratios.write_text(json.dumps(ratios))


if __name__ == "__main__":
    main()
