"""The commands that docs/operations.md gives for three empty machines, with loopback addresses for theirs."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

from couchring.dev.etcd import find_etcd
from tests.harness import eventually, free_port
from tests.harness.program import ROOT, Program, couchring_environment

PAGE = (ROOT / "docs/operations.md").read_text()
WALK = PAGE.partition("## From three empty machines")[2].partition("\n## ")[0]


class Walk:
    def __init__(self, lab):
        self._lab = lab
        self.ports = {port: str(free_port()) for port in ("2379", "2380", "5984", "5985")}
        text = re.sub("|".join(self.ports), lambda port: self.ports[port[0]], WALK)
        text = text.replace("10.0.0.", "127.0.0.").replace("=...", "=chosen")
        self.variables, *self.steps = re.findall(r"```sh\n(.*?)```", text, re.DOTALL)[1:]
        folders = Path(find_etcd()).parent, Path(sys.executable).parent, os.environ["PATH"]
        self._environment = couchring_environment() | {"PATH": os.pathsep.join(map(str, folders))}

    def _script(self, number, step):
        own = f"NAME={'abc'[number - 1]} ADDRESS=127.0.0.{number}"
        assert "NAME=a ADDRESS=127.0.0.1" in self.variables
        return "set -eu\n" + self.variables.replace("NAME=a ADDRESS=127.0.0.1", own) + step

    def start(self, number, program, step, health):
        script = self._script(number, re.sub(rf"(?m)^{program} ", f"exec {program} ", step))

        def command():
            return ["bash", "-c", f"cd {started.directory}\n{script}"]

        url = f"http://127.0.0.{number}:{health}"
        started = self._lab.own(Program(self._lab.group, self._lab.new_directory(), program, command, url))
        started.environment = self._environment
        return started.start(wait=False)

    def run(self, step):
        command = ["bash", "-c", self._script(1, step)]
        return subprocess.run(command, env=self._environment, capture_output=True, text=True, timeout=120)


def test_the_walk_ends_in_a_healthy_cluster_that_outlasts_a_machine(lab):
    walk = Walk(lab)
    etcd, check_etcd, serve, check_nodes, first_database = walk.steps
    etcds = [walk.start(number, "etcd", etcd, walk.ports["2379"] + "/health") for number in (1, 2, 3)]
    for each in etcds:
        each.wait_up()
    eventually(lambda: walk.run(check_etcd).returncode == 0, "etcd to be healthy")

    nodes = [walk.start(1, "couchring", serve, walk.ports["5984"] + "/_up")]
    nodes[0].wait_up()
    assert "min_nodes is 3" in walk.run(first_database).stdout
    nodes += [walk.start(number, "couchring", serve, walk.ports["5984"] + "/_up") for number in (2, 3)]
    for each in nodes:
        each.wait_up()
    eventually(lambda: walk.run(check_nodes).returncode == 0, "a healthy cluster")
    made, layout = map(json.loads, walk.run(first_database).stdout.splitlines())
    assert made == {"ok": True}
    assert {tuple(sorted(holders)) for holders in layout["shards"].values()} == {("a", "b", "c")}

    etcds[2].kill()
    nodes[2].kill()
    assert walk.run(check_nodes).returncode == 1
    another = first_database.replace("orders", "another")
    eventually(lambda: '"shards"' in walk.run(another).stdout, "a database to be made without one machine")
    # Stopped gently, the last members of etcd would wait to hand over a lead that nobody can take.
    for each in etcds[:2]:
        each.kill()
