"""Plays rounds against one cluster until the time is up, or a promise is broken."""

import asyncio
import secrets
import shutil
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from random import Random

import click
import httpx

from tests.chaos.cluster import HANG_SECONDS, Cluster
from tests.chaos.faults import NAMES as FAULTS
from tests.chaos.hosts import NODES, Hosts
from tests.chaos.network import isolate
from tests.chaos.round import MIN_NODES, Round


@click.command()
@click.option("--minutes", default=30.0, help="No round starts after so long.")
@click.option("--storm", default=45.0, metavar="SECONDS", help="How long the faults of a round go on.")
@click.option("--seed", type=int, help="Fixes the choice of faults and requests.  [default: any]")
@click.option("--fault", "kinds", multiple=True, type=click.Choice(FAULTS), help="Only these kinds.")
@click.option("--keep", is_flag=True, help="Keep the logs and transcripts of a clean run too.")
def main(minutes: float, storm: float, seed: int | None, kinds: tuple[str, ...], keep: bool) -> None:
    """Run real nodes, etcd and HAProxy under real faults, and check every promise."""
    isolate()
    seed = secrets.randbelow(10**6) if seed is None else seed
    directory = Path(tempfile.mkdtemp(prefix="couchring-chaos-"))
    click.echo(f"seed {seed}; logs and transcripts go to {directory}")
    clean = asyncio.run(_play(Hosts(directory), seed, minutes * 60, storm, kinds or FAULTS))
    if clean and not keep:
        shutil.rmtree(directory, ignore_errors=True)
    sys.exit(not clean)


async def _play(hosts: Hosts, seed: int, seconds: float, storm: float, kinds: tuple[str, ...]) -> bool:
    first = [hosts.etcd, *(hosts.nodes[name] for name in NODES[:MIN_NODES]), hosts.haproxy]
    await asyncio.gather(*(asyncio.to_thread(program.start) for program in first))
    began, number, totals = time.monotonic(), 0, Counter()
    # With a connection for each request, HAProxy can always say which node failed one.
    options = {"timeout": HANG_SECONDS, "trust_env": False, "headers": {"connection": "close"}}
    async with httpx.AsyncClient(base_url=hosts.url, **options) as http:
        while True:
            number += 1
            cluster = Cluster(hosts, http, Random(f"clients {seed} {number}"))
            played = Round(cluster, f"{seed} {number}", storm, kinds)
            await played.play()
            (hosts.directory / f"round-{number}.txt").write_text("\n".join(cluster.history.transcript()))
            totals.update(played.counts)
            elapsed = time.monotonic() - began
            click.echo(f"round {number}, {elapsed:.0f} s: {_show(played.counts)}")
            for checker, found in played.findings.items():
                click.echo("\n".join(f"  {checker}: {each}" for each in found[:5]))
            if played.findings or elapsed >= seconds:
                click.echo(f"{elapsed / 60:.1f} minutes: {_show(totals)}")
                click.echo(
                    f"rounds: {number - bool(played.findings)} passed, {int(bool(played.findings))} failed"
                )
                return not played.findings
            await played.tidy()


def _show(counts: Counter[str]) -> str:
    return ", ".join(f"{count} {name}" for name, count in counts.items())


main()
