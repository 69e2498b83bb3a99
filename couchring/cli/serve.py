"""`couchring serve`: one node."""

import contextlib
import logging
import os
import re
import resource
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import click
import uvloop

from couchring.auth.service import Login
from couchring.cluster.etcd.client import Etcd
from couchring.cluster.membership import NodeProfile, ask_for_etcd
from couchring.cluster.tls import etcd_context
from couchring.config.core import MAX_WORKERS
from couchring.config.http import BIND_ADDRESS, PORT
from couchring.config.ini import ineffective_keys, read_ini
from couchring.config.values import Config
from couchring.errors import StartupError
from couchring.http.listener import reserve
from couchring.node import logs
from couchring.node.lifecycle import Lifecycle, NodeOptions
from couchring.node.recovery import Rescue
from couchring.node.workers.supervisor import Supervisor
from couchring.runtime.cores import usable_cores
from couchring.storage import worker_directories

log = logging.getLogger(__name__)

SINGLE_NAME = "couchring@localhost"
_NAME = re.compile(r"[A-Za-z0-9][\w.@-]{0,127}", re.ASCII)
_EVERY_ADDRESS = ("0.0.0.0", "::")


@dataclass(frozen=True)
class Flags:
    data: Path
    port: int | None
    bind: str | None
    config: Path | None
    name: str | None
    peer_port: int | None
    etcd: str | None
    join: str | None
    advertise: str | None
    zone: str
    new_secret: bool
    workers: int

    @property
    def clustered(self) -> bool:
        return bool(self.etcd or self.join)


def _worker_count(_context: click.Context, _option: click.Parameter, text: str) -> int:
    if text == "auto":
        return min(usable_cores(), MAX_WORKERS)
    if not (text.isascii() and text.isdigit() and len(text) < 4 and 1 <= int(text) <= MAX_WORKERS):
        raise click.BadParameter(f"it must be auto, or a number from 1 to {MAX_WORKERS}.")
    return int(text)


@click.command(
    epilog="""\b
Examples:
  COUCHDB_USER=admin COUCHDB_PASSWORD=secret couchring serve --data ./data
  COUCHRING_SECRET=... couchring serve --data ./data --name a --peer-port 5985 --etcd http://10.0.0.5:2379
"""
)
@click.option("--data", required=True, type=click.Path(path_type=Path), metavar="DIR", help="Data directory.")
@click.option("--port", type=click.IntRange(0, 65535), metavar="PORT", help="HTTP port.  [default: 5984]")
@click.option("--bind", metavar="ADDRESS", help="Address to listen on.  [default: 127.0.0.1]")
@click.option("--config", type=click.Path(path_type=Path), metavar="FILE.ini", help="Settings.")
@click.option(
    "--workers",
    default="1",
    callback=_worker_count,
    metavar="N|auto",
    help="Processes that serve; auto is one for each core.  [default: 1]",
)
@click.option("--name", help="This node's name in the cluster.")
@click.option(
    "--peer-port",
    type=click.IntRange(1, 65535),
    metavar="PORT",
    help="Port for other nodes. Each further worker takes the next.",
)
@click.option("--etcd", metavar="URL[,URL]", help="The etcd that holds the cluster's catalog.")
@click.option("--join", metavar="URL", help="A running member to learn etcd's URLs from, in place of --etcd.")
@click.option("--advertise", metavar="HOST", help="Where other nodes reach this one.  [default: --bind]")
@click.option("--zone", default="", help="Copies of a shard go to different zones where there are enough.")
@click.option("--new-secret", is_flag=True, help="Make this node's COUCHRING_SECRET the cluster's.")
@click.option(
    "--salvage", is_flag=True, help="First keep what is readable of damaged files. Data may be lost."
)
@click.option(
    "--salvage-from",
    type=click.Path(path_type=Path),
    metavar="FOLDER",
    help="Salvage this damaged-TIME folder of the data directory, and set the present files aside.",
)
@click.option("--accept-loss", is_flag=True, help="Serve shards of which no good copy is left as they are.")
def serve(salvage: bool, salvage_from: Path | None, accept_loss: bool, **flags: Any) -> None:
    """Run one node, alone or as a member of a cluster.

    The admin comes from COUCHDB_USER and COUCHDB_PASSWORD; without them the first start makes a password and
    prints it. Members of a cluster share COUCHRING_SECRET. To change it in a rolling restart, give the old
    one as COUCHRING_PREVIOUS_SECRET.
    """
    _allow_many_connections()
    options, rescue = _options(Flags(**flags)), Rescue(salvage, salvage_from, accept_loss)
    if options.profile.has_siblings:
        Supervisor(options, rescue).run()
        return
    lifecycle = Lifecycle(options)
    lifecycle.recovery.rescue(rescue)
    uvloop.run(lifecycle.run())


def _options(flags: Flags) -> NodeOptions:
    admin, secrets, config = _admin(), _secrets(flags), _read_config(flags)
    bind = flags.bind or config[BIND_ADDRESS]
    port = reserve(bind, config[PORT] if flags.port is None else flags.port)
    etcd = (
        partial(_etcd, flags, config, list(filter(None, secrets)), _etcd_login()) if flags.clustered else None
    )
    return NodeOptions(
        _profile(flags, bind, port), port, flags.data, flags.config, config, *secrets, admin, _announce, etcd
    )


async def _etcd(flags: Flags, config: Config, secrets: list[bytes], login: Login | None) -> Etcd:
    return Etcd(await _etcd_urls(flags, secrets), etcd_context(config), login)


def _etcd_login() -> Login | None:
    name, password = os.environ.get("COUCHRING_ETCD_USER"), os.environ.pop("COUCHRING_ETCD_PASSWORD", "")
    return (name, password) if name else None


def _admin() -> Login | None:
    name, password = os.environ.get("COUCHDB_USER"), os.environ.pop("COUCHDB_PASSWORD", None)
    if bool(name) != bool(password):
        raise StartupError("set both COUCHDB_USER and COUCHDB_PASSWORD, or neither")
    return (name, password) if name and password else None


def _secrets(flags: Flags) -> tuple[bytes, bytes]:
    secret, previous = (
        os.environ.pop(name, "") for name in ("COUCHRING_SECRET", "COUCHRING_PREVIOUS_SECRET")
    )
    if flags.clustered and not secret:
        raise StartupError("set COUCHRING_SECRET, the same on every node, so that nodes can trust each other")
    return (os.fsencode(secret), os.fsencode(previous)) if flags.clustered else (b"", b"")


def _announce(login: Login) -> None:
    click.echo(f"Made the admin '{login[0]}' with password: {login[1]}\nIt is shown only this once.")


def _read_config(flags: Flags) -> Config:
    values = read_ini(flags.config) if flags.config else {}
    logs.follow(config := Config(values), flags.name or SINGLE_NAME)
    if ignored := ineffective_keys(values):
        log.warning("these settings have no effect here: %s", ", ".join(ignored))
    return config


def _profile(flags: Flags, bind: str, port: int) -> NodeProfile:
    if flags.etcd and flags.join:
        raise StartupError("give --etcd or --join, not both")
    if flags.clustered and not (flags.name and flags.peer_port):
        raise StartupError("a member of a cluster needs --name and --peer-port")
    if flags.peer_port and not flags.clustered:
        raise StartupError("--peer-port needs --etcd or --join")
    if flags.name is not None and not _NAME.fullmatch(flags.name):
        raise StartupError("--name may have letters, digits and . _ @ -, and starts with a letter or digit")
    if flags.clustered and not flags.advertise and bind in _EVERY_ADDRESS:
        raise StartupError(f"with --bind {bind}, say with --advertise where other nodes reach this one")
    host = flags.advertise or ("127.0.0.1" if bind in _EVERY_ADDRESS else bind)
    url = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
    surplus = tuple(number for number in worker_directories.numbers_in(flags.data) if number > flags.workers)
    if flags.peer_port:
        last = flags.peer_port + max((flags.workers, *surplus)) - 1
        if last > flags.peer_port and (last > 65535 or flags.peer_port <= port <= last):
            raise StartupError(
                f"the workers need the peer ports {flags.peer_port} to {last}: choose another --peer-port"
            )
    name, peer_port = flags.name or SINGLE_NAME, flags.peer_port or 0
    return NodeProfile(name, url, host, peer_port, flags.zone, bind, flags.new_secret, flags.workers, surplus)


async def _etcd_urls(flags: Flags, secrets: list[bytes]) -> list[str]:
    if flags.join is None:
        urls = [url.strip() for url in (flags.etcd or "").split(",")]
        if not all(url.startswith(("http://", "https://")) for url in urls):
            raise StartupError("--etcd takes URLs that start with http:// or https://")
        return urls
    # Kept, so that the node can start again while the member that it joined through is down.
    kept = flags.data / "etcd-urls"
    lines = kept.read_text(errors="replace").split("\n") if kept.exists() else []
    # A last line without its end has been cut short, and may name another port.
    known = [line for line in lines[:-1] if line.startswith(("http://", "https://"))]
    urls = await ask_for_etcd(flags.join, secrets, known)
    if urls != known:
        kept.write_text("\n".join(urls) + "\n")
    return urls


def _allow_many_connections() -> None:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 1 << 20) if most > 0 else 1 << 16, most))
