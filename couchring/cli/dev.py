"""`couchring dev`: a whole cluster on this machine, behind a balancer."""

import asyncio
import shlex
import signal
import socket
from pathlib import Path

import click
import uvloop

from couchring.dev.balancer import Balancer, Health
from couchring.dev.cluster import HIGHEST_PORT, ClusterLayout, LocalCluster, sole_use
from couchring.dev.identity import LocalIdentity
from couchring.errors import StartupError
from couchring.runtime.tasks import within

POLL_SECONDS = 0.1
START_SECONDS = 120.0
"""How long the nodes have to come up."""

_PORT = click.IntRange(1, HIGHEST_PORT)


@click.command(epilog="Example: couchring dev --nodes 3", context_settings={"show_default": True})
@click.option("--nodes", type=click.IntRange(1, 32), default=3, help="How many nodes to run.")
@click.option(
    "--data",
    type=click.Path(file_okay=False, path_type=Path),
    default="data",
    help="Where data, logs and process ids go.",
)
@click.option("--port", type=_PORT, default=5984, help="The balancer's port.")
@click.option("--port-step", type=_PORT, default=10000, help="Node K listens on PORT + K x this.")
@click.option(
    "--internal-port", type=_PORT, default=15990, help="The first of 6 + NODES ports for etcd and for peers."
)
@click.option(
    "--config",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="An INI file for every node.",
)
def dev(nodes: int, data: Path, port: int, port_step: int, internal_port: int, config: Path | None) -> None:
    """Run a cluster on this machine: nodes, three etcd members and a round-robin balancer.

    The admin is COUCHDB_USER with COUCHDB_PASSWORD. Without them, the first start makes a password and
    prints it.
    """
    layout = ClusterLayout(data, nodes, port, port_step, internal_port)
    try:
        with layout.claim_ports() as listener, sole_use(data):
            uvloop.run(_run(layout, config, listener))
    except StartupError as error:
        raise click.ClickException(error.reason) from None
    except OSError as error:
        raise click.ClickException(str(error)) from None


async def _run(layout: ClusterLayout, config: Path | None, listener: socket.socket) -> None:
    loop = asyncio.get_running_loop()
    stopping = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        loop.add_signal_handler(number, stopping.set)
    identity = LocalIdentity(layout.data, layout.internal_port)
    cluster = LocalCluster(layout, config, identity.node_environment())
    balancer = Balancer(list(layout.node_ports.values()))
    try:
        click.echo(f"Starting {layout.nodes} node{'s' * (layout.nodes > 1)} and etcd in {layout.data}/ ...")
        cluster.start_stopped()
        loop.add_signal_handler(signal.SIGUSR1, _start_again, cluster)
        if await _come_up(cluster, balancer, stopping):
            # Not sooner: a database made before all have joined would get too few copies.
            await balancer.serve(listener)
            click.echo(_banner(layout, identity))
            identity.save()
        while not await within(POLL_SECONDS, stopping):
            _report_exits(cluster)
        click.echo("Stopping ...")
    finally:
        await balancer.stop()
        cluster.stop()


async def _come_up(cluster: LocalCluster, balancer: Balancer, stopping: asyncio.Event) -> bool:
    for _ in range(int(START_SECONDS / POLL_SECONDS)):
        if await within(POLL_SECONDS, stopping):
            return False
        for child in cluster.reap():
            last_words = child.log.read_text(errors="replace").strip().rpartition("\n")[2]
            raise StartupError(f"{child.name} did not start. The end of {child.log}: {last_words}")
        if all(backend.health is Health.UP for backend in balancer.backends):
            return True
    raise StartupError(f"The nodes did not come up in {START_SECONDS:g} seconds. Their logs may say why.")


def _report_exits(cluster: LocalCluster) -> None:
    for child in cluster.reap():
        click.echo(f"{child.name} has stopped. Its log is {child.log}.")


def _start_again(cluster: LocalCluster) -> None:
    _report_exits(cluster)
    started = [child.name for child in cluster.start_stopped()]
    click.echo(f"Starting {', '.join(started)}." if started else "Nothing is stopped.")


def _banner(layout: ClusterLayout, identity: LocalIdentity) -> str:
    def file(name: str) -> str:
        return shlex.quote(str(layout.data / name))

    if identity.made_password:
        password = f"{identity.made_password}   (note it down: only its hash is kept)"
    elif identity.given_password:
        password = "as in COUCHDB_PASSWORD"
    else:
        password = "as before; to replace it, start with COUCHDB_PASSWORD set"
    url = f"http://127.0.0.1:{layout.port}"
    login = shlex.quote(f"{identity.user}:{identity.made_password or 'PASSWORD'}")
    example = f"node{min(2, layout.nodes)}"
    rows = [
        ("Balancer", url),
        *((name, f"http://127.0.0.1:{port}") for name, port in layout.node_ports.items()),
        ("Admin", identity.user),
        ("Password", password),
        ("Logs", f"{layout.data}/*.log"),
        ("", ""),
        ("Try it", f"curl -u {login} -X PUT '{url}/dbname?q=10'"),
        ("Stop a node", f"kill $(cat {file(example + '.pid')})   (or kill -9)"),
        ("Start it again", f"kill -USR1 $(cat {file('dev.pid')})"),
        ("Stop everything", "Ctrl-C"),
    ]
    return "\n".join(
        ["The cluster is up.", "", *(f"  {label:<17}{text}".rstrip() for label, text in rows), ""]
    )
