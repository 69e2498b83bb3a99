"""A process that a test can stop, kill, freeze and start again, and its log."""

import os
import shutil
import signal
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Self

import httpx

from couchring.dev.processes import Process, ProcessGroup, terminate
from tests.harness.checks import PATIENCE_SECONDS, eventually
from tests.harness.forks import Fork

ROOT = Path(__file__).parents[2]
COUCHRING = [sys.executable, "-m", "couchring"]


def couchring_environment() -> dict[str, str]:
    """For running this checkout, whatever the shell that started the tests has set."""
    # Without cached bytecode, each of the hundreds of starts would compile the whole package.
    dropped = ("COUCHDB_", "COUCHRING_", "PYTHONDONTWRITEBYTECODE")
    kept = {name: value for name, value in os.environ.items() if not name.startswith(dropped)}
    return kept | {"PYTHONPATH": str(ROOT), "PYTHONUNBUFFERED": "1"}


def answers(url: str) -> bool:
    try:
        # `verify` only saves the 20 ms that loading certificates takes.
        status = httpx.get(url, timeout=2, trust_env=False, verify=False).status_code
    except httpx.TransportError:
        return False
    return status in (200, 401)


class Program:
    def __init__(
        self,
        group: ProcessGroup,
        directory: Path,
        name: str,
        command: Callable[[], list[str]],
        health_url: str,
    ) -> None:
        self.name = name
        self.directory = directory / name
        self.directory.mkdir(parents=True)
        self.data = self.directory / "data"
        self.environment = couchring_environment()
        self.process: Process | Fork | None = None
        self.paused = False
        self._group = group
        self._command = command
        self._health_url = health_url
        self._log = self.directory / "log"
        self._log.touch()
        self._log_read = 0

    def __repr__(self) -> str:
        return f"<{self.name}>"

    @property
    def running(self) -> bool:
        return self.process is not None and self.process.poll() is None

    def start(self, wait: bool = True) -> Self:
        assert not self.running, f"{self.name} is running already"
        self.process = self._spawn()
        if wait:
            self.wait_up()
        return self

    def _spawn(self) -> Process | Fork:
        return self._group.spawn(self._command(), self._log, self.environment)

    def is_up(self) -> bool:
        assert self.running, f"{self.name} has exited:\n{self.log()[-4000:]}"
        return answers(self._health_url)

    def wait_up(self) -> None:
        eventually(self.is_up, f"{self.name} to come up")

    def fails_to_start(self) -> str:
        """Start it, expect it to exit with an error, and return what it said."""
        before = len(self.log())
        self.start(wait=False)
        assert self.process.wait(PATIENCE_SECONDS) != 0
        return self.log()[before:]

    def stop(self) -> None:
        """SIGTERM, and wait until it is gone."""
        self.resume()
        terminate([self.process])

    def kill(self) -> None:
        """`kill -9`."""
        self.process.kill()
        self.process.wait()
        self.paused = False

    def restart(self) -> None:
        self.stop()
        self.start()

    def pause(self) -> None:
        """SIGSTOP: its connections stay open and nothing answers, as when a cable is pulled."""
        self.process.send_signal(signal.SIGSTOP)
        self.paused = True

    def resume(self) -> None:
        if self.paused:
            self.process.send_signal(signal.SIGCONT)
            self.paused = False

    def wipe(self) -> None:
        """Kill it and lose its disk."""
        self.kill()
        shutil.rmtree(self.data)

    def log(self) -> str:
        return self._log.read_text(errors="replace")

    def unread_log(self) -> str:
        """What it logged since the last call. A test that expects a traceback takes it with this."""
        with self._log.open("rb") as file:
            file.seek(self._log_read)
            text = file.read()
        self._log_read += len(text)
        return text.decode(errors="replace")
