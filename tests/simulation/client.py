"""HTTP requests, handed straight to a node's ASGI application."""

import asyncio
from base64 import b64encode
from dataclasses import dataclass
from typing import Any

from msgspec import json

from tests.simulation.machine import ADMIN, Machine

NO_ANSWER = 0
"""The status of a request whose node died, or whose body broke off."""


@dataclass(slots=True)
class Exchange:
    node: str
    method: str
    target: str
    start: float
    end: float = 0.0
    status: int = NO_ANSWER
    copies: int = 0
    body: bytes = b""

    @property
    def json(self) -> Any:
        return json.decode(self.body)

    def __str__(self) -> str:
        return (
            f"[{self.start:.4f}-{self.end:.4f}] {self.method} {self.target} via {self.node}: "
            f"{self.status} {self.body[:200].decode(errors='replace').strip()!r}"
        )


async def send(
    machine: Machine, method: str, target: str, body: Any = None, login: tuple[str, str] = ADMIN
) -> Exchange:
    loop = asyncio.get_running_loop()
    exchange = Exchange(machine.name, method, target, loop.time())
    if machine.serving:
        done = loop.create_future()
        machine.requests[done] = None
        machine.process.spawn(_serve(machine.app, exchange, body, login, done))
        await done
        del machine.requests[done]
    exchange.end = loop.time()
    return exchange


async def _serve(app, exchange: Exchange, body: Any, login: tuple[str, str], done: asyncio.Future) -> None:
    path, _, query = exchange.target.encode().partition(b"?")
    content = b"" if body is None else json.encode(body)
    headers = [
        (b"host", exchange.node.encode()),
        (b"authorization", b"Basic " + b64encode(":".join(login).encode())),
        (b"accept", b"application/json"),
        (b"content-type", b"application/json"),
        (b"content-length", b"%d" % len(content)),
    ]
    scope = {"type": "http", "scheme": "http", "client": ("client", 1), "server": (exchange.node, 80)}
    scope |= {"method": exchange.method, "raw_path": path, "query_string": query, "headers": headers}
    inbox, start, pieces = [{"type": "http.request", "body": content, "more_body": False}], {}, []

    async def receive() -> dict[str, Any]:
        return inbox.pop() if inbox else await done.get_loop().create_future()

    async def reply(message: dict[str, Any]) -> None:
        if message["type"] == "http.response.start":
            start.update(message)
            return
        pieces.append(message.get("body", b""))
        if not message.get("more_body"):
            exchange.status, exchange.body = start["status"], b"".join(pieces)
            exchange.copies = int(dict(start["headers"]).get(b"x-couchring-copies", 0))

    try:
        await app(scope, receive, reply)
    finally:
        if not done.done():
            done.set_result(None)
