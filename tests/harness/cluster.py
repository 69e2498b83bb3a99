"""Nodes that share an etcd and a secret."""

import secrets
from collections.abc import Callable, Iterator
from typing import Any

from tests.harness.checks import PATIENCE_SECONDS, eventually
from tests.harness.endpoint import Database
from tests.harness.etcd import Etcd
from tests.harness.node import Node, Settings


class Cluster:
    """`one, two, three = cluster`, or `cluster[0]`."""

    def __init__(self, etcd: Etcd, new_node: Callable[[str], Node], settings: Settings | None) -> None:
        self.etcd = etcd
        self.secret = secrets.token_hex(16)
        self.nodes: list[Node] = []
        self._new_node = new_node
        self._settings = settings or {}
        self._named = 0

    def __iter__(self) -> Iterator[Node]:
        return iter(self.nodes)

    def __getitem__(self, index: int) -> Node:
        return self.nodes[index]

    def __len__(self) -> int:
        return len(self.nodes)

    def named(self, name: str) -> Node:
        return next(node for node in self if node.name == name)

    def live(self) -> list[Node]:
        return [node for node in self if node.running and not node.paused]

    def create_db(self, name: str | None = None, **parameters: Any) -> Database:
        return self.live()[0].create_db(name, **parameters)

    def add_node(self, zone: str | None = None, join: Node | None = None, start: bool = True) -> Node:
        """One more member. With `join`, it is given that member's URL in place of etcd's."""
        self._named += 1
        node = self.enrol(self._new_node(f"node{self._named}").configure(self._settings), zone, join)
        if start:
            node.start()
            self.wait_liveness()
        return node

    def enrol(self, node: Node, zone: str | None = None, join: Node | None = None) -> Node:
        """Give a node the flags and the secret of a member, for its next start."""
        node.flags = {"--name": node.name, "--peer-port": node.peer_port}
        node.flags |= {"--join": join.url} if join else {"--etcd": self.etcd.url}
        if zone:
            node.flags["--zone"] = zone
        node.environment["COUCHRING_SECRET"] = self.secret
        self.nodes.append(node)
        return node

    def start(self, *nodes: Node) -> None:
        """Start these nodes, or else all that are down, side by side."""
        starting = nodes or [node for node in self if not node.running]
        for node in starting:
            node.start(wait=False)
        for node in starting:
            node.wait_up()
        self.wait_liveness()

    def wait_liveness(self) -> None:
        """Until every live node knows exactly which nodes are live."""
        names = sorted(node.name for node in self.live())
        eventually(
            lambda: all(node.sees_up() == names for node in self.live()), f"all to see just {names} up"
        )

    def wait_settled(self, seconds: float = PATIENCE_SECONDS) -> None:
        """Until every live node says that no job is pending and every copy has caught up."""
        self.wait_liveness()
        try:
            eventually(
                lambda: all(node.status()["settled"] for node in self.live()), "a settled cluster", seconds
            )
        except AssertionError as failure:
            for node in self.live():
                failure.add_note(f"{node.name}: {node.status()}")
            raise
