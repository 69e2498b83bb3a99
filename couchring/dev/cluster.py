"""The processes of a cluster on this machine: their ports, their files, and starting and stopping them."""

import errno
import fcntl
import os
import socket
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from msgspec import Struct

from couchring.dev import etcd as local_etcd
from couchring.dev.processes import Process, ProcessGroup, terminate
from couchring.errors import StartupError

ETCD_MEMBERS = 3
HIGHEST_PORT = 65535


class ClusterLayout(Struct, frozen=True):
    data: Path
    nodes: int
    port: int
    port_step: int
    internal_port: int

    @property
    def node_ports(self) -> dict[str, int]:
        return {f"node{number}": self.port + number * self.port_step for number in range(1, self.nodes + 1)}

    @property
    def peer_ports(self) -> dict[str, int]:
        first = self.internal_port + 2 * ETCD_MEMBERS
        return {name: first + index for index, name in enumerate(self.node_ports)}

    @property
    def etcd(self) -> list[local_etcd.EtcdMember]:
        ports = range(self.internal_port, self.internal_port + 2 * ETCD_MEMBERS, 2)
        return [
            local_etcd.EtcdMember(f"etcd{number}", port, port + 1) for number, port in enumerate(ports, 1)
        ]

    def _ports(self) -> Iterator[tuple[int, str, str]]:
        """Each port, what it is for, and the option that moves it."""
        yield self.port, "the balancer", "--port"
        for name, port in self.node_ports.items():
            yield port, name, "--port or --port-step"
        for name, port in self.peer_ports.items():
            yield port, f"the peers of {name}", "--internal-port"
        for member in self.etcd:
            yield member.client_port, member.name, "--internal-port"
            yield member.peer_port, member.name, "--internal-port"

    def claim_ports(self) -> socket.socket:
        """The balancer's socket, once all the ports have proved free. Early clients wait in its backlog."""
        sockets: list[socket.socket] = []
        try:
            for port, purpose, option in self._ports():
                sockets.append(_listen(port, purpose, option))
            return sockets.pop(0)
        finally:
            for probe in sockets:
                probe.close()


def _listen(port: int, purpose: str, option: str) -> socket.socket:
    problem = f"is beyond {HIGHEST_PORT}"
    if port <= HIGHEST_PORT:
        try:
            return socket.create_server(("127.0.0.1", port))
        except OSError as error:
            problem = "is taken" if error.errno == errno.EADDRINUSE else f"cannot be used ({error.strerror})"
    raise StartupError(f"Port {port}, for {purpose}, {problem}. Free it, or choose another with {option}.")


@contextmanager
def sole_use(data: Path) -> Iterator[None]:
    """Lock the directory, and leave this process's id in it for as long as the lock is held."""
    data.mkdir(parents=True, exist_ok=True)
    with (data / "dev.pid").open("a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise StartupError(f"Another local cluster is running from {data}.") from None
        file.truncate(0)
        print(os.getpid(), file=file, flush=True)
        try:
            yield
        finally:
            file.truncate(0)


class Child:
    """A node or an etcd member. Its data, its log and a file with its process id share its name."""

    def __init__(self, data: Path, name: str, command: list[str], environment: Mapping[str, str]) -> None:
        self.name = name
        self.log = data / f"{name}.log"
        self.pid_file = data / f"{name}.pid"
        self.process: Process | None = None
        self._command = command
        self._environment = environment

    def start(self, group: ProcessGroup) -> None:
        self.process = group.spawn(self._command, self.log, self._environment)
        self.pid_file.write_text(f"{self.process.pid}\n")

    def reap(self) -> bool:
        """Whether it has exited since the last call."""
        if self.process is None or self.process.poll() is None:
            return False
        self.process = None
        self.pid_file.unlink(missing_ok=True)
        return True


class LocalCluster:
    def __init__(
        self, layout: ClusterLayout, config: Path | None, node_environment: Mapping[str, str]
    ) -> None:
        data, members = layout.data, layout.etcd
        etcd_environment = local_etcd.etcd_environment()
        self._etcd = [
            Child(data, each.name, local_etcd.etcd_command(each, members, data / each.name), etcd_environment)
            for each in members
        ]
        self._nodes = [
            Child(data, name, _serve_command(layout, name, config), node_environment)
            for name in layout.node_ports
        ]
        self._group = ProcessGroup()

    def start_stopped(self) -> list[Child]:
        stopped = [child for child in self._etcd + self._nodes if child.process is None]
        for child in stopped:
            child.start(self._group)
        return stopped

    def reap(self) -> list[Child]:
        return [child for child in self._etcd + self._nodes if child.reap()]

    def stop(self) -> None:
        terminate(node.process for node in self._nodes if node.process)
        # One by one: an etcd leader hands over before it exits, and waits long if its heir is going too.
        for member in self._etcd:
            terminate([member.process] if member.process else [])
        self._group.close()
        self.reap()


def _serve_command(layout: ClusterLayout, name: str, config: Path | None) -> list[str]:
    return [
        *(sys.executable, "-m", "couchring", "serve"),
        f"--data={layout.data / name}",
        f"--name={name}",
        f"--port={layout.node_ports[name]}",
        f"--peer-port={layout.peer_ports[name]}",
        "--etcd=" + ",".join(member.client_url for member in layout.etcd),
        *([f"--config={config}"] if config else []),
    ]
