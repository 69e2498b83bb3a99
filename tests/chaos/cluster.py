"""The real cluster, in the shape in which the simulation's clients expect theirs."""

import asyncio
import time
from random import Random
from typing import Any

import httpx

from tests.chaos.haproxy import NODE_HEADER
from tests.chaos.hosts import Hosts
from tests.harness.program import Program
from tests.simulation.client import Exchange
from tests.simulation.cluster import Unsettled
from tests.simulation.history import History, Kind, Trouble
from tests.simulation.machine import ADMIN

SETTLE_SECONDS = 180
HANG_SECONDS = 90
"""Longer than any fault, and than a node waits for a slow copy."""


class Cluster:
    """For one round. Every request goes through HAProxy."""

    def __init__(self, hosts: Hosts, http: httpx.AsyncClient, random: Random) -> None:
        self.hosts, self.random, self.history = hosts, random, History()
        self.began = time.time()
        self._zero = time.monotonic()
        self._http = http

    @property
    def now(self) -> float:
        return time.monotonic() - self._zero

    def members(self) -> list[Program]:
        return [node for node in self.hosts.nodes.values() if node.data.exists()]

    def note(self, text: str) -> None:
        self.history.events.append((self.now, text))

    def begin(self, kind: Kind, node: str = "") -> Trouble:
        self.history.troubles.append(trouble := Trouble(kind, node, self.now))
        return trouble

    def end(self, trouble: Trouble) -> None:
        trouble.end = self.now

    async def idle(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    async def start(self, program: Program) -> None:
        self.note(f"{program.name} starts")
        await asyncio.to_thread(program.start)
        self.note(f"{program.name} is up")

    async def request(
        self, method: str, target: str, body: Any = None, via: None = None, login: tuple[str, str] = ADMIN
    ) -> Exchange:
        exchange = Exchange("", method, target, self.now)
        try:
            async with self._http.stream(method, target, json=body, auth=login) as response:
                exchange.node = response.headers.get(NODE_HEADER, "")
                exchange.body = await response.aread()
            exchange.status = response.status_code
            exchange.copies = int(response.headers.get("x-couchring-copies", 0))
        except httpx.TransportError as error:
            exchange.body = repr(error).encode()
        exchange.end = self.now
        self.history.exchanges.append(exchange)
        return exchange

    async def demand(self, method: str, target: str, body: Any = None, done: int = 0) -> Any:
        """A request that the round cannot go on without. `done` is its status if an earlier try got in."""
        deadline = self.now + SETTLE_SECONDS
        while True:
            exchange = await self.request(method, target, body)
            if 200 <= exchange.status < 300 or (done and exchange.status == done):
                return exchange.json
            if 400 <= exchange.status < 500 or self.now > deadline:
                raise Unsettled(f"a request that had to succeed failed: {exchange}")
            await asyncio.sleep(1)

    async def settle(self) -> None:
        deadline = self.now + SETTLE_SECONDS
        while True:
            status = await self.request("GET", "/_cluster")
            if status.status == 200 and status.json["settled"] and status.json["catalog"]["healthy"]:
                return
            if self.now > deadline:
                jobs = await self.request("GET", "/_cluster/jobs")
                raise Unsettled(f"not settled after {SETTLE_SECONDS} s: {status.body} {jobs.body[-1500:]}")
            await asyncio.sleep(0.5)
