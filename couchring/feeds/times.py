"""Turning a time into a place in the changes feed. Each node notes where its own copies stand.

A note with too early a time would make a gap, and one with too late a time only extra rows. So a note takes
the latest time that any node's clock shows, and a clock that is set back is read as if it had run on.
"""

import asyncio
import math
from itertools import islice

from msgspec import Struct, msgpack

from couchring.cluster.catalog import Catalog
from couchring.cluster.messages import Call, R
from couchring.cluster.peers import Peers
from couchring.cluster.releases import Releases
from couchring.cluster.tables import DATABASES
from couchring.feeds.timeline import TimeNote, histogram, needless, position_from
from couchring.handoff.translation.seqmap import Piece
from couchring.partition.ring import range_name
from couchring.partition.shardmap import Database
from couchring.runtime.environment import Environment
from couchring.runtime.tasks import Tasks
from couchring.storage import keys
from couchring.storage.copy import ShardCopy
from couchring.storage.disk import prefix_end
from couchring.storage.store import Store

NOTE_SECONDS = 60.0
"""How often a node makes a note for each database that has changed."""

_PROTOCOL = 2
_DATABASES_PER_TURN = 100
_BASE = keys.NODE + b"times/"
"""Then a database's key and a time, to pieces. Apart from the copies' data, so that notes outlast a move."""

_decode_pieces = msgpack.Decoder(list[Piece]).decode


class TimeNotes(Struct, array_like=True):
    notes: list[TimeNote]
    now: float
    """The node's clock, or infinity if a note shows that it has gone back."""


class ReadClock(Call[float]):
    wire_name = "ReadClock"


class ReadTimeNotes(Call[TimeNotes]):
    wire_name = "ReadTimeNotes"
    database_key: bytes
    until: float | None
    """Only the last note that is no later than this. None for all, and for where the copies stand."""
    db: str


class ForgetTimeNotes(Call[None]):
    wire_name = "ForgetTimeNotes"
    database_key: bytes


class Times:
    def __init__(
        self, env: Environment, store: Store, peers: Peers, catalog: Catalog, releases: Releases
    ) -> None:
        self._env, self._store, self._peers = env, store, peers
        self._catalog, self._releases = catalog, releases
        self._changed: dict[str, None] = {}
        self._offset = -math.inf
        """The most that the wall clock has been ahead of the loop's clock, which never jumps."""
        self._tasks = Tasks()
        peers.serve(ReadClock, lambda *_: self._now())
        peers.serve(ReadTimeNotes, self._on_read)
        peers.serve(ForgetTimeNotes, self._on_forget)
        catalog.on_change(DATABASES, self._on_database)

    def start(self) -> None:
        self._now()
        self._tasks.every(NOTE_SECONDS, self._note_changed)

    async def stop(self) -> None:
        await self._tasks.stop()

    def on_commit(self, copy: ShardCopy, ids: list[str]) -> None:
        if ids:
            self._changed[copy.database] = None

    async def position_at(self, db: Database, time: float) -> list[Piece] | None:
        """A place before every write made since that time. None if the time is still to come."""
        answers = (await self._ask(ReadTimeNotes(db.key, time, db.name))).values()
        if all(time > answer.now for answer in answers):
            return None
        return position_from(note for answer in answers for note in answer.notes)

    async def summary(self, db: Database) -> dict[str, dict[str, list[tuple[str, int]]]]:
        """By shard and node, the number of changes from each time to the next."""
        answers = await self._ask(ReadTimeNotes(db.key, None, db.name))
        bins = {
            node: histogram(answer.notes, (shard.range for shard in db.shards), db.created)
            for node, answer in answers.items()
        }
        return {
            range_name(shard.range): {
                copy.node: bins[copy.node][shard.range] for copy in shard.copies if copy.node in bins
            }
            for shard in db.shards
        }

    async def forget(self, db: Database) -> None:
        await self._ask(ForgetTimeNotes(db.key))

    async def _ask(self, call: Call[R]) -> dict[str, R]:
        nodes = [self._peers.name, *self._peers.up()]
        return await self._peers.tell(
            [each for each in nodes if self._releases.speaks(each, _PROTOCOL)], call
        )

    def _now(self) -> float:
        steady = asyncio.get_running_loop().time()
        self._offset = max(self._offset, self._env.now() - steady)
        return steady + self._offset

    async def _note_changed(self) -> None:
        self._now()
        changed, self._changed = iter(self._changed), {}
        while names := list(islice(changed, _DATABASES_PER_TURN)):
            dbs = filter(None, (self._catalog.get(DATABASES, name) for name in names))
            # The places are read before the clocks, so that none of them holds a write from after its time.
            places = [(db, self._pieces(db)) for db in dbs]
            time = math.ceil(max((await self._ask(ReadClock())).values(), default=self._now()))
            for db, pieces in places:
                if pieces and (now := self._catalog.get(DATABASES, db.name)) and now.key == db.key:
                    self._note(db, TimeNote(time, pieces))
            await self._store.journal.durable()

    def _pieces(self, db: Database) -> list[Piece]:
        held = ((shard, shard.copy_on(self._peers.name)) for shard in db.shards)
        heads = ((shard, self._store.copy(db, copy.id).head) for shard, copy in held if copy)
        return [Piece(*shard.range, head.line, head.seq) for shard, head in heads]

    def _note(self, db: Database, note: TimeNote) -> None:
        staged, times = self._store.journal.staged, self._times(db.key)
        if times and times[-1] >= note.time:
            # The clock went back while the node was stopped. Try again when it has caught up.
            self._changed[db.name] = None
            return
        staged[_key(db.key, note.time)] = msgpack.encode(note.pieces)
        for time in needless(times, note.time):
            staged[_key(db.key, time)] = None

    def _times(self, database_key: bytes) -> list[int]:
        base = _BASE + database_key
        return [
            int.from_bytes(key[len(base) :]) for key in self._store.disks.data.keys(base, prefix_end(base))
        ]

    def _on_read(self, call: ReadTimeNotes, _sender: str) -> TimeNotes:
        now, times = self._now(), self._times(call.database_key)
        wanted = times if call.until is None else [time for time in times if time <= call.until][-1:]
        stored = ((time, self._store.disks.data.get(_key(call.database_key, time))) for time in wanted)
        notes = [TimeNote(time, _decode_pieces(value)) for time, value in stored if value]
        if not times:
            # It may have been written before this node made notes.
            self._changed[call.db] = None
        if call.until is None and (db := self._catalog.get(DATABASES, call.db)):
            notes.append(TimeNote(int(now), self._pieces(db)))
        return TimeNotes(notes, math.inf if times and times[-1] > now + NOTE_SECONDS else now)

    async def _on_forget(self, call: ForgetTimeNotes, _sender: str) -> None:
        """The operator has mended a clock that was ahead, so the wall clock is believed again."""
        self._offset = -math.inf
        self._now()
        self._erase(call.database_key)
        await self._store.journal.durable()

    def _on_database(self, _name: str, old: Database | None, new: Database | None) -> None:
        if old is not None and (new is None or new.key != old.key):
            self._erase(old.key)

    def _erase(self, database_key: bytes) -> None:
        for time in self._times(database_key):
            self._store.journal.staged[_key(database_key, time)] = None


def _key(database_key: bytes, time: int) -> bytes:
    return _BASE + database_key + time.to_bytes(8)
