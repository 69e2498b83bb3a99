"""Child processes that cannot outlive the process that started them."""

import subprocess
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

STOP_SECONDS = 15.0
"""How long a child has to stop by itself before it is killed."""

# Nothing is ever written to the guard's input. It ends when the kernel closes the owner's end of the pipe,
# which happens however the owner dies, SIGKILL included.
_GUARD = 'trap "" HUP INT TERM; read -r _; kill -s KILL 0'

Process = subprocess.Popen[bytes]


class ProcessGroup:
    """A process group with a guard that kills all of it, grandchildren too, once the owner is gone.

    A terminal's Ctrl-C does not reach the group, so the owner can stop its members in order.
    """

    def __init__(self) -> None:
        self._guard = subprocess.Popen(["sh", "-c", _GUARD], stdin=subprocess.PIPE, process_group=0)
        self.id = self._guard.pid
        self._members: list[Process] = []

    def spawn(self, command: Sequence[str], log: Path, environment: Mapping[str, str]) -> Process:
        with log.open("ab") as output:
            process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env=environment,
                process_group=self.id,
            )
        self._members = [member for member in self._members if member.poll() is None] + [process]
        return process

    def close(self) -> None:
        self._guard.communicate()
        for member in self._members:
            member.wait()


def terminate(processes: Iterable[Process]) -> None:
    """Ask all to stop at once, and kill those that take too long."""
    running = [process for process in processes if process.poll() is None]
    for process in running:
        process.terminate()
    deadline = time.monotonic() + STOP_SECONDS
    for process in running:
        try:
            process.wait(max(0.0, deadline - time.monotonic()))
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
