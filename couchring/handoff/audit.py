"""Digest checks, which find what checkpoints cannot: a copy that has lost something it once had.

A check is noted on disk until it has run to its end, so one that is cut short is run again.
"""

import asyncio
import logging
from dataclasses import dataclass, field

from msgspec import json

from couchring.cluster.catalog import Catalog
from couchring.cluster.messages import Call, State
from couchring.cluster.peers import Peers
from couchring.cluster.problems import Problems
from couchring.cluster.tables import DATABASES
from couchring.config.core import AUDIT_HOURS
from couchring.config.values import Config
from couchring.errors import Misrouted
from couchring.handoff.transfer import Transfer
from couchring.partition.shardmap import Database
from couchring.runtime.tasks import Signal, Tasks, report, within
from couchring.storage import keys
from couchring.storage.disk import prefix_end
from couchring.storage.store import Store

log = logging.getLogger(__name__)

_REST_FACTOR = 4
"""A routine check rests this many times as long as it works."""
_RETRY_SECONDS = 1.0
_QUICK_TRIES = 10
"""A check that has failed so often is a problem, and no longer keeps the cluster from being settled."""
_SLOW_RETRY_SECONDS = 60.0
_PROBLEM = "failing_digest_check"

_OWED_NOTE = "audit/"
"""Then a database's name. The value lists the nodes that were down, and so have yet to be asked."""
_ROUTINE_NOTE = "audit-routine"
"""The database that the routine check has come to."""


class Audit(Call[None]):
    wire_name = "Audit"
    db: str


@dataclass(slots=True)
class OwedCheck:
    unasked: set[str] = field(default_factory=set)
    compared: set[tuple[int, int]] = field(default_factory=set)
    """Pairs of copy ids, which another try need not compare again."""
    awaited: set[str] = field(default_factory=set)
    """The nodes that were down at the last try. The next is when one of them is back or removed."""
    failures: int = 0
    not_before: float = 0.0


class Auditor:
    def __init__(
        self,
        config: Config,
        store: Store,
        peers: Peers,
        catalog: Catalog,
        problems: Problems,
        transfer: Transfer,
    ) -> None:
        self._config, self._store, self._peers = config, store, peers
        self._catalog, self._problems, self._transfer = catalog, problems, transfer
        base = keys.NODE + _OWED_NOTE.encode()
        self._owed = {
            key[len(base) :].decode(): OwedCheck(json.decode(store.journal.get(key) or b"", type=set[str]))
            for key in store.journal.disk.keys(base, prefix_end(base), False)
        }
        self._wanted = Signal()
        self._tasks = Tasks()
        peers.serve(Audit, lambda call, _: self._owe(call.db))

    @property
    def busy(self) -> bool:
        return any(check.failures < _QUICK_TRIES for check in self._owed.values())

    def start(self) -> None:
        self._tasks.spawn(self._serve_requests())
        self._tasks.spawn(self._routine())

    async def stop(self) -> None:
        await self._tasks.stop()

    async def audit_everywhere(self, db: Database) -> None:
        """Start a check of every copy. A node that is down is asked when it is back."""
        asked = await self._peers.broadcast(Audit(db.name))
        if unasked := {copy.node for shard in db.shards for copy in shard.copies} - asked.keys():
            await self._owe(db.name, *unasked)

    async def audit(self, db: Database) -> int:
        """Check this node's copies against every other that is up. Returns how many documents they lacked."""
        lacking = 0
        check = self._owed.get(db.name) or OwedCheck()
        for shard in db.shards:
            if ours := shard.copy_on(self._peers.name):
                others = [c for c in shard.copies if c != ours and (ours.id, c.id) not in check.compared]
                if others:
                    await self._transfer.catch_up(db, ours.id)
                for other in others:
                    if self._peers.is_up(other.node):
                        lacking += await self._transfer.verify(db, ours.id, other)
                        check.compared.add((ours.id, other.id))
                    else:
                        check.awaited.add(other.node)
        if lacking:
            log.info("a digest check of %r fetched %d documents", db.name, lacking)
        return lacking

    async def _owe(self, name: str, *unasked: str) -> None:
        # Made anew, since a check that is under way may be past what this request is about.
        earlier = self._owed.get(name) or OwedCheck()
        self._owed[name] = check = OwedCheck(earlier.unasked | set(unasked))
        self._wanted.fire()
        await self._store.set_note(_OWED_NOTE + name, json.encode(sorted(check.unasked)))

    async def _serve_requests(self) -> None:
        now = asyncio.get_running_loop().time
        while True:
            wanted = self._wanted.next()
            for name in list(self._owed):
                check = self._owed[name]
                if check.not_before <= now() and not (check.awaited and check.awaited <= self._absent()):
                    await self._try(name, check)
            await within(_RETRY_SECONDS if self._owed else None, wanted)

    def _absent(self) -> set[str]:
        peers = self._peers
        return {node for node in peers.addresses if not peers.is_up(node)}

    def _serves(self, node: str) -> bool:
        return self._peers.state_of(node) is State.SERVING

    async def _try(self, name: str, check: OwedCheck) -> None:
        try:
            if await self._runs_to_its_end(name, check) and self._owed[name] is check:
                del self._owed[name]
                self._problems.clear(_PROBLEM, name)
                await self._store.set_note(_OWED_NOTE + name, None)
        except Misrouted:
            check.awaited.clear()
        except Exception as error:
            report(error)
            check.awaited.clear()
            # What fails while a node starts, stops or refills will mend by itself.
            check.failures += all(map(self._serves, [self._peers.name, *self._peers.up()]))
            if check.failures >= _QUICK_TRIES:
                check.not_before = asyncio.get_running_loop().time() + _SLOW_RETRY_SECONDS
                message = f"The digest check of {name} keeps failing, and is tried every minute: {error!r}."
                self._problems.report(_PROBLEM, name, f"{message} 'couchring verify' compares its copies.")

    async def _runs_to_its_end(self, name: str, check: OwedCheck) -> bool:
        db = self._catalog.get(DATABASES, name)
        if db is None:
            return True
        check.unasked -= (await self._peers.tell(sorted(check.unasked - self._absent()), Audit(name))).keys()
        check.awaited = set(check.unasked)
        await self.audit(db)
        check.awaited &= self._catalog.members().keys()
        return not check.awaited and self._catalog.get(DATABASES, name) in (db, None)

    async def _routine(self) -> None:
        loop, reconfigured = asyncio.get_running_loop(), Signal()
        self._config.on_change(reconfigured.fire)
        while True:
            start = self._store.note(_ROUTINE_NOTE) if self._config[AUDIT_HOURS] else None
            if start is None and await within(self._config[AUDIT_HOURS] * 3600 or None, reconfigured.next()):
                continue
            start = start or b""
            while self._peers.addresses and (name := next(self._catalog.names(DATABASES, start), None)):
                began, start = loop.time(), name.encode() + b"\0"
                await self._check_routinely(name)
                await asyncio.sleep((loop.time() - began) * _REST_FACTOR)
            self._note_routine(None)

    async def _check_routinely(self, name: str) -> None:
        if name in self._owed or (db := self._catalog.get(DATABASES, name)) is None:
            return
        self._note_routine(name.encode())
        try:
            await self.audit(db)
        except Exception as error:
            report(error)
            await self._owe(name)

    def _note_routine(self, name: bytes | None) -> None:
        journal = self._store.journal
        with journal.unhurried():
            journal.staged[keys.NODE + _ROUTINE_NOTE.encode()] = name
            journal.commit_soon()
