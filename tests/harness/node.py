"""One `couchring serve`."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

from couchring.dev.processes import Process, ProcessGroup
from tests.harness.checks import ok
from tests.harness.endpoint import ADMIN, Endpoint
from tests.harness.forks import Fork, ForkServer
from tests.harness.ports import free_port
from tests.harness.program import COUCHRING, ROOT, Program
from tests.harness.releases import unpack

Settings = dict[str, dict[str, Any]]
"""INI sections: `{"cluster": {"q": 4}}`."""

# At full strength, hashing the admin's password would be most of the time that a start takes, and the
# grace for a balancer most of a stop.
_BASE: Settings = {"chttpd_auth": {"iterations": 10}, "chttpd": {"shutdown_grace": 0}}


class Node(Program, Endpoint):
    """Its `settings`, `flags` and `environment` may be changed; they take effect at the next start."""

    def __init__(self, group: ProcessGroup, directory: Path, name: str, settings: Settings | None) -> None:
        Endpoint.__init__(self, free_port())
        Program.__init__(self, group, directory, name, self._serve, f"{self.url}/_up")
        self.peer_port = free_port()
        self.settings: Settings = {}
        self.configure(_BASE).configure(settings or {})
        self.flags: dict[str, Any] = {}
        self.fork_servers: Iterator[ForkServer] | None = None
        """With None, each start is of a new interpreter."""
        self.program = COUCHRING
        """What a new interpreter runs."""
        self.environment |= {"COUCHDB_USER": ADMIN[0], "COUCHDB_PASSWORD": ADMIN[1]}

    def configure(self, settings: Settings) -> Self:
        for section, values in settings.items():
            self.settings.setdefault(section, {}).update(values)
        return self

    def use_release(self, version: str | None) -> Self:
        """From its next start it runs that one of `RELEASES`, or with None this checkout."""
        code = ROOT if version is None else unpack(version, self.directory.parent)
        # Without the second, `python -m` would prefer the package in the working directory.
        self.environment |= {"PYTHONPATH": str(code), "PYTHONSAFEPATH": "1"}
        return self

    def use_workers(self, count: int) -> Self:
        """From its next start. A member is given enough peer ports in a row the first time."""
        if "--peer-port" in self.flags and "--workers" not in self.flags:
            self.peer_port = self.flags["--peer-port"] = free_port(max(count, 4))
        self.flags["--workers"] = count
        return self

    def worker_pids(self) -> dict[int, int]:
        """By number, of those that are up."""
        return {each["number"]: each["pid"] for each in ok(self.http.get("/_node/_local/_system"))["workers"]}

    def use_slow_disk(self, seconds: float, cache_bytes: int, clock: str = "wall") -> Self:
        """From its next start, each read that a cache of this size misses takes so long."""
        shim, log = Path(__file__).with_name("slow_disk.py"), self.directory / "slow-reads"
        self.program = [sys.executable, "-P", str(shim), str(seconds), str(cache_bytes), clock, str(log)]
        self.fork_servers = None
        return self

    def slow_reads(self) -> str:
        """A letter for each so far: `L` on the event loop, `T` in a thread, lower case for bookkeeping."""
        return (self.directory / "slow-reads").read_text()

    def status(self) -> dict[str, Any]:
        return ok(self.http.get("/_cluster"))

    def sees_up(self) -> list[str]:
        return sorted(node["name"] for node in self.status()["nodes"] if node["up"])

    def _spawn(self) -> Process | Fork:
        if self.fork_servers is None or self.environment.get("PYTHONPATH") != str(ROOT):
            return super()._spawn()
        arguments = self._serve()[len(self.program) :]
        return next(self.fork_servers).fork(arguments, self._log, self.environment, self._group.id)

    def _serve(self) -> list[str]:
        ini = self.directory / "local.ini"
        ini.write_text(_ini(self.settings))
        flags = {"--data": self.data, "--port": self.port, "--config": ini} | self.flags
        return [
            *self.program,
            "serve",
            *(str(word) for flag in flags.items() for word in flag if word is not None),
        ]


def _ini(settings: Settings) -> str:
    lines = []
    for section, values in settings.items():
        lines.append(f"[{section}]\n")
        for key, value in values.items():
            lines.append(f"{key} = {str(value).lower() if isinstance(value, bool) else value}\n")
    return "".join(lines)
