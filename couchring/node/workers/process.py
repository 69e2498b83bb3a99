"""One worker, as its supervisor sees it."""

import logging
import os
import signal
import socket
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import suppress

from msgspec import json

from couchring.node.workers.channel import MAY_STOP, Connections, News

log = logging.getLogger(__name__)

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)

_SILENT_SECONDS = 1.0
"""A worker that takes longer to confirm a connection is frozen or swamped, and is given others last."""
_decode: Callable[[bytes], News] = json.Decoder(News).decode


class WorkerProcess:
    def __init__(self, number: int, work: Callable[[socket.socket], int]) -> None:
        """Forks, so that all workers run the same code and share its memory. `work` returns a status."""
        self.number, self.started = number, time.monotonic()
        self.has_been_ready = self.takes_connections = self.drained = self.emptied = False
        self.failure = ""
        self._load, self._handed, self._awaited_since = Connections(0, 0), 0, 0.0
        self._unread = b""
        self.end, theirs = socket.socketpair()
        # Until the child has its own handlers, a signal meant for it would run the supervisor's.
        signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
        try:
            self.pid = os.fork()
            if not self.pid:
                self._become(work, theirs)
        finally:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
            theirs.close()
        self.end.setblocking(False)

    def burden(self, now: float) -> tuple[bool, int]:
        unconfirmed = self._handed - self._load.received
        return unconfirmed > 0 and now - self._awaited_since > _SILENT_SECONDS, self._load.open + unconfirmed

    def hand(self, connection: socket.socket, port: int) -> bool:
        try:
            socket.send_fds(self.end, [bytes([port])], [connection.fileno()])
        except OSError:
            return False
        if self._handed == self._load.received:
            self._awaited_since = time.monotonic()
        self._handed += 1
        return True

    def let_stop(self) -> None:
        with suppress(OSError):
            self.end.send(MAY_STOP)
            self.drained = False

    def signal(self, number: signal.Signals) -> None:
        os.kill(self.pid, number)

    def read(self) -> Iterator[News]:
        """Raises EOFError when the process has ended."""
        try:
            data = self.end.recv(1 << 16)
        except ConnectionError:
            data = b""
        if not data:
            raise EOFError
        *lines, self._unread = (self._unread + data).split(b"\n")
        for news in map(_decode, lines):
            if isinstance(news, Connections):
                self._load, self._awaited_since = news, time.monotonic()
            else:
                yield news

    def reap(self) -> int:
        """Its exit status, or the negative number of the signal that ended it."""
        self.end.close()
        return os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])

    def _become(self, work: Callable[[socket.socket], int], end: socket.socket) -> None:
        status = 1
        try:
            self.end.close()
            signal.set_wakeup_fd(-1)
            for number in STOP_SIGNALS:
                signal.signal(number, signal.SIG_DFL)
            signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
            status = work(end)
            sys.stdout.flush()
        except BaseException:
            log.exception("the worker has failed")
        finally:
            os._exit(status)
