"""The feed of events on all databases. Every copy reports a write, so it may repeat one, but skips none."""

import asyncio
import base64
import binascii
from collections import deque
from collections.abc import AsyncIterator, Iterator
from itertools import islice
from typing import Annotated

import msgspec
from msgspec import Struct

from couchring.cluster.catalog import Catalog
from couchring.cluster.messages import Call
from couchring.cluster.peers import Peers
from couchring.cluster.tables import DATABASES
from couchring.config.core import PAGE_ROWS
from couchring.errors import BadRequest
from couchring.partition.shardmap import Database
from couchring.runtime.tasks import Signal, Tasks
from couchring.storage.copy import ShardCopy
from couchring.storage.store import Store
from couchring.storage.updates import UpdateLog

_RECORD_SECONDS = 1.0
"""Updates are recorded this often, or when they are read, so that a write pays only for a dict entry."""
_IN_USE = "updates/in-use"
"""A note that is still there at the start if the node died with updates unrecorded."""

Event = tuple[str, str]
"""The kind, and the database's name."""


class Place(Struct, array_like=True):
    """Where a reader is. Any node can go on from it."""

    life: bytes = b""
    """In the creations and deletions."""
    updates: dict[str, Annotated[int, msgspec.Meta(ge=0, lt=2**62)]] = {}
    """In each node's updates, by the id of its disk: a node that lost its disk numbers them anew."""

    def token(self) -> str:
        packed = base64.urlsafe_b64encode(msgspec.msgpack.encode(self)).decode().rstrip("=")
        return f"{int.from_bytes(self.life[4:8]) + sum(self.updates.values())}-u{packed}"


def parse_place(token: str) -> Place:
    """As in CouchDB, a well-formed token from elsewhere reads from the start."""
    count, _, opaque = token.strip('"').partition("-")
    try:
        if count.isdigit():
            packed = base64.urlsafe_b64decode(opaque[1:] + "==") if opaque[:1] == "u" else None
            return Place() if packed is None else msgspec.msgpack.decode(packed, type=Place)
    except (binascii.Error, ValueError):
        pass
    raise BadRequest("Malformed sequence supplied in 'since' parameter.")


class Updates(Struct, array_like=True):
    disk: str
    rows: list[tuple[int, str]]
    last: int


class ReadUpdates(Call[Updates]):
    wire_name = "ReadUpdates"
    after: dict[str, int]
    limit: int
    watch: bool


class UpdatesWaiting(Call[None]):
    wire_name = "UpdatesWaiting"


class DatabaseUpdates:
    def __init__(self, store: Store, peers: Peers, catalog: Catalog) -> None:
        self._store, self._peers, self._catalog = store, peers, catalog
        self._log = UpdateLog(store.journal)
        self._unrecorded: dict[str, None] = {}
        self._watchers: dict[str, None] = {}
        self._complete = False
        self._tasks = Tasks()
        self.changed = Signal()
        """Fires when a read with `watch` may have more to give."""
        catalog.on_change(DATABASES, self._on_database)
        peers.serve(ReadUpdates, self._on_read)
        peers.serve(UpdatesWaiting, lambda *_: self.changed.fire())
        peers.on_view(self.changed.fire)

    def start(self) -> None:
        self._tasks.spawn(self._recover())
        self._tasks.every(_RECORD_SECONDS, self._record)

    async def stop(self) -> None:
        await self._tasks.stop()
        if self._complete and not self._store.journal.failure:
            await self._record()
            await self._store.set_note(_IN_USE, None)

    async def now(self) -> Place:
        life = (self._catalog.epoch + 1).to_bytes(8)
        answers = await self._peers.broadcast(ReadUpdates({}, 0, False))
        return Place(life, {answer.disk: answer.last for answer in answers.values()})

    async def read(self, place: Place, watch: bool) -> AsyncIterator[Event]:
        """The events since `place`, which moves past each as it is given out."""
        await self._store.journal.durable()
        for count, (life, kind, name) in enumerate(self._log.lives(place.life), 1):
            place.life = life
            yield kind, name
            if count % PAGE_ROWS == 0:
                await asyncio.sleep(0)
        more = True
        while more:
            answers = (await self._peers.broadcast(ReadUpdates(place.updates, PAGE_ROWS, watch))).values()
            more = any(len(answer.rows) == PAGE_ROWS for answer in answers)
            for name in _merge(list(answers), place):
                yield "updated", name

    def on_commit(self, copy: ShardCopy, ids: list[str]) -> None:
        if ids:
            self._note(copy.database)

    def _note(self, name: str) -> None:
        self._unrecorded[name] = None
        while self._watchers:
            self._peers.notify(self._watchers.popitem()[0], UpdatesWaiting())

    def _on_database(self, name: str, old: Database | None, new: Database | None) -> None:
        if (old and old.id) == (new and new.id):
            return
        if old is not None:
            self._unrecorded.pop(name, None)
            self._log.deleted(name, self._catalog.epoch)
        if new is not None:
            self._log.created(name, self._catalog.epoch)
        self.changed.fire()

    async def _on_read(self, call: ReadUpdates, sender: str) -> Updates:
        if call.watch:
            self._watchers[sender] = None
        await self._record()
        disk, last = (self._store.note("disk") or b"")[:4].hex(), self._log.last_update()
        after = call.after.get(disk, 0)
        # A position beyond the end was given out before this disk was put back to an earlier state.
        return Updates(disk, list(islice(self._log.updates(after if after <= last else 0), call.limit)), last)

    async def _record(self) -> None:
        for _ in range(0, len(self._unrecorded), PAGE_ROWS):
            for name in list(islice(self._unrecorded, PAGE_ROWS)):
                del self._unrecorded[name]
                if self._catalog.get(DATABASES, name):
                    self._log.updated(name)
            await self._store.journal.durable()
        await self._store.journal.durable()

    async def _recover(self) -> None:
        """After a crash, any database may have had an update that was not recorded, so all get one."""
        crashed = self._store.note(_IN_USE)
        await self._store.set_note(_IN_USE, b"1")
        for count, name in enumerate(self._catalog.names(DATABASES) if crashed else (), 1):
            if (db := self._catalog.get(DATABASES, name)) and next(self._store.copies_of(db.key), None):
                self._note(name)
            if count % 100 == 0:
                await asyncio.sleep(0)
        self._complete = True


def _merge(answers: list[Updates], place: Place) -> Iterator[str]:
    """Each name once, from the nodes in turn. The place moves past all reports of a name given out."""
    queues = {answer.disk: deque(answer.rows) for answer in answers}
    given: set[str] = set()
    while any(queues.values()):
        for queue in filter(None, queues.values()):
            name = queue[0][1]
            given.add(name)
            for disk, each in queues.items():
                while each and each[0][1] in given:
                    place.updates[disk] = each.popleft()[0]
            yield name
