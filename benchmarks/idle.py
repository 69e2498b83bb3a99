"""What it costs a large cluster of workers to do nothing, in the simulation.

The simulation gives the frames, and the time of all the Python code, its own network included. It makes no
system calls and no HTTP requests to etcd. So for each frame, the time that a real idle node of eight workers
takes for one, with all else that it does, is added.
"""

import argparse
import asyncio
import gc
import tempfile
import time
from pathlib import Path

from benchmarks.compare import start_nodes
from benchmarks.workers import cpu_seconds
from couchring.config.core import HEARTBEAT_SECONDS
from tests.harness import Lab
from tests.simulation.cluster import Cluster
from tests.simulation.run import play

_REAL_WORKERS = 8


def real_seconds_for_a_frame(seconds: float) -> float:
    with tempfile.TemporaryDirectory() as directory, Lab(Path(directory)) as lab:
        (node,) = start_nodes(lab, 1, _REAL_WORKERS)
        before = sum(cpu_seconds(node))
        time.sleep(seconds)
        used = sum(cpu_seconds(node)) - before
    return used / (seconds / HEARTBEAT_SECONDS * _REAL_WORKERS * (_REAL_WORKERS - 1))


def simulated(hosts: int, workers: int, seconds: float) -> tuple[float, float]:
    """For one worker and one second: the frames that it sends, and its processor time."""
    figures = []

    async def idle(cluster: Cluster) -> None:
        await cluster.start(hosts, workers=[workers])
        await asyncio.sleep(5)
        await cluster.settle()
        gc.freeze()
        frames, used, worker_seconds = cluster.wires.writes, time.process_time(), hosts * workers * seconds
        await asyncio.sleep(seconds)
        figures.append((cluster.wires.writes - frames) / worker_seconds)
        figures.append((time.process_time() - used) / worker_seconds)

    if (verdict := play(0, idle, {})).findings:
        raise SystemExit(str(verdict))
    return figures[0], figures[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--hosts", type=int, default=10)
    parser.add_argument("--workers", type=int, default=16)
    parser.add_argument("--seconds", type=float, default=6)
    options = parser.parse_args()
    frame = real_seconds_for_a_frame(options.seconds)
    print(f"A real frame, sent and received: {1e6 * frame:.0f} µs", flush=True)
    gc.set_threshold(50_000, 20, 20)
    frames, used = simulated(options.hosts, options.workers, options.seconds)
    print(f"Each worker sends {frames:.0f} frames a second, and takes {used:.2%} of a core in the simulation")
    print(f"With real frames on top: {used + frames * frame:.2%}")


if __name__ == "__main__":
    main()
