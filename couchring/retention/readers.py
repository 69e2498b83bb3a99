"""Readers outside the cluster, such as a following backup, that ask for tombstones to be kept for them.

Their holds are in the catalog, so they outlast the reader and any node, until an operator releases them.
"""

import re
from collections.abc import Callable

from msgspec import Struct

from couchring.cluster.catalog import Catalog
from couchring.cluster.etcd.client import MAX_OPERATIONS
from couchring.cluster.releases import Releases
from couchring.cluster.tables import DATABASES, Table
from couchring.config.values import Config
from couchring.errors import BadRequest, NotFound, Unavailable
from couchring.feeds.consumers import Consumer
from couchring.feeds.tokens import position_of
from couchring.retention.rules import default_rules, rules_of

SILENT_SECONDS = 120
"""A reader that has not been heard from for this long is reported, if it keeps tombstones that are due."""

_NAME = re.compile(r"[A-Za-z0-9_.-]{1,100}")
_PROTOCOL = 2
_RENEW_SECONDS = 20
"""A hold is not written more often only to say that its reader lives."""
_MAX_RACES = 20


class ReaderHold(Struct, frozen=True):
    reader: str
    """Says to an operator who it is."""
    database: str | None
    """None for every database."""
    stopped: bool
    heard: int
    """When, in Unix seconds."""


HOLDS = Table("hold", ReaderHold)
POSITIONS = Table("held", str)
"""A sequence token, by the hold's name, a slash and the database's. With none, it needs every change."""


class OutsideReaders:
    def __init__(
        self, config: Config, now: Callable[[], float], catalog: Catalog, releases: Releases
    ) -> None:
        self._config, self._now, self._catalog, self._releases = config, now, catalog, releases

    def holds(self) -> dict[str, ReaderHold]:
        return self._catalog.records(HOLDS)

    def state_of(self, hold: ReaderHold) -> str:
        return (
            "stopped"
            if hold.stopped
            else "silent"
            if self._now() > hold.heard + SILENT_SECONDS
            else "reading"
        )

    async def hold(
        self, name: str, reader: str, database: str | None, stopped: bool, positions: dict[str, str]
    ) -> None:
        """Positions that are not given stay as they are."""
        if not _NAME.fullmatch(name):
            raise BadRequest("A hold's name has up to 100 letters, digits, dots, hyphens and underscores.")
        self._releases.require(_PROTOCOL, "Keeping tombstones for a backup")
        now = int(self._now())

        def renewed(old: ReaderHold | None) -> ReaderHold:
            heard = old.heard if old and 0 <= now - old.heard < _RENEW_SECONDS else now
            return ReaderHold(reader, database, stopped, heard)

        await self._catalog.update(HOLDS, name, renewed)
        # Each is a write to the catalog, which a database that keeps all its tombstones can do without.
        await self._move({f"{name}/{db}": seq for db, seq in positions.items() if self._erases(db)})
        gone = (key for key in self._position_keys(name) if not self._erases(key.partition("/")[2]))
        await self._move(dict.fromkeys(gone))

    async def release(self, name: str) -> None:
        if self._catalog.get(HOLDS, name) is None:
            raise NotFound("There is no such hold.")
        await self._move(dict.fromkeys(self._position_keys(name)))
        await self._catalog.update(HOLDS, name, lambda _: None)

    async def consumers(self, database: str) -> list[Consumer]:
        troubles = {"stopped": "it has been stopped", "silent": "it is no longer heard from"}
        return [
            Consumer(
                f"{hold.reader} (hold {name}; see 'couchring holds')",
                position_of(self._catalog.get(POSITIONS, f"{name}/{database}") or "0"),
                troubles.get(self.state_of(hold)),
                reads_purges=True,
            )
            for name, hold in self.holds().items()
            if hold.database in (None, database)
        ]

    def _erases(self, name: str) -> bool:
        db = self._catalog.get(DATABASES, name)
        return db is not None and rules_of(db, default_rules(self._config)).tombstone_seconds is not None

    def _position_keys(self, name: str) -> list[str]:
        return list(self._catalog.names(POSITIONS, f"{name}/".encode(), f"{name}0".encode()))

    async def _move(self, positions: dict[str, str | None]) -> None:
        catalog = self._catalog
        keys = [key for key, seq in positions.items() if catalog.get(POSITIONS, key) != seq]
        for at in range(0, len(keys), MAX_OPERATIONS):
            for _ in range(_MAX_RACES):
                part = keys[at : at + MAX_OPERATIONS]
                if await catalog.commit([catalog.change(POSITIONS, key, positions[key]) for key in part]):
                    break
            else:
                raise Unavailable("Another reader keeps moving the same hold.")
