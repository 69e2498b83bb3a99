"""What it costs a large cluster of workers to do nothing, in the simulation.

The simulation gives the frames, and the time of all the Python code, its own network included. It makes no
system calls and no HTTP requests to etcd. So two real costs are added: that of a frame over loopback TCP, and
all the time that a real idle member takes beside a real etcd.
"""

import argparse
import asyncio
import gc
import tempfile
import time
from pathlib import Path

import uvloop

from benchmarks.workers import cpu_seconds
from tests.harness import Lab
from tests.simulation.cluster import Cluster
from tests.simulation.run import play

_FRAME_GAP_SECONDS = 0.01


def real_frame(seconds: float) -> float:
    """The processor time to wake up, send a heartbeat, and receive it."""

    async def measure() -> float:
        loop = asyncio.get_running_loop()
        async with await loop.create_server(asyncio.Protocol, "127.0.0.1", 0) as server:
            transport, _ = await loop.create_connection(asyncio.Protocol, *server.sockets[0].getsockname())
            frames, before = round(seconds / _FRAME_GAP_SECONDS), time.process_time()
            for _ in range(frames):
                transport.write(bytes(20))
                await asyncio.sleep(_FRAME_GAP_SECONDS)
            used = time.process_time() - before
            transport.close()
        return used / frames

    return uvloop.run(measure())


def real_member(seconds: float) -> float:
    """Its share of a core, with no peers."""
    with tempfile.TemporaryDirectory() as directory, Lab(Path(directory)) as lab:
        (node,) = lab.cluster(1)
        before = sum(cpu_seconds(node))
        time.sleep(seconds)
        return (sum(cpu_seconds(node)) - before) / seconds


def simulated(hosts: int, workers: int, seconds: float) -> tuple[float, float]:
    """For one worker and one second: the frames that it sends, and its processor time."""
    figures = []

    async def idle(cluster: Cluster) -> None:
        began = time.process_time()
        await cluster.start(hosts, workers=[workers])
        print(f"{hosts * workers} workers took {time.process_time() - began:.0f} s to start", flush=True)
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
    frame, member = real_frame(2), real_member(options.seconds)
    print(
        f"A real frame takes {1e6 * frame:.0f} µs, and a real idle member {member:.2%} of a core", flush=True
    )
    gc.set_threshold(50_000, 20, 20)
    frames, used = simulated(options.hosts, options.workers, options.seconds)
    print(f"Each worker sends {frames:.0f} frames a second, and takes {used:.2%} of a core in the simulation")
    print(f"With the real costs on top: {used + frames * frame + member:.2%}")


if __name__ == "__main__":
    main()
