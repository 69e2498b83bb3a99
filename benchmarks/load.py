"""A closed-loop HTTP load generator that costs far less for each request than any server it is aimed at."""

import asyncio
import time
from base64 import b64encode
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from urllib.parse import urlsplit

import httptools
import uvloop

Ask = Callable[[], tuple[str, str, bytes, bytes]]
"""Makes a request: its method, path and body, and bytes that the answer must hold."""
Hear = Callable[[bytes], None] | None
"""Is given the body of each answer."""


@dataclass(frozen=True)
class Rate:
    per_second: float
    p99_ms: float | None = None
    latencies: Sequence[float] = ()


def head_for(url: str) -> bytes:
    parts = urlsplit(url)
    if parts.hostname not in ("127.0.0.1", "localhost", "::1"):
        raise SystemExit("Benchmarks are aimed only at this machine.")
    login = b64encode(f"{parts.username}:{parts.password}".encode())
    return b"Host: localhost\r\nAuthorization: Basic %b\r\nContent-Type: application/json\r\n" % login


class _Client(asyncio.Protocol):
    def __init__(
        self, head: bytes, ask: Ask, hear: Hear, goes_on: Callable[[], bool], latencies: list[float]
    ) -> None:
        self._hear = hear
        self.done = asyncio.get_running_loop().create_future()
        self._head, self._ask, self._goes_on, self._latencies = head, ask, goes_on, latencies
        self._parser = httptools.HttpResponseParser(self)
        self.data_received = self._parser.feed_data

    def connection_made(self, transport) -> None:
        self._transport = transport

    def connection_lost(self, error) -> None:
        if not self.done.done():
            self.done.set_exception(SystemExit(f"The server closed a connection: {error}"))

    def send(self) -> None:
        method, path, body, self._expected = self._ask()
        self._answer, self._began = b"", time.perf_counter()
        line = f"{method} {path} HTTP/1.1\r\nContent-Length: {len(body)}\r\n".encode()
        self._transport.write(line + self._head + b"\r\n" + body)

    def on_body(self, piece: bytes) -> None:
        self._answer += piece

    def on_message_complete(self) -> None:
        self._latencies.append(time.perf_counter() - self._began)
        if self._parser.get_status_code() not in (200, 201) or self._expected not in self._answer:
            self.done.set_exception(SystemExit(f"Wanted {self._expected!r}, got {self._answer[:300]!r}"))
        else:
            if self._hear:
                self._hear(self._answer)
            if self._goes_on():
                self.send()
                return
            self.done.set_result(None)
        self._transport.close()


def p99_ms(seconds: list[float]) -> float:
    return 1000 * sorted(seconds)[len(seconds) * 99 // 100]


def hammer_while(
    urls: Sequence[str], ask: Ask, connections: int, goes_on: Callable[[], bool], hear: Hear = None
) -> Rate:
    async def run() -> Rate:
        latencies: list[float] = []
        clients = []
        for number in range(connections):
            url = urls[number % len(urls)]
            clients.append(_Client(head_for(url), ask, hear, goes_on, latencies))
            await asyncio.get_running_loop().create_connection(
                lambda: clients[-1], urlsplit(url).hostname, urlsplit(url).port
            )
        began = time.perf_counter()
        for client in clients:
            client.send()
        await asyncio.gather(*(client.done for client in clients))
        return Rate(len(latencies) / (time.perf_counter() - began), p99_ms(latencies), latencies)

    return uvloop.run(run())


def hammer(urls: Sequence[str], ask: Ask, connections: int, seconds: float, hear: Hear = None) -> Rate:
    end = time.perf_counter() + seconds
    return hammer_while(urls, ask, connections, lambda: time.perf_counter() < end, hear)
