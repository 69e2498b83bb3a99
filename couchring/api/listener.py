"""Serving the application on a TCP port, with uvicorn."""

import asyncio
import contextlib
import logging
import socket
import ssl
from collections.abc import Iterator

import uvicorn
from starlette.types import ASGIApp

from couchring.api.connection import Connection
from couchring.errors import StartupError

IDLE_SECONDS = 120
"""Longer than balancers keep an idle connection, so that it is never this side that closes one in use."""
FINISH_SECONDS = 20
"""How long requests under way get to finish at shutdown."""


class _Server(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        """The node decides when its listeners stop."""
        yield


class HttpListener:
    def __init__(self, host: str, port: int, tls: ssl.SSLContext | None = None) -> None:
        """Takes the port at once, so that a taken one is reported early, and refuses calls until `start`."""
        try:
            family, kind, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
            self._socket = socket.socket(family, kind)
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            self._socket.bind(address)
        except OSError as error:
            raise StartupError(f"cannot listen on {host} port {port}: {error.strerror}") from None
        self.port: int = self._socket.getsockname()[1]
        self._tls = tls
        self._serving: tuple[_Server, asyncio.Task[None]] | None = None

    async def start(self, app: ASGIApp) -> None:
        # A body cut short on purpose is not news, and a malformed request has had its 400.
        logging.getLogger("uvicorn.error").addFilter(
            lambda record: bool(record.exc_info) and record.levelno >= logging.ERROR
        )
        config = uvicorn.Config(
            app,
            interface="asgi3",
            http=Connection,
            ws="none",
            lifespan="off",
            log_config=None,
            access_log=False,
            server_header=False,
            proxy_headers=False,
            backlog=4096,
            timeout_keep_alive=IDLE_SECONDS,
            timeout_graceful_shutdown=FINISH_SECONDS,
        )
        config.load()
        config.ssl = self._tls
        try:
            self._socket.listen(config.backlog)
        except OSError as error:
            raise StartupError(f"cannot listen on port {self.port}: {error.strerror}") from None
        server = _Server(config)
        self._serving = server, asyncio.create_task(server.serve([self._socket]))

    async def stop(self) -> None:
        if self._serving is not None:
            server, task = self._serving
            server.should_exit = True
            await task
        self._socket.close()
