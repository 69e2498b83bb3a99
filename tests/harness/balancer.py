"""The local cluster's balancer, in a process of its own and in front of any ports."""

import asyncio
import socket
import sys
from collections.abc import Sequence
from pathlib import Path

import uvloop

from couchring.dev import balancer
from couchring.dev.processes import ProcessGroup
from tests.harness.endpoint import Endpoint
from tests.harness.ports import free_port
from tests.harness.program import Program


class Balancer(Program, Endpoint):
    def __init__(self, group: ProcessGroup, directory: Path, node_ports: Sequence[int]) -> None:
        Endpoint.__init__(self, free_port())
        program = f"from {__name__} import serve; serve({self.port}, {list(node_ports)})"
        command = [sys.executable, "-c", program]
        Program.__init__(self, group, directory, "balancer", lambda: command, f"{self.url}/_up")


def serve(port: int, node_ports: list[int]) -> None:
    async def run() -> None:
        listener = socket.create_server(("127.0.0.1", port))
        running = balancer.Balancer(node_ports)
        await running.serve(listener)
        await asyncio.Event().wait()

    uvloop.run(run())
