"""`couchring dev` on free ports."""

import re
import socket
import subprocess

from tests.harness import Endpoint, eventually, free_port
from tests.harness.program import COUCHRING, Program

INTERNAL_PORTS = 9


class Dev(Program, Endpoint):
    def __init__(self, lab):
        Endpoint.__init__(self, free_port(4))
        self.internal_port = free_port(INTERNAL_PORTS)
        Program.__init__(self, lab.group, lab.new_directory(), "dev", self._dev, f"{self.url}/_up")
        self.config = self.directory / "local.ini"
        self.config.write_text("[chttpd_auth]\niterations = 10\n")
        self.node_urls = [f"http://127.0.0.1:{self.port + number}" for number in (1, 2, 3)]

    def _dev(self):
        ports = [f"--port={self.port}", "--port-step=1", f"--internal-port={self.internal_port}"]
        return [*COUCHRING, "dev", f"--data={self.data}", f"--config={self.config}", *ports]

    def printed(self, label):
        """The latest line of the banner with that label, less any remark in brackets."""
        return eventually(lambda: re.findall(rf"^  {label} +(.+?)(?:   \(.*)?$", self.log(), re.MULTILINE))[
            -1
        ]

    def follow(self, label):
        return subprocess.run(self.printed(label), shell=True, check=True, capture_output=True).stdout

    def listening(self):
        ports = [
            *range(self.port, self.port + 4),
            *range(self.internal_port, self.internal_port + INTERNAL_PORTS),
        ]
        return [port for port in ports if accepts(port)]


def accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
