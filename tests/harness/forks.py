"""Starts `couchring` by forking a process that has imported it, since imports are most of a node's start.

A fork is a process like any other. It takes signals, has its own limits and environment, runs the real
`main` and leaves through the interpreter's own exit. The forks of `multiprocessing` skip that exit.
"""

import gc
import json
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

_POLL_SECONDS = 0.005
_PRELOADED = ("couchring.cli.serve", "anyio._backends._asyncio")
"""The second is what httpx imports at a node's first call to etcd."""


class ForkServer:
    """It starts at its first use, and ends when its input does, so it cannot outlive the test run."""

    def __init__(self, environment: Mapping[str, str]) -> None:
        self._environment = environment
        self._process: subprocess.Popen[str] | None = None
        self._turn = threading.Lock()

    def fork(self, arguments: Sequence[str], log: Path, environment: Mapping[str, str], group: int) -> "Fork":
        start = {"arguments": arguments, "log": str(log), "environment": environment, "cwd": os.getcwd()}
        return Fork(self, self.ask(start=start, group=group))

    def ask(self, **request: Any) -> Any:
        with self._turn:
            self._process = self._process or subprocess.Popen(
                [sys.executable, "-P", __file__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=self._environment,
                text=True,
                process_group=0,
            )
            print(json.dumps(request), file=self._process.stdin, flush=True)
            answer = self._process.stdout.readline()
        assert answer, "the fork server has ended; its traceback is in the captured stderr"
        return json.loads(answer)

    def close(self) -> None:
        if self._process:
            self._process.communicate()


class Fork:
    """What the tests use of `subprocess.Popen`. Its pid stays its own until `poll` has seen it end."""

    def __init__(self, server: ForkServer, pid: int) -> None:
        self.pid = pid
        self.returncode: int | None = None
        self._server = server
        self._turn = threading.Lock()

    def poll(self) -> int | None:
        with self._turn:
            if self.returncode is None:
                self.returncode = self._server.ask(poll=self.pid)
        return self.returncode

    def wait(self, timeout: float | None = None) -> int:
        began = time.monotonic()
        while self.poll() is None:
            if timeout is not None and time.monotonic() - began > timeout:
                raise subprocess.TimeoutExpired(f"process {self.pid}", timeout)
            time.sleep(_POLL_SECONDS)
        return self.returncode

    def send_signal(self, number: int) -> None:
        if self.returncode is None:
            os.kill(self.pid, number)

    def terminate(self) -> None:
        self.send_signal(signal.SIGTERM)

    def kill(self) -> None:
        self.send_signal(signal.SIGKILL)


def _serve() -> dict[str, Any]:
    """Returns only in a fork, with what that is to run."""
    for line in sys.stdin:
        request = json.loads(line)
        if "poll" in request:
            ended, status = os.waitpid(request["poll"], os.WNOHANG)
            answer = os.waitstatus_to_exitcode(status) if ended else None
        elif answer := os.fork():
            os.setpgid(answer, request["group"])
        else:
            return request["start"]
        print(json.dumps(answer), flush=True)
    os._exit(0)


def _become(arguments: list[str], log: str, environment: dict[str, str], cwd: str) -> None:
    with open(os.devnull, "rb") as nothing, open(log, "ab") as output:
        for descriptor, file in enumerate((nothing, output, output)):
            os.dup2(file.fileno(), descriptor)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    time.tzset()
    sys.argv[1:] = arguments


if __name__ == "__main__":
    from couchring.cli.main import main

    for module in _PRELOADED:
        import_module(module)
    # A collection in a fork would write to every object, and so copy every page.
    gc.freeze()
    _become(**_serve())
    main()
