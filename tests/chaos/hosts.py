"""The programs of a run, each on a host of its own."""

import secrets
from pathlib import Path

from couchring.dev.etcd import EtcdMember, etcd_command, etcd_environment
from couchring.dev.processes import ProcessGroup
from tests.chaos.haproxy import haproxy_command
from tests.chaos.network import Network
from tests.harness.program import COUCHRING, Program
from tests.simulation.machine import ADMIN

NODES = [f"node{number}" for number in range(1, 6)]
_SETTINGS = """
[chttpd_auth]
iterations = 10
[chttpd_auth_lockout]
mode = off
[cluster]
q = 1
[rebalance]
delay = 1
step_delay = 0.5
"""


class Hosts:
    def __init__(self, directory: Path) -> None:
        self.network = Network(["etcd", "haproxy", *NODES])
        self.directory, self._group = directory, ProcessGroup()
        at = self.network.addresses
        self.url, self._etcd_url = f"http://{at['haproxy']}:5984", f"http://{at['etcd']}:2379"
        self._secret = secrets.token_hex(16)
        (directory / "local.ini").write_text(_SETTINGS)
        self.nodes = {name: self._node(name) for name in NODES}
        self.etcd = self._etcd()
        balancer = haproxy_command(directory, f"{at['haproxy']}:5984", {n: f"{at[n]}:5984" for n in NODES})
        self.haproxy = self._program("haproxy", balancer, f"{self.url}/_up")

    def _node(self, name: str) -> Program:
        address = self.network.addresses[name]
        flags = [f"--data={self.directory / name / 'data'}", f"--config={self.directory / 'local.ini'}"]
        flags += [f"--name={name}", f"--bind={address}", "--peer-port=5985", f"--etcd={self._etcd_url}"]
        node = self._program(name, [*COUCHRING, "serve", *flags], f"http://{address}:5984/_up")
        node.environment |= {"COUCHDB_USER": ADMIN[0], "COUCHDB_PASSWORD": ADMIN[1]}
        node.environment["COUCHRING_SECRET"] = self._secret
        return node

    def _etcd(self) -> Program:
        member = EtcdMember("etcd", 2379, 2380)
        command = etcd_command(member, [member], self.directory / "etcd/data")
        command = [word.replace(member.client_url, self._etcd_url) for word in command]
        etcd = self._program("etcd", command, f"{self._etcd_url}/health")
        etcd.environment = etcd_environment()
        return etcd

    def _program(self, name: str, command: list[str], health_url: str) -> Program:
        command = [*self.network.inside(name), *command]
        return Program(self._group, self.directory, name, lambda: command, health_url)
