"""What workers cost: a node's processor time for each request, and how evenly its workers share that.

python -m benchmarks.workers --workers 1,2,4,8
"""

import argparse
import tempfile
from contextlib import ExitStack, closing
from pathlib import Path
from statistics import fmean, median

from benchmarks.compare import start_nodes
from benchmarks.workloads import Workloads
from tests.harness import Lab, ok
from tests.harness.node import Node

NAMES = ("doc_read", "doc_write", "mango_find")


def cpu_seconds(node: Node) -> list[float]:
    """Of each worker, with its threads. The supervisor sees only connections, and JavaScript is not used."""
    return [each["cpu_seconds"] for each in ok(node.http.get("/_node/_local/_system"))["workers"]]


def cost(node: Node, workloads: Workloads, name: str) -> tuple[float, float]:
    """Microseconds for a request, and the busiest worker's time over the mean."""
    before = cpu_seconds(node)
    requests = len(getattr(workloads, name)().latencies)
    used = [after - earlier for earlier, after in zip(before, cpu_seconds(node), strict=True)]
    return 1e6 * sum(used) / requests, max(used) / fmean(used)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--workers", default="1,2,4,8", metavar="N,...", help="the first is the measure of the rest"
    )
    parser.add_argument("--connections", type=int, help="for each worker; default: 48 for the whole node")
    parser.add_argument("--documents", type=int, default=50_000)
    parser.add_argument("--seconds", type=float, default=3)
    parser.add_argument("--rounds", type=int, default=5, help="the nodes take turns, and the median counts")
    options = parser.parse_args()
    with ExitStack() as stack:
        lab = stack.enter_context(Lab(Path(stack.enter_context(tempfile.TemporaryDirectory()))))
        sides = {}
        for count in map(int, options.workers.split(",")):
            (node,) = start_nodes(lab, 1, count)
            workloads = Workloads([node.admin_url], max(2, count), options.documents, options.seconds)
            sides[count] = node, stack.enter_context(closing(workloads))
            if options.connections:
                workloads.connections = count * options.connections
            workloads.bulk_write()
            workloads.mango_build()
        print("| Workload | Workers | µs a request | Times the first | Busiest over the mean |")
        print("|---|--:|--:|--:|--:|")
        for name in sorted(NAMES, key=Workloads.NAMES.index):
            rounds = [[cost(*side, name) for side in sides.values()] for _ in range(options.rounds)]
            for at, count in enumerate(sides):
                micros = median(each[at][0] for each in rounds)
                times = median(each[at][0] / each[0][0] for each in rounds)
                skew = median(each[at][1] for each in rounds)
                print(f"| `{name}` | {count} | {micros:.0f} | {times:.2f} | {skew:.2f} |", flush=True)


if __name__ == "__main__":
    main()
