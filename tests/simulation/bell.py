"""Feeds that wait, on a database of their own, all through the faults for one write that comes after."""

import asyncio

from tests.simulation.cluster import Cluster, Unsettled

LISTENERS = 2
_PATIENCE_SECONDS = 2


class Bell:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._listeners: list[asyncio.Task[None]] = []

    async def prepare(self) -> None:
        await self._cluster.demand("PUT", "/quiet?q=1")
        self._listeners = [asyncio.create_task(self._listen()) for _ in range(LISTENERS)]

    async def ring(self) -> None:
        await self._cluster.demand("PUT", "/quiet/bell", {})
        _, asleep = await asyncio.wait(self._listeners, timeout=_PATIENCE_SECONDS)
        if asleep:
            raise Unsettled("a waiting feed was not woken by a write")

    async def _listen(self) -> None:
        while True:
            page = await self._cluster.request("GET", "/quiet/_changes?feed=longpoll&heartbeat=true")
            if page.status == 200 and page.json["results"]:
                return
            await asyncio.sleep(0.3)
