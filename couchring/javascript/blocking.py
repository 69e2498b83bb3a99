"""A Python worker for a caller that cannot await, and whose work only the kernel can stop."""

import marshal
import math
import socket
import subprocess
from collections.abc import Callable
from typing import Any

from couchring.errors import Unavailable
from couchring.javascript import worker
from couchring.javascript.spawning import spawn

_FROZEN_SECONDS = 10
"""Limits are on processor time. This is for a process that gets none."""


class BlockingWorker:
    """The process starts at the first call, and ends with `close` or with this one."""

    def __init__(self) -> None:
        self._running: tuple[subprocess.Popen[bytes], socket.socket] | None = None

    def call(self, function: Callable[..., bytes], *arguments: Any) -> bytes | None:
        """None if the function set a timer for `worker.TIME_SIGNAL`, and that ended the process."""
        message = marshal.dumps((function.__module__, function.__name__, arguments, math.inf))
        try:
            process, channel = self._process()
            channel.sendall(worker.HEADER.pack(worker.CALL, len(message)) + message)
            with channel.makefile("rb") as reader:
                header = reader.read(worker.HEADER.size)
                kind, length = worker.HEADER.unpack(header) if header else (None, 0)
                answer = reader.read(length)
        except OSError as error:
            self.close()
            raise Unavailable(f"A worker process does not answer: {error}.") from None
        if kind != worker.ANSWER:
            self.close()
        if kind is None and process.returncode != -worker.TIME_SIGNAL:
            raise Unavailable(f"A worker process ended with status {process.returncode}.")
        return None if kind is None else answer

    def close(self) -> None:
        if self._running is not None:
            (process, channel), self._running = self._running, None
            with process, channel:
                process.kill()

    def _process(self) -> tuple[subprocess.Popen[bytes], socket.socket]:
        if self._running is None or self._running[0].poll() is not None:
            self.close()
            ours, theirs = socket.socketpair()
            with ours, theirs:
                self._running = spawn(theirs.fileno(), "python", 0), ours.dup()
            self._running[1].settimeout(_FROZEN_SECONDS)
        return self._running
