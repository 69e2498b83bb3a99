"""Writes with `batch=ok`, which are answered before they are made."""

import asyncio
from collections.abc import Coroutine
from typing import Any

from couchring.cluster.messages import Call
from couchring.cluster.peers import Peers
from couchring.runtime.tasks import Tasks

MAX_UNFINISHED = 1000
"""Past this many, a client waits for room."""


class DrainBatches(Call[None]):
    wire_name = "DrainBatches"


class Batches:
    def __init__(self, peers: Peers) -> None:
        self._peers = peers
        peers.serve(DrainBatches, lambda *_: self.drain())
        self._room = asyncio.Semaphore(MAX_UNFINISHED)
        self._unfinished: dict[asyncio.Task[Any], None] = {}
        self._tasks = Tasks()

    async def add(self, write: Coroutine[Any, Any, object], wait: bool = False) -> None:
        await self._room.acquire()
        task = self._tasks.spawn(write)
        self._unfinished[task] = None
        task.add_done_callback(self._finished)
        if wait:
            await asyncio.wait([task])

    async def drain(self) -> None:
        if self._unfinished:
            await asyncio.wait(list(self._unfinished))

    async def drain_node(self) -> None:
        """A client's earlier connection may have gone to another worker."""
        await self._peers.tell_node(DrainBatches())

    def _finished(self, task: asyncio.Task[Any]) -> None:
        del self._unfinished[task]
        self._room.release()
