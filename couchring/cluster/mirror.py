"""This node's own copy of the catalog, on its disk. It serves every read, so no request waits for etcd."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import takewhile
from typing import Any

from msgspec import Struct

from couchring.cluster.tables import IDENTITY, SELF, Identity, T, Table
from couchring.runtime.caches import BoundedDict
from couchring.runtime.tasks import Signal
from couchring.storage import keys
from couchring.storage.disk import prefix_end
from couchring.storage.journal import Journal

REMEMBERED_CHANGES = 10_000
"""A peer that is further behind than this gets the whole catalog."""
DECODED_RECORDS = 20_000

_SMALL_TABLE = 1000
_EPOCH = keys.NODE + b"epoch"


class Entry(Struct, array_like=True, gc=False):
    key: str
    value: bytes | None
    """None for a record that is, or is to be, deleted."""
    epoch: int
    """Of its last change. In a change to be made, the epoch that the record must still have: 0 if absent."""


class Mirror:
    def __init__(self, journal: Journal) -> None:
        self.journal = journal
        self.epoch = int.from_bytes(journal.get(_EPOCH) or b"")
        self.advanced = Signal()
        self._decoded: BoundedDict[str, Any] = BoundedDict(DECODED_RECORDS)
        self._listed: dict[str, list[str]] = {}
        """The names in small tables, such as the members, which every change to the catalog reads."""
        self._whole: dict[str, dict[str, Any]] = {}
        """The records of those tables, until one changes."""
        self._recent: deque[tuple[int, str]] = deque()
        self._remembered_since = self.epoch
        self._listeners: dict[str, list[tuple[Table[Any], Callable[[str, Any, Any], None]]]] = {}
        """By the table's prefix."""

    @property
    def identity(self) -> Identity | None:
        return self.get(IDENTITY, SELF)

    def get(self, table: Table[T], name: str) -> T | None:
        key = table.prefix + name
        try:
            record: T = self._decoded[key]
        except KeyError:
            if (value := self.entry(key).value) is None:
                return None
            record = self._decoded[key] = table.decode(value)
        return record

    def entry(self, key: str) -> Entry:
        stored = self.journal.get(keys.CATALOG + key.encode())
        return Entry(key, stored[8:], int.from_bytes(stored[:8])) if stored else Entry(key, None, 0)

    def names(
        self, table: Table[Any], start: bytes = b"", stop: bytes = b"\xff", reverse: bool = False
    ) -> Iterator[str]:
        """In order of their UTF-8, from `start` up to `stop`. A change shows here once it is on disk."""
        base = keys.CATALOG + table.prefix.encode()
        return (
            key[len(base) :].decode() for key in self.journal.disk.keys(base + start, base + stop, reverse)
        )

    def records(self, table: Table[T]) -> dict[str, T]:
        """A whole table, as of the current epoch."""
        if (whole := self._whole.get(table.prefix)) is not None:
            return whole.copy()
        names = self._listed.get(table.prefix)
        if names is None:
            changed = (key for _, key in self._unwritten() if key.startswith(table.prefix))
            names = sorted({*self.names(table), *(key.removeprefix(table.prefix) for key in changed)})
            if len(names) <= _SMALL_TABLE:
                self._listed[table.prefix] = names
        records = {name: record for name in names if (record := self.get(table, name)) is not None}
        if len(names) <= _SMALL_TABLE:
            self._whole[table.prefix] = records.copy()
        return records

    def entries(self) -> list[Entry]:
        found = self.journal.disk.keys(keys.CATALOG, prefix_end(keys.CATALOG))
        names = sorted({*(key[1:].decode() for key in found), *(key for _, key in self._unwritten())})
        return [entry for entry in map(self.entry, names) if entry.value is not None]

    def changes_since(self, epoch: int) -> list[Entry] | None:
        """None if that is too long ago."""
        if epoch < self._remembered_since:
            return None
        later = list(takewhile(lambda change: change[0] > epoch, reversed(self._recent)))
        return [self.entry(key) for key in dict.fromkeys(key for _, key in reversed(later))]

    def on_change(self, table: Table[T], listener: Callable[[str, T | None, T | None], None]) -> None:
        """The listener gets the name, the old record and the new. What it stages is committed with them."""
        self._listeners.setdefault(table.prefix, []).append((table, listener))

    def apply(self, changes: Iterable[Entry], epoch: int) -> None:
        """Take in everything that changed up to `epoch`. An epoch that is already reached is ignored."""
        if epoch <= self.epoch:
            return
        changed = []
        for entry in changes:
            old = self.entry(entry.key).value
            stored = None if entry.value is None else entry.epoch.to_bytes(8) + entry.value
            self.journal.staged[keys.CATALOG + entry.key.encode()] = stored
            self._decoded.pop(entry.key, None)
            for prefix in list(filter(entry.key.startswith, self._listed)):
                self._whole.pop(prefix, None)
                if old is None or stored is None:
                    del self._listed[prefix]
            self._recent.append((epoch, entry.key))
            if old != entry.value:
                changed.append((entry.key, old, entry.value))
        self.epoch = epoch
        self.journal.staged[_EPOCH] = epoch.to_bytes(8)
        self.journal.commit_soon()
        while len(self._recent) > REMEMBERED_CHANGES and not self._is_unwritten(self._recent[0][1]):
            self._remembered_since = max(self._remembered_since, self._recent.popleft()[0])
        for key, old, new in changed:
            self._announce(key, old, new)
        self.advanced.fire()

    def replace(self, entries: list[Entry], epoch: int) -> None:
        """Take in the whole catalog as of `epoch`."""
        ours = {entry.key: entry for entry in self.entries()}
        changes = [entry for entry in entries if ours.pop(entry.key, None) != entry]
        if epoch > self.epoch:
            # A record may have come and gone on the way, and a copy that is partway there would have it.
            self._remembered_since = epoch
        self.apply(changes + [Entry(key, None, epoch) for key in ours], epoch)

    def _announce(self, key: str, old: bytes | None, new: bytes | None) -> None:
        for prefix in list(filter(key.startswith, self._listeners)):
            name = key.removeprefix(prefix)
            for table, listener in self._listeners[prefix]:
                listener(name, old and table.decode(old), new and self.get(table, name))

    def _is_unwritten(self, key: str) -> bool:
        return self.journal.is_staged(keys.CATALOG + key.encode())

    def _unwritten(self) -> Iterator[tuple[int, str]]:
        for epoch, key in reversed(self._recent):
            if not self._is_unwritten(key):
                return
            yield epoch, key
