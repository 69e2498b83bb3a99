"""An etcd of one member."""

from pathlib import Path

from couchring.cli.local_etcd import Member, etcd_command, etcd_environment
from couchring.cli.processes import ProcessGroup
from tests.harness.ports import free_port
from tests.harness.program import Program


class Etcd(Program):
    def __init__(self, group: ProcessGroup, directory: Path, name: str) -> None:
        member = Member(name, free_port(), free_port())
        self.url = member.client_url
        # Alone, it has nobody to hear from, and a long election only delays each start.
        quick = ["--heartbeat-interval=20", "--election-timeout=200"]
        super().__init__(
            group,
            directory,
            name,
            lambda: etcd_command(member, [member], self.data) + quick,
            f"{self.url}/health",
        )
        self.environment = etcd_environment()
