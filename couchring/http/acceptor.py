"""Taking connections from a listening socket.

uvloop takes one in each turn of the loop. On a busy node a turn takes tens of milliseconds, and so the last
of fifty clients that connect together would wait a second.
"""

import asyncio
import errno
import logging
import socket
import ssl
from collections.abc import Callable
from contextlib import suppress

from couchring.runtime.tasks import Tasks

log = logging.getLogger(__name__)

CONNECTIONS_PER_TURN = 32
"""Starting so many requests takes about ten milliseconds, and a write needs about ten turns."""
_EXHAUSTED = (errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM)
_PAUSE_SECONDS = 1.0
_SET_UP_SECONDS = 1.0


class Acceptor:
    def __init__(
        self,
        listening: socket.socket | None,
        protocol: Callable[[], asyncio.Protocol],
        tls: ssl.SSLContext | None,
    ) -> None:
        """With no socket to listen on, it is handed its connections."""
        self._listening, self._protocol, self._tls = listening, protocol, tls
        self._loop = asyncio.get_running_loop()
        self._tasks = Tasks()
        self._resuming: asyncio.TimerHandle | None = None
        if listening is not None:
            listening.setblocking(False)
            self._resume(listening)

    def take(self, connection: socket.socket) -> None:
        self._tasks.spawn(self._adopt(connection))

    async def stop(self) -> None:
        if self._resuming is not None:
            self._resuming.cancel()
        if self._listening is not None:
            self._loop.remove_reader(self._listening.fileno())
            self._listening.close()
        # uvloop would close a connection whose set-up is cancelled without telling its protocol.
        await self._tasks.finish(_SET_UP_SECONDS)

    def _accept(self, listening: socket.socket) -> None:
        for _ in range(CONNECTIONS_PER_TURN):
            try:
                connection, _address = listening.accept()
            except OSError as error:
                if error.errno in _EXHAUSTED:
                    log.warning("cannot accept connections for now: %s", error.strerror)
                    self._loop.remove_reader(listening.fileno())
                    self._resuming = self._loop.call_later(_PAUSE_SECONDS, self._resume, listening)
                return
            self.take(connection)

    def _resume(self, listening: socket.socket) -> None:
        self._loop.add_reader(listening.fileno(), self._accept, listening)

    async def _adopt(self, connection: socket.socket) -> None:
        # The client may be gone already, or fail the TLS handshake.
        with suppress(OSError):
            connection.setblocking(False)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            await self._loop.connect_accepted_socket(self._protocol, connection, ssl=self._tls)
