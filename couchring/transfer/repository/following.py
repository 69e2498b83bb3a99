"""A backup that goes on: a round every few seconds, and a hold on the tombstones that it has not saved."""

import asyncio
import time
from collections import deque
from collections.abc import Iterator

from msgspec import Struct

from couchring.documents import json
from couchring.errors import CouchError
from couchring.replicator.spec import Seq, as_parameter
from couchring.runtime.tasks import within
from couchring.terminal import warn
from couchring.transfer.repository.backup import Backup

ROUND_SECONDS = 2.0
AT_RISK_SECONDS = 10.0
"""The promise. The operator is told when it is not kept."""

_SWEEP_SECONDS = 1.0
"""Of each round, for databases that `_db_updates` has not named: it may miss local documents and settings."""
_RENEW_SECONDS = 30.0
_POSITIONS_PER_REQUEST = 1000


class _Update(Struct):
    db_name: str


class _Updates(Struct):
    results: list[_Update]
    last_seq: Seq


class _TombstoneHold:
    def __init__(self, backup: Backup) -> None:
        self._backup = backup
        scope = backup.repository.fingerprint((backup.only or "").encode())
        self.name = f"backup-{scope[:12]}"
        self._told: dict[str, str] = {}
        self._renew_at = 0.0
        self._refused = False

    async def move(self, *, stopped: bool = False) -> None:
        """To what the repository has for certain."""
        backup, is_due = self._backup, stopped or time.monotonic() >= self._renew_at
        saved = {
            name: each.seq for name, each in backup.head.databases.items() if backup.only in (None, name)
        }
        # All of them now and then, since the server keeps only those of databases that erase tombstones.
        news = [(name, seq) for name, seq in saved.items() if is_due or self._told.get(name) != seq]
        if not is_due and (self._refused or not news):
            return
        about = {"database": backup.only, "reader": f"the backup into {backup.repository.location}"}
        async with backup.server.open(retries_per_request=0, connection_timeout=3000) as root:
            for at in range(0, len(news) or 1, _POSITIONS_PER_REQUEST):
                body = about | {"stopped": stopped, "positions": dict(news[at : at + _POSITIONS_PER_REQUEST])}
                try:
                    answer = await root.request("PUT", f"_cluster/holds/{self.name}", body=json.encode(body))
                    answer.read(object)
                except CouchError as error:
                    if not self._refused:
                        warn(f"The server cannot be told which tombstones to keep: {error.reason}")
                    self._refused = True
                    break
            else:
                self._told, self._refused = saved, False
        if is_due:
            self._renew_at = time.monotonic() + _RENEW_SECONDS


class Follower:
    def __init__(self, backup: Backup) -> None:
        self._backup, self._hold = backup, _TombstoneHold(backup)
        self._since: str | None = None
        self._due: set[str] = set()
        self._sweep: deque[str] = deque()

    async def begin(self) -> None:
        """The first, whole backup."""
        await self._hold.move()
        await self._updated()
        await self._backup.save_all()
        await self._hold.move()

    async def follow(self, stop: asyncio.Event) -> None:
        """Ends with a last backup, so that what was written before the stop is saved."""
        began = saved_at = time.monotonic()
        is_late, trouble = False, None
        while not await within(max(0.0, began + ROUND_SECONDS - time.monotonic()), stop):
            began = time.monotonic()
            try:
                await self._round()
                trouble = self._backup.done.failures.get(self._backup.only or "")
            except (CouchError, OSError) as error:
                trouble = str(error.reason if isinstance(error, CouchError) else error)
            was_late, is_late = is_late, time.monotonic() > saved_at + AT_RISK_SECONDS
            if not (trouble or self._due):
                saved_at = began
            if is_late and not was_late:
                cause = trouble or "reading the changes takes longer"
                warn(f"More than {AT_RISK_SECONDS:.0f} s of writes may be unsaved: {cause}. Going on.")
            elif was_late and not is_late:
                warn("The backup has caught up.")
        try:
            await self._backup.save_all()
        finally:
            await self._hold.move(stopped=True)

    async def _round(self) -> None:
        backup = self._backup
        names, updated = set(await backup.names()), await self._updated()
        self._due |= (names if updated is None else updated) | (names - backup.head.databases.keys())
        self._due &= names
        self._due = await backup.save_changes(self._turns(names))
        await self._hold.move()

    def _turns(self, names: set[str]) -> Iterator[str]:
        yield from sorted(self._due)
        self._sweep = self._sweep or deque(sorted(names))
        until = time.monotonic() + _SWEEP_SECONDS
        while self._sweep and time.monotonic() < until:
            if (name := self._sweep.popleft()) in names and name not in self._due:
                yield name

    async def _updated(self) -> set[str] | None:
        """The databases that have changed since this was last asked. None if the server does not say."""
        if self._backup.only:
            return None
        since, self._since = self._since, None
        async with self._backup.server.open(retries_per_request=0) as root:
            answer = await root.request("GET", "_db_updates", {"since": since or "now"})
        if not answer.ok:
            return None
        updates = answer.read(_Updates)
        self._since = as_parameter(updates.last_seq)
        return None if since is None else {each.db_name for each in updates.results}
