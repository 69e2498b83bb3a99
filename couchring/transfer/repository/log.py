"""The repository's log: numbered entries, each of which says what has been added.

Nothing counts until an entry names it, and an entry is written only if its number is free. So a writer that
is killed leaves nothing wrong behind, and writers need no lock.
"""

import re
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from itertools import chain

from msgspec.structs import replace

from couchring.terminal import Failed
from couchring.transfer.databases import Description
from couchring.transfer.repository.model import Lineage, LogEntry, SavedDatabase
from couchring.transfer.repository.objects import Repository

LOG = "log"

_ENTRY = re.compile(LOG + r"/([0-9]{12})")
_SUMMARY_EVERY = 100
"""A backup reads no more entries than this before it starts."""
_TICK = timedelta(milliseconds=1)


def entry_name(number: int) -> str:
    return f"{LOG}/{number:012}"


def time_text(time: datetime) -> str:
    """Exact, so that it names that very snapshot when it is given to `--at`."""
    return time.astimezone(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


async def entry_numbers(repository: Repository) -> list[int]:
    return [int(found[1]) for name in await repository.store.names(LOG) if (found := _ENTRY.fullmatch(name))]


async def last_entry(repository: Repository) -> LogEntry | None:
    numbers = await entry_numbers(repository)
    return await repository.read_json(entry_name(numbers[-1]), LogEntry) if numbers else None


def entries(repository: Repository, first: int, last: int) -> AsyncIterator[LogEntry]:
    return repository.read_each(map(entry_name, range(first, last + 1)), LogEntry)


async def base_of(repository: Repository, lineage: Lineage) -> list[SavedDatabase]:
    return await repository.read_json(lineage.base, list[SavedDatabase]) if lineage.base else []


class LogHead:
    """The end of the log, and where each database stands there."""

    def __init__(self, repository: Repository) -> None:
        self._repository = repository
        self.last: LogEntry | None = None
        self.databases: dict[str, SavedDatabase] = {}

    @property
    def lineage(self) -> Lineage:
        return self.last.lineage if self.last else Lineage()

    async def load(self) -> None:
        repository = self._repository
        if (last := await last_entry(repository)) is None:
            return
        self.databases, first = {}, last.number - last.number % _SUMMARY_EVERY
        if first <= last.lineage.first:
            first = last.lineage.first
            self._note(await base_of(repository, last.lineage))
        async for entry in entries(repository, first, last.number):
            self._advance(entry)

    async def append(self, draft: LogEntry) -> LogEntry | None:
        """Gives it its number and time. None if another writer came first; this has then caught up."""
        repository, before, now = self._repository, self.last, datetime.now(UTC)
        time = now.replace(microsecond=now.microsecond // 1000 * 1000)
        number = before.number + 1 if before else 1
        entry = replace(
            draft,
            number=number,
            time=max(time, before.time + _TICK) if before else time,
            summary=None if number % _SUMMARY_EVERY else list(self.databases.values()),
        )
        if await repository.create(entry_name(number), entry) and await self._counts(entry):
            self._advance(entry)
            return entry
        await self.load()
        return None

    async def _counts(self, entry: LogEntry) -> bool:
        """A number is also free once its entry has been pruned, but then so has the one before."""
        if self.last is not None:
            try:
                if await self._repository.read_json(entry_name(self.last.number), LogEntry) == self.last:
                    return True
            except Failed:
                pass
        latest = await last_entry(self._repository)
        return latest is not None and latest.lineage.first <= entry.number

    def _advance(self, entry: LogEntry) -> None:
        self._note([*(entry.summary or ()), *entry.databases])
        self.last = entry

    def _note(self, databases: list[SavedDatabase]) -> None:
        for each in databases:
            if each.description is None:
                self.databases.pop(each.name, None)
            else:
                self.databases[each.name] = replace(each, packs=[], fresh=False)


@dataclass
class Layers:
    """What makes up one database, the oldest first. Only the first may be fresh."""

    complete: list[SavedDatabase] = field(default_factory=list)
    """Up to the last time that it was saved whole."""
    partial: list[SavedDatabase] = field(default_factory=list)
    """Those since, from a backup that is under way or was cut short."""

    def add(self, saved: SavedDatabase) -> None:
        if saved.fresh:
            self.partial = []
        self.partial.append(saved)
        if saved.complete:
            if self.partial[0].fresh:
                self.complete = []
            self.complete += self.partial
            self.partial = []


def merged(layers: list[SavedDatabase]) -> SavedDatabase:
    packs = list(chain.from_iterable(each.packs for each in layers))
    return replace(layers[-1], packs=packs, fresh=layers[0].fresh)


@dataclass
class Snapshot:
    entry: LogEntry
    layers: dict[str, Layers]

    def databases(self) -> list[tuple[Description, SavedDatabase]]:
        """By name, each with all of its packs."""
        whole = (merged(each.complete) for _, each in sorted(self.layers.items()) if each.complete)
        return [(saved.description, saved) for saved in whole if saved.description]


async def every_entry(repository: Repository) -> AsyncIterator[LogEntry]:
    if last := await last_entry(repository):
        async for entry in entries(repository, last.lineage.first, last.number):
            yield entry


def snapshot_entries(repository: Repository) -> AsyncIterator[LogEntry]:
    return (entry async for entry in every_entry(repository) if entry.is_snapshot)


async def find_snapshot(repository: Repository, at: datetime | None) -> Snapshot | None:
    """The last one at or before that time."""
    if (last := await last_entry(repository)) is None:
        return None
    lineage, found = last.lineage, None
    layers: dict[str, Layers] = {}
    waiting = await base_of(repository, lineage)
    async for entry in entries(repository, lineage.first, last.number):
        if at is not None and entry.time > at:
            break
        if lineage.base is None or entry.number > lineage.first:
            waiting += entry.databases
        if entry.is_snapshot:
            for saved in waiting:
                layers.setdefault(saved.name, Layers()).add(saved)
            found, waiting = entry, []
    return None if found is None else Snapshot(found, layers)


async def snapshot_at(repository: Repository, at: datetime | None) -> Snapshot:
    if snapshot := await find_snapshot(repository, at):
        return snapshot
    if at is not None and (oldest := await anext(snapshot_entries(repository), None)):
        raise Failed(
            f"nothing was saved by {time_text(at)}; the oldest snapshot is of {time_text(oldest.time)}"
        )
    raise Failed(f"{repository.location} has no snapshot yet: no backup into it has finished")


async def packs_so_far(repository: Repository, name: str) -> list[str]:
    """Of one database, with those of a backup that has not finished."""
    packs: list[str] = []
    async for saved in every_layer(repository, await last_entry(repository)):
        if saved.name == name:
            if saved.fresh:
                packs = []
            packs += saved.packs
    return packs


async def every_layer(repository: Repository, last: LogEntry | None) -> AsyncIterator[SavedDatabase]:
    """Of every database, in order, from the base up to that entry."""
    if last is not None:
        for saved in await base_of(repository, last.lineage):
            yield saved
        async for entry in entries(repository, last.lineage.first + bool(last.lineage.base), last.number):
            for saved in entry.databases:
                yield saved
