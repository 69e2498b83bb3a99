"""What the worst requests of one user do to a writer to another database, on three local nodes.

python -m benchmarks.abuse [CASE...]

Each case gets a new cluster. To add one, write a function in a file beside this one, marked with `@case`.
"""

import argparse
import resource
import threading
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial

import httpx

from benchmarks.abuse import crowds, disks, requests  # noqa: F401
from benchmarks.abuse.scene import CASES, WRITER, Case, Scene
from benchmarks.foreground import beside, peak_megabytes
from benchmarks.reshard import new_lab
from tests.harness import Cluster

LONGEST_WAIT_MS = 250
MOST_MEGABYTES = 1024
AFTERMATH_SECONDS = 3
"""The writer goes on for so long after a case, which may have left work behind."""


@dataclass
class Harm:
    longest_wait_ms: float = 0
    failed_writes: int = 0
    peers_dropped: int = 0
    megabytes: int = 0

    @property
    def is_tolerable(self) -> bool:
        within = self.longest_wait_ms <= LONGEST_WAIT_MS and self.megabytes <= MOST_MEGABYTES
        return within and not self.failed_writes and not self.peers_dropped


def keep_writing(client: httpx.Client, harm: Harm, over: threading.Event) -> None:
    while not over.wait(0.01):
        began, status = time.perf_counter(), 0
        with suppress(httpx.TransportError):
            status = client.post("", json={}).status_code
        harm.longest_wait_ms = max(harm.longest_wait_ms, (time.perf_counter() - began) * 1000)
        harm.failed_writes += status != 201


def drops(cluster: Cluster) -> int:
    return sum(line.endswith(" is down") for node in cluster for line in node.log().splitlines())


def measure(prepare: Case) -> Harm:
    with new_lab() as lab, ExitStack() as sockets:
        cluster, harm = lab.cluster(3), Harm()
        abuse = prepare(Scene(cluster, sockets))
        writer = cluster[0].db("other", WRITER)
        writer.save({})
        cluster.wait_settled()
        before = drops(cluster)
        with (
            beside(partial(peak_megabytes, list(cluster))) as memory,
            beside(partial(keep_writing, writer, harm)) as writing,
        ):
            abuse()
            time.sleep(AFTERMATH_SECONDS)
        writing.result()
        harm.megabytes, harm.peers_dropped = memory.result(), drops(cluster) - before
        return harm


def main() -> None:
    listing = "\n".join(f"  {name}: {prepare.__doc__}" for name, prepare in CASES.items())
    parser = argparse.ArgumentParser(
        description=__doc__, epilog=f"cases:\n{listing}", formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", metavar="CASE", help="by default, all")
    names = parser.parse_args().cases or list(CASES)
    if unknown := [name for name in names if name not in CASES]:
        parser.error(f"no such case: {', '.join(unknown)}")
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 10_000), most_files))
    print("| Case | Longest wait | Failed writes | Peers dropped | Peak memory |\n|---|---|---|---|---|")
    harmful = []
    for name in names:
        harm = measure(CASES[name])
        cells = (
            f"{harm.longest_wait_ms:.0f} ms",
            harm.failed_writes,
            harm.peers_dropped,
            f"{harm.megabytes} MB",
        )
        print(f"| {name} |", " | ".join(map(str, cells)), "|", flush=True)
        harmful += [] if harm.is_tolerable else [name]
    if harmful:
        raise SystemExit(f"Over the limits: {', '.join(harmful)}")


if __name__ == "__main__":
    main()
