"""Serving the application on a TCP port, with uvicorn."""

import asyncio
import contextlib
import logging
import socket
import ssl
from collections.abc import Iterator
from functools import partial

import uvicorn
from starlette.types import ASGIApp

from couchring.config.core import MAX_CONNECTIONS, STALL_SECONDS
from couchring.config.values import Config
from couchring.errors import StartupError
from couchring.http.acceptor import Acceptor
from couchring.http.connection import Connection
from couchring.http.crowd import Crowd
from couchring.http.outbox import Outbox
from couchring.http.parsing import ParsingSlice
from couchring.runtime.work import Capacity

IDLE_SECONDS = 120
"""At the least. It is longer than balancers keep an idle connection, so this side never closes one in use."""
FINISH_SECONDS = 20
"""How long requests under way get to finish at shutdown."""
BACKLOG = 4096

# A body cut short on purpose is not news, and a malformed request has had its 400.
logging.getLogger("uvicorn.error").addFilter(lambda record: bool(record.exc_info))


class _Server(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        """The node decides when its listeners stop."""
        yield


def reserve(host: str, port: int) -> int:
    """Say early, before any waiting for etcd, that a port is taken. Port 0 becomes a free one."""
    with listen(host, port, 0) as taken:
        return int(taken.getsockname()[1])


def listen(host: str, port: int, backlog: int = BACKLOG) -> socket.socket:
    try:
        family = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0][0]
        return socket.create_server((host, port), family=family, backlog=backlog)
    except OSError as error:
        cause = (error.strerror or "").partition(" (")[0]
        raise StartupError(f"cannot listen on {host} port {port}: {cause}") from None


class HttpListener:
    def __init__(
        self,
        app: ASGIApp,
        host: str,
        port: int | None,
        config: Config,
        capacity: Capacity,
        tls: ssl.SSLContext | None,
    ) -> None:
        """With no port, it serves the connections that it is given to `take`."""
        self._config = config
        options = uvicorn.Config(
            app,
            interface="asgi3",
            http=Connection,
            ws="none",
            lifespan="off",
            log_config=None,
            access_log=False,
            server_header=False,
            proxy_headers=False,
            timeout_graceful_shutdown=FINISH_SECONDS,
        )
        options.load()
        self._server = _Server(options)
        crowd = Crowd(lambda: config[MAX_CONNECTIONS])
        shared = crowd, Outbox(), ParsingSlice(), capacity
        connect = partial(Connection, *shared, config=options, server_state=self._server.server_state)
        self._acceptor = Acceptor(None if port is None else listen(host, port), connect, tls)
        self.take = self._acceptor.take
        self._serving = asyncio.create_task(self._server.serve([]))
        self._sweeping = asyncio.create_task(self._sweep())

    @property
    def connections(self) -> int:
        return len(self._server.server_state.connections)

    async def stop(self) -> None:
        await self._acceptor.stop()
        self._server.should_exit = True
        self._sweeping.cancel()
        await self._serving

    async def _sweep(self) -> None:
        """One timer for all connections: one for each would cost every request."""
        loop = asyncio.get_running_loop()
        while True:
            await asyncio.sleep(max(self._config[STALL_SECONDS], 0.1))
            for connection in list(self._server.server_state.connections):
                if isinstance(connection, Connection):
                    connection.close_if_stalled()
                    connection.close_if_not_reading()
                    connection.close_if_idle(loop.time() - IDLE_SECONDS)
