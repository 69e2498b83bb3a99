"""Messages and bytes between nodes for each request, as a simulated cluster grows.

Run it from the repository's root: `python -m benchmarks.growth 3 10 30 100`. The nodes are real and the
network is not, so the counts are exact and do not depend on the machine. A message is a call or a reply.
"""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable

import click
from msgspec import msgpack

from couchring.config.core import SYNC_SECONDS
from tests.simulation.cluster import Cluster
from tests.simulation.run import play

REQUESTS = 100
BODY = {"text": "x" * 400}
_BATCH = 10


class Meter:
    """Heartbeats are frames with no messages, and are counted apart."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()

    def __call__(self, data: bytes) -> None:
        if int.from_bytes(data[:4]) != len(data) - 4:
            return  # A handshake.
        messages = len(msgpack.decode(data[4:])[2])
        self.counts["messages" if messages else "heartbeats"] += messages or 1
        self.counts["bytes" if messages else "heartbeat bytes"] += len(data)


async def measure(cluster: Cluster, work: Callable[[], Awaitable[object]]) -> Counter[str]:
    cluster.wires.tap = meter = Meter()
    await work()
    cluster.wires.tap = None
    return meter.counts


async def row(cluster: Cluster, nodes: int, q: int) -> list[str]:
    await cluster.start(nodes)
    await cluster.settle()
    await cluster.demand("PUT", f"/db?q={q}")
    for machine in cluster.serving():
        # A node's first write reads the design documents.
        await cluster.demand("PUT", f"/db/first-{machine.name}", BODY, machine)
    await cluster.settle()

    async def many(method: str, path: str, body: object = None) -> None:
        for start in range(0, REQUESTS, _BATCH):
            paths = (path.format(number) for number in range(start, start + _BATCH))
            await asyncio.gather(*(cluster.demand(method, each, body) for each in paths))

    async def writes() -> None:
        await many("PUT", "/db/doc-{}", BODY)
        await asyncio.sleep(3 * SYNC_SECONDS)  # The checkpoints that follow them count too.

    cells = [str(nodes)]
    for work in (
        writes,
        lambda: many("GET", "/db/doc-{}"),
        lambda: many("GET", "/db/_all_docs?limit=20"),
        lambda: many("PUT", "/made-{}?q=1"),
    ):
        counts = await measure(cluster, work)
        cells.append(f"{counts['messages'] / REQUESTS:.1f} / {counts['bytes'] / REQUESTS:,.0f}")
    idle = await measure(cluster, lambda: asyncio.sleep(1))
    cells.append(f"{idle['heartbeats'] / nodes:.0f} / {idle['heartbeat bytes'] / nodes:,.0f}")
    return cells


@click.command()
@click.argument("sizes", nargs=-1, type=click.IntRange(1))
@click.option("--q", default=8, help="Shards in the database.")
def main(sizes: tuple[int, ...], q: int) -> None:
    """Print messages / bytes for clusters of these sizes."""
    click.echo("| Nodes | Write | Read | 20 rows of `_all_docs` | New database | Idle, a node a second |")
    click.echo("|---" * 6 + "|")
    for nodes in sizes or (3, 10, 30, 100):

        async def story(cluster: Cluster, nodes: int = nodes) -> None:
            click.echo(f"| {' | '.join(await row(cluster, nodes, q))} |")

        verdict = play(0, story, {"rebalance": {"auto": "false"}})
        if verdict.findings:
            raise click.ClickException(str(verdict))


if __name__ == "__main__":
    main()
