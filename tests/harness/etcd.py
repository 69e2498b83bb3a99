"""An etcd of one member."""

import shutil
from base64 import b64encode
from pathlib import Path
from typing import Any
from unittest.mock import patch

import httpx

from couchring.dev.etcd import EtcdMember, etcd_command, etcd_environment
from couchring.dev.processes import ProcessGroup
from tests.harness.checks import ok
from tests.harness.ports import free_port
from tests.harness.program import Program


class Etcd(Program):
    def __init__(self, group: ProcessGroup, directory: Path, name: str) -> None:
        member = EtcdMember(name, free_port(), free_port())
        self.url = member.client_url
        # Alone, it has nobody to hear from, and a long election only delays each start. Each beat costs CPU.
        self.flags = ["--heartbeat-interval=50", "--election-timeout=250"]
        super().__init__(
            group,
            directory,
            name,
            lambda: etcd_command(member, [member], self.data) + self.flags,
            f"{self.url}/health",
        )
        self.environment = etcd_environment()

    def call(self, path: str, **request: Any) -> Any:
        return ok(httpx.post(f"{self.url}/v3/{path}", json=request, trust_env=False, timeout=30))

    def put(self, value: bytes = b"") -> int:
        """Change a key of some other program, and return the revision."""
        answer = self.call("kv/put", key=b64encode(b"/other").decode(), value=b64encode(value).decode())
        return int(answer["header"]["revision"])

    def snapshot(self) -> Path:
        self.stop()
        saved = shutil.copytree(self.data, self.directory / "snapshot")
        self.start()
        return saved

    def restore(self, snapshot: Path, revision: int = 0, compacted: bool = False) -> None:
        """Start from the snapshot, at that revision or above. No node sees etcd on the way there."""
        self.wipe()
        shutil.copytree(snapshot, self.data)
        hidden = f"http://127.0.0.1:{free_port()}"
        with patch.multiple(
            self,
            url=hidden,
            _health_url=f"{hidden}/health",
            flags=[*self.flags, f"--listen-client-urls={hidden}"],
        ):
            self.start()
            while (reached := self.put()) < revision:
                pass
            if compacted:
                self.call("kv/compaction", revision=reached, physical=True)
            self.stop()
        self.start()
