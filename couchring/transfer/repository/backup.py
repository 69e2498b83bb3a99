"""Saves databases into a repository, and commits them to its log."""

import time
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

from msgspec.structs import replace

from couchring.errors import CouchError
from couchring.terminal import Advance, Failed, progress, warn
from couchring.transfer import databases
from couchring.transfer.repository.log import LogHead, time_text
from couchring.transfer.repository.model import LogEntry, SavedDatabase
from couchring.transfer.repository.objects import Repository
from couchring.transfer.repository.saving import DatabaseSaver
from couchring.transfer.server import Server, get

_CHECKPOINT_SECONDS = 2.0
"""About this much work is lost with a kill. It is also one database's turn while others wait."""
_MAX_RACES = 50
_IMPATIENT = {"retries_per_request": 2, "connection_timeout": 10_000}
"""While following, one database that cannot be read must not hold up the others for long."""


@dataclass
class BackedUp:
    snapshot: str | None = None
    """The time of the last one."""
    databases: int = 0
    documents: int = 0
    """Those that had changed."""
    bytes: int = 0
    failures: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class _Uncommitted:
    saved: SavedDatabase
    documents: int
    before: SavedDatabase | None
    generation: int


class Backup:
    def __init__(self, repository: Repository, server: Server, only: str | None) -> None:
        self.repository, self.server, self.only = repository, server, only
        self.head = LogHead(repository)
        self.done = BackedUp()
        self._source = ""
        self._uncommitted: dict[str, _Uncommitted] = {}
        self._committed_at = time.monotonic()

    async def start(self, new_source: bool) -> None:
        async with self.server.open() as root:
            self._source = str((await get(root, "", dict[str, Any])).get("uuid", ""))
        await self.head.load()
        if self.head.last and self.head.last.source != self._source and not new_source:
            raise Failed(
                f"{self.repository.location} has the backups of another server; use another repository, "
                "or give --new-source if this server has taken that one's place"
            )

    async def names(self) -> list[str]:
        """With those that the server no longer has, whose deletion is to be noted."""
        if self.only:
            return [self.only]
        listed = [name async for name in self.server.databases() if name not in databases.DERIVED]
        return sorted({*listed, *self.head.databases})

    async def save_all(self) -> None:
        """Ends with a snapshot, whether or not anything has changed."""
        todo = deque(names := await self.names())
        self.done.failures.clear()
        for _ in range(_MAX_RACES):
            while todo:
                await self._save_whole(todo.popleft(), todo)
            if self.only in self.done.failures:
                raise Failed(self.done.failures[self.only or ""])
            todo.extend(await self._commit(is_snapshot=True))
            if not todo:
                self.done.databases = len(self.head.databases.keys() & names - self.done.failures.keys())
                return
        raise Failed(f"another backup keeps saving the same databases into {self.repository.location}")

    async def save_changes(self, names: Iterable[str]) -> set[str]:
        """One turn for each, with snapshots if anything has changed. Returns those still behind."""
        behind: set[str] = set()
        self._committed_at = time.monotonic()
        for name in names:
            if not await self._save(name, lambda _: None, _IMPATIENT) or name in self.done.failures:
                behind.add(name)
            if self._uncommitted and time.monotonic() > self._committed_at + _CHECKPOINT_SECONDS:
                behind |= await self._commit(is_snapshot=True)
        return behind | await self._commit(is_snapshot=True) if self._uncommitted else behind

    async def _save_whole(self, name: str, todo: deque[str]) -> None:
        total = None
        if name not in self.head.databases and self.only:
            async with self.server.open(name) as db:
                info = await databases.info_of(db)
            total = info.documents if info else None
        with progress(name, total) as advance:
            finished = False
            while not finished:
                finished = await self._save(name, advance, {})
                is_due = not finished or time.monotonic() > self._committed_at + _CHECKPOINT_SECONDS
                if self._uncommitted and is_due:
                    todo.extend(await self._commit(is_snapshot=False))

    async def _save(self, name: str, advance: Advance, options: dict[str, int]) -> bool:
        """False if there is more to read. A database that cannot be read is noted among the failures."""
        before, generation = self.head.databases.get(name), self.head.lineage.generation
        try:
            async with self.server.open(name, **options) as db:
                saver = DatabaseSaver(self.repository, generation, self.server, name, db)
                saved = await saver.save(before, _CHECKPOINT_SECONDS, advance)
        except CouchError as error:
            # This raises for a server that is down or refuses the login, which would fail every database.
            async with self.server.open(retries_per_request=0) as root:
                await get(root, "", object)
            if name not in self.done.failures and not self.only:
                warn(f"{name}: {error.reason}")
            self.done.failures[name] = str(error.reason)
            return True
        self.done.failures.pop(name, None)
        if _is_news(saved, before):
            self._uncommitted[name] = _Uncommitted(saved, saver.documents, before, generation)
        return saved.complete

    async def _commit(self, *, is_snapshot: bool) -> set[str]:
        """Returns the databases to save again, because another backup or a pruning has come between."""
        head, entry = self.head, None
        waiting, self._uncommitted = self._uncommitted, {}
        while entry is None:
            valid = {
                name: each
                for name, each in waiting.items()
                if (each.before, each.generation) == (head.databases.get(name), head.lineage.generation)
            }
            lost = waiting.keys() - valid.keys()
            if lost and not valid:
                return lost
            draft = LogEntry(
                number=0,
                time=datetime.now(UTC),
                source=self._source,
                lineage=head.lineage,
                is_snapshot=is_snapshot and not lost,
                databases=[each.saved for each in valid.values()],
                missed=sorted(self.done.failures),
                bytes=self.repository.written - self.done.bytes,
            )
            entry = await head.append(draft)
        self._committed_at = time.monotonic()
        self.done.documents += sum(each.documents for each in valid.values())
        self.done.bytes = self.repository.written
        if entry.is_snapshot:
            self.done.snapshot = time_text(entry.time)
        return lost


def _is_news(saved: SavedDatabase, before: SavedDatabase | None) -> bool:
    if before is None:
        return saved.description is not None
    # A sequence can change with no document, as when another copy answers.
    return replace(saved, seq=before.seq) != before
