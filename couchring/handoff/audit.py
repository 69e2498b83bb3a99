"""Digest checks, which find what checkpoints cannot: a copy that has lost something it once had."""

import asyncio
import logging

from couchring.cluster.messages import Call
from couchring.cluster.site import Site
from couchring.cluster.tables import DATABASES
from couchring.config.core import AUDIT_HOURS
from couchring.handoff.transfer import Transfer
from couchring.partition.shardmap import Database
from couchring.tasks import Signal, Tasks, report, within

log = logging.getLogger(__name__)

_REST_FACTOR = 4
"""A routine check rests this many times as long as it works."""


class Audit(Call[None]):
    db: str


class Auditor:
    def __init__(self, site: Site, transfer: Transfer) -> None:
        self._site, self._transfer = site, transfer
        self._requested: dict[str, None] = {}
        """Not yet begun. A check that is under way may be past what a new request is about."""
        self._working = False
        self._wanted = Signal()
        self._tasks = Tasks()
        site.peers.serve(Audit, self._on_audit)

    @property
    def busy(self) -> bool:
        return self._working or bool(self._requested)

    def start(self) -> None:
        self._tasks.spawn(self._serve_requests())
        self._tasks.spawn(self._routine())

    async def stop(self) -> None:
        await self._tasks.stop()

    async def audit_everywhere(self, db: Database) -> None:
        """Start a check of every copy."""
        await self._site.peers.broadcast(Audit(db.name))

    async def audit(self, db: Database) -> int:
        """Check this node's copies against every other that is up. Returns how many documents they lacked."""
        site, lacking = self._site, 0
        for shard in db.shards:
            if ours := shard.copy_on(site.name):
                await self._transfer.catch_up(db, ours.id)
                for other in shard.copies:
                    if other != ours and site.peers.is_up(other.node):
                        lacking += await self._transfer.verify(db, ours.id, other)
        if lacking:
            log.info("a digest check of %r fetched %d documents", db.name, lacking)
        return lacking

    def _on_audit(self, call: Audit, _sender: str) -> None:
        self._requested[call.db] = None
        self._wanted.fire()

    async def _serve_requests(self) -> None:
        while True:
            # Peers are answered before this task starts, so requests may be waiting already.
            while self._requested:
                name = next(iter(self._requested))
                del self._requested[name]
                self._working = True
                await self._audit_named(name)
                self._working = False
            await self._wanted.next().wait()

    async def _routine(self) -> None:
        loop, site, reconfigured = asyncio.get_running_loop(), self._site, Signal()
        site.config.on_change(reconfigured.fire)
        while True:
            if await within(site.config[AUDIT_HOURS] * 3600 or None, reconfigured.next()):
                continue
            after = b""
            while site.peers.addresses and (name := next(site.catalog.names(DATABASES, after), None)):
                began, after = loop.time(), name.encode() + b"\0"
                await self._audit_named(name)
                await asyncio.sleep((loop.time() - began) * _REST_FACTOR)

    async def _audit_named(self, name: str) -> None:
        try:
            await self.audit(self._site.catalog.database(name))
        except Exception as error:
            report(error)
