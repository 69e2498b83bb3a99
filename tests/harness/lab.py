"""The owner of the processes that a test, a module or the whole run has started."""

import shutil
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import ClassVar, Self, TypeVar

from couchring.dev.processes import ProcessGroup, terminate
from tests.harness.balancer import Balancer
from tests.harness.cluster import Cluster
from tests.harness.endpoint import Endpoint
from tests.harness.etcd import Etcd
from tests.harness.forks import ForkServer
from tests.harness.node import Node, Settings
from tests.harness.program import Program

P = TypeVar("P", bound=Program)


class Lab:
    open: ClassVar[list["Lab"]] = []
    """Those whose logs are read after each test."""

    def __init__(self, directory: Path, fork_servers: Iterator[ForkServer] | None = None) -> None:
        self.directory = directory
        self._fork_servers = fork_servers
        self.group = ProcessGroup()
        self._programs: list[Program] = []

    def server(self, settings: Settings | None = None, start: bool = True) -> Node:
        """A single node, with no etcd."""
        node = self._node(self.new_directory(), "single", settings)
        return node.start() if start else node

    def etcd(self, start: bool = True) -> Etcd:
        etcd = self.own(Etcd(self.group, self.new_directory(), "etcd"))
        return etcd.start() if start else etcd

    def cluster(
        self,
        nodes: int = 3,
        settings: Settings | None = None,
        zones: Sequence[str] = (),
        start: bool = True,
        release: str | None = None,
    ) -> Cluster:
        """Members named node1, node2 and so on. `zones`, if given, has one entry for each."""
        directory = self.new_directory()
        etcd = self.own(Etcd(self.group, directory, "etcd"))
        cluster = Cluster(etcd, lambda name: self._node(directory, name, None), settings)
        for index in range(nodes):
            cluster.add_node(zones[index] if zones else None, start=False).use_release(release)
        if start:
            etcd.start()
            cluster.start()
            cluster.wait_settled()
        return cluster

    def balancer(self, nodes: Iterable[Endpoint]) -> Balancer:
        """Round robin over these nodes, request by request: `lab.balancer(cluster).create_db()`."""
        return self.own(Balancer(self.group, self.new_directory(), [node.port for node in nodes])).start()

    def _node(self, directory: Path, name: str, settings: Settings | None) -> Node:
        node = self.own(Node(self.group, directory, name, settings))
        node.fork_servers = self._fork_servers
        return node

    def own(self, program: P) -> P:
        self._programs.append(program)
        return program

    def new_directory(self) -> Path:
        return self.directory / str(len(self._programs))

    def unread_logs(self) -> list[tuple[str, str]]:
        logs = [(program.name, program.unread_log()) for program in self._programs]
        return [(name, text) for name, text in logs if text]

    def __enter__(self) -> Self:
        Lab.open.append(self)
        return self

    def __exit__(self, *_: object) -> None:
        Lab.open.remove(self)
        running = [program for program in self._programs if program.running]
        for program in self._programs:
            program.resume()
            if isinstance(program, Endpoint):
                program.close_clients()
        # Nodes are stopped gently so that every test is a test of shutting down, too.
        terminate(program.process for program in running if not isinstance(program, Etcd))
        self.group.close()
        for program in self._programs:
            shutil.rmtree(program.data, ignore_errors=True)
        assert_no_traceback(self.unread_logs())


def assert_no_traceback(logs: list[tuple[str, str]]) -> None:
    __tracebackhide__ = True
    for name, text in logs:
        start = text.find("Traceback (most recent call last)")
        if start >= 0:
            raise AssertionError(f"{name} logged a traceback:\n{text[max(0, start - 300) : start + 6000]}")
