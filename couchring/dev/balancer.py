"""The local cluster's balancer: each request goes to the next node that is up."""

import asyncio
import socket
from collections.abc import Sequence
from enum import Enum, auto
from http import HTTPStatus

import httpx

from couchring.dev.relay import ClientConnection, Exchange, NodeConnection
from couchring.runtime.connector import Connector
from couchring.runtime.tasks import Tasks

CHECK_SECONDS = 0.5
SILENCE_SECONDS = 1.5
"""A node that takes longer than this over `/_up`, or to accept a connection, is passed over."""

IDLE_SECONDS = 2.0
"""A connection idle for longer is not used again, lest a request meet it just as the node closes it."""


class Health(Enum):
    UP = auto()
    UNREACHABLE = auto()
    """Dead, or only slow: worth a try when no node is up."""
    DECLINING = auto()
    """It said that it wants no requests."""


class Upstream:
    def __init__(self, port: int) -> None:
        self.port = port
        self.health = Health.UNREACHABLE
        self.connections: set[NodeConnection] = set()
        self._idle: list[tuple[float, NodeConnection]] = []
        self._loop = asyncio.get_running_loop()

    def take_idle(self) -> NodeConnection | None:
        while self._idle:
            since, connection = self._idle.pop()
            if self._loop.time() - since < IDLE_SECONDS and not connection.transport.is_closing():
                return connection
            connection.transport.close()
        return None

    def put_idle(self, connection: NodeConnection) -> None:
        self._idle.append((self._loop.time(), connection))

    async def connect(self) -> NodeConnection:
        async with asyncio.timeout(SILENCE_SECONDS):
            _, connection = await self._loop.create_connection(
                lambda: NodeConnection(self.put_idle, self.connections), "127.0.0.1", self.port
            )
        return connection


class Balancer:
    def __init__(self, node_ports: Sequence[int]) -> None:
        self.backends = [Upstream(port) for port in node_ports]
        self._turn = 0
        self._tasks = Tasks()
        self._http = httpx.AsyncClient(timeout=SILENCE_SECONDS, transport=Connector(trust_env=False))
        self._server: asyncio.Server | None = None
        for backend in self.backends:
            self._tasks.spawn(self._watch(backend))

    async def serve(self, listener: socket.socket) -> None:
        self._server = await asyncio.get_running_loop().create_server(
            lambda: ClientConnection(self._route), sock=listener, backlog=1024
        )

    async def stop(self) -> None:
        if self._server is not None:
            self._server.close()
        await self._tasks.stop()
        await self._http.aclose()
        for backend in self.backends:
            backend.health = Health.DECLINING
            for connection in list(backend.connections):
                connection.transport.abort()

    def _route(self, exchange: Exchange) -> None:
        exchange.attempts += 1
        backend = self._next(Health.UP) or self._next(Health.UNREACHABLE)
        if backend is None or exchange.attempts > 2 * len(self.backends):
            exchange.fail(HTTPStatus.SERVICE_UNAVAILABLE, "No node is up.")
        elif connection := backend.take_idle():
            exchange.attach(connection)
        else:
            self._tasks.spawn(self._connect(backend, exchange))

    def _next(self, health: Health) -> Upstream | None:
        for _ in self.backends:
            backend = self.backends[self._turn]
            self._turn = (self._turn + 1) % len(self.backends)
            if backend.health is health:
                return backend
        return None

    async def _connect(self, backend: Upstream, exchange: Exchange) -> None:
        try:
            connection = await backend.connect()
        except OSError:
            backend.health = Health.UNREACHABLE
            connection = None
        if connection is None or connection.transport.is_closing():
            if not exchange.over:
                self._route(exchange)
        elif exchange.over:
            backend.put_idle(connection)
        else:
            exchange.attach(connection)

    async def _watch(self, backend: Upstream) -> None:
        while True:
            try:
                status = (await self._http.get(f"http://127.0.0.1:{backend.port}/_up")).status_code
            except httpx.HTTPError:
                backend.health = Health.UNREACHABLE
                self._rescue_reads(backend)
            else:
                # With `require_valid_user`, a node that serves refuses the check.
                serving = status in (HTTPStatus.OK, HTTPStatus.UNAUTHORIZED)
                backend.health = Health.UP if serving else Health.DECLINING
            await asyncio.sleep(CHECK_SECONDS)

    def _rescue_reads(self, frozen: Upstream) -> None:
        """A frozen node closes nothing, so its connections are closed for it, which sends their reads on."""
        if any(backend.health is Health.UP for backend in self.backends):
            for connection in list(frozen.connections):
                if connection.exchange is not None and connection.exchange.repeatable:
                    connection.transport.abort()
