"""TCP as a node sees it: bytes come in order or not at all. A lost packet is a delay, or a broken link."""

import asyncio
from collections.abc import Callable
from contextvars import Context
from random import Random

from tests.simulation.loop import Process, VirtualLoop

_OUTSIDE = Context()
"""Bytes on the wire belong to no process, and travel on when their sender dies."""
_RETRANSMIT_SECONDS = 0.2


class Wires:
    """All that lies between the hosts."""

    def __init__(self, loop: VirtualLoop, random: Random) -> None:
        self.loop, self.random = loop, random
        self.latency = 0.001
        """The longest usual delay."""
        self.loss = 0.0
        """The share of writes that have to be sent again."""
        self.cut: set[tuple[str, str]] = set()
        """From which host to which nothing gets through."""
        self.listeners: dict[str, tuple[Process, Callable[[], asyncio.Protocol]]] = {}
        self.powered_off: set[str] = set()
        self.ends: dict[End, None] = {}
        self.tap: Callable[[bytes], None] | None = None
        self.writes = self.bytes = 0
        self._stalled: dict[End, None] = {}

    def delay(self) -> float:
        delay = self.latency * (0.1 + 0.9 * self.random.random())
        if self.loss and self.random.random() < self.loss:
            delay += _RETRANSMIT_SECONDS * self.random.random()
        return delay

    def passes(self, source: str, target: str) -> bool:
        return (source, target) not in self.cut and target not in self.powered_off

    def stall(self, end: "End") -> None:
        self._stalled[end] = None

    def retransmit(self) -> None:
        """Call this when a way has opened."""
        stalled, self._stalled = self._stalled, {}
        for end in stalled:
            self.loop.call_later(self.random.random() * _RETRANSMIT_SECONDS, end.resend, context=_OUTSIDE)

    def process_died(self, process: Process, with_host: bool) -> None:
        """The kernel closes the sockets of a killed process. A host that loses power says nothing."""
        self.listeners.pop(process.name, None)
        if with_host:
            self.powered_off.add(process.name)
        for end in [end for end in self.ends if end.process is process]:
            end.vanish() if with_host else end.abort()

    def power_on(self, host: str) -> None:
        self.powered_off.discard(host)
        self.retransmit()


class End(asyncio.Transport):
    """One end of a connection. None among the data stands for a reset."""

    other: "End"

    def __init__(self, wires: Wires, process: Process) -> None:
        self.process, self._wires = process, wires
        self._protocol: asyncio.Protocol | None = None
        self._closed = False
        self._last_arrival = 0.0
        self._backlog: list[bytes | None] = []
        wires.ends[self] = None

    def attach(self, protocol: asyncio.Protocol) -> None:
        self._protocol = protocol
        protocol.connection_made(self)

    def write(self, data: bytes) -> None:
        if not self._closed:
            wires = self._wires
            wires.writes += 1
            wires.bytes += len(data)
            if wires.tap is not None:
                wires.tap(data)
            self._send(data)

    def is_closing(self) -> bool:
        return self._closed

    def abort(self) -> None:
        if not self._closed:
            self._send(None)
            self.break_off()

    close = abort

    def break_off(self) -> None:
        """Closed at this end, so that what is still on its way here is lost."""
        if not self._closed:
            self.vanish()
            self._wires.loop.call_soon(self._lost, context=self.process.context)

    def vanish(self) -> None:
        self._closed = True
        del self._wires.ends[self]

    def resend(self) -> None:
        backlog, self._backlog = self._backlog, []
        for data in backlog:
            self._arrive(data)

    def _send(self, data: bytes | None) -> None:
        loop = self._wires.loop
        self._last_arrival = max(self._last_arrival, loop.now + self._wires.delay())
        loop.call_at(self._last_arrival, self._arrive, data, context=_OUTSIDE)

    def _arrive(self, data: bytes | None) -> None:
        wires, other = self._wires, self.other
        if self._backlog or not wires.passes(self.process.name, other.process.name):
            if not self._backlog:
                wires.stall(self)
            self._backlog.append(data)
        elif not other._closed:
            wires.loop.call_soon(other._receive, data, context=other.process.context)
        elif data is not None and other.process.dead:
            other._send(None)

    def _receive(self, data: bytes | None) -> None:
        if data is None:
            self.break_off()
        elif not self._closed:
            self._protocol.data_received(data)

    def _lost(self) -> None:
        if self._protocol is not None:
            self._protocol.connection_lost(None)


class Port:
    """The `Network` of one process. A host is named after its node, and has one port."""

    def __init__(self, wires: Wires, process: Process) -> None:
        self._wires, self._process = wires, process

    async def listen(self, host: str, port: int, accept: Callable[[], asyncio.Protocol]) -> "Port":
        self._wires.listeners[self._process.name] = self._process, accept
        return self

    def close(self) -> None:
        if self._wires.listeners.get(self._process.name, (None,))[0] is self._process:
            del self._wires.listeners[self._process.name]

    async def connect(self, host: str, port: int, protocol: asyncio.Protocol) -> None:
        wires, name = self._wires, self._process.name
        await asyncio.sleep(2 * wires.delay())
        while not (wires.passes(name, host) and wires.passes(host, name)):
            await asyncio.sleep(1)
        if host not in wires.listeners:
            raise ConnectionRefusedError
        process, accept = wires.listeners[host]
        ours, theirs = End(wires, self._process), End(wires, process)
        ours.other, theirs.other = theirs, ours
        wires.loop.call_soon(lambda: theirs.attach(accept()), context=process.context)
        ours.attach(protocol)
