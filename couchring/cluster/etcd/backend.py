"""The catalog in etcd: following it, changing it, and refilling it from this node's copy.

The key HEAD holds the cluster's identity, which names the space that the records are in. A filling writes a
new space and then swaps HEAD, so no node ever sees half of one. An epoch is the identity's generation and
etcd's revision, and so keeps rising when etcd starts again from nothing, or from a snapshot.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress
from typing import Any

from msgspec import json
from msgspec.structs import replace

from couchring.cluster.etcd import lineage
from couchring.cluster.etcd.client import MAX_OPERATIONS, Compacted, EtcdApi, OutOfSpace, Pair
from couchring.cluster.etcd.lineage import IDENTITY_KEY, REVISION_BITS, Records, generation_of, records_of
from couchring.cluster.mirror import Entry, Mirror
from couchring.cluster.problems import Problems
from couchring.cluster.tables import COUNTERS, IDENTITY, Identity
from couchring.cluster.version_vector import OwnCounter, counter_entries, includes, is_counter, vector_in
from couchring.errors import StartupError, Unavailable
from couchring.runtime.environment import Environment
from couchring.runtime.tasks import Tasks, within

log = logging.getLogger(__name__)

ROOT = "/couchring/"
HEAD = ROOT + "head"
PROBE_SECONDS = 2.0
RETRY_SECONDS = 0.3

_DELIVERY_SECONDS = 3 * PROBE_SECONDS
"""How long a node waits for etcd to deliver a change that it has itself just made."""
_NO_SUCH_REVISION = 1 << 62
_REMEMBERED_FILLINGS = 32
_UNSAFE_VERSIONS = ("3.5.0", "3.5.1", "3.5.2")
_TRANSACTION_BYTES = 1 << 20
"""Under etcd's default limit on a request."""


def new_identity(env: Environment) -> Identity:
    return Identity(env.random.randbytes(16).hex(), env.random.randbytes(16).hex())


class EtcdBackend:
    def __init__(
        self, etcd: EtcdApi, mirror: Mirror, node: str, env: Environment, problems: Problems
    ) -> None:
        self._etcd, self._mirror, self._node, self._env = etcd, mirror, node, env
        self.before_filling: Callable[[], Awaitable[None]] | None = None
        self._head: Pair | None = None
        """As last read, while this node follows it."""
        self._problem = "etcd has not been reached yet"
        self._connecting = asyncio.Lock()
        self._committing = asyncio.Lock()
        self._own_counter = OwnCounter(node, mirror, env.random)
        self._uncounted = False
        """Whether the latest change came from a node that raises no counter."""
        self._compared = False
        """Whether every record has been compared with etcd's since the last watch ended."""
        self._problems = problems
        self._etcd_counted = 0
        """The epoch of etcd's latest counter, as last read."""
        self._no_space = ""
        self._version = ""
        self._lease = 0
        self._tasks = Tasks()

    def start(self) -> None:
        self._tasks.spawn(self._follow())

    async def stop(self) -> None:
        await self._tasks.stop()
        await self._etcd.close()

    def health(self) -> dict[str, Any]:
        reason = self._problem if self._head is None else self._no_space
        state = {"store": "etcd", "healthy": not reason, "version": self._version}
        return state | {"reason": reason} if reason else state

    async def commit(self, changes: list[Entry]) -> int | None:
        try:
            if self._head is None:
                await self.connect()
            # Each change raises this node's counter from where the last one left it.
            async with self._committing:
                if self._head is None:
                    raise Unavailable(self._problem)
                return await self._commit(self._head, changes)
        except StartupError as error:
            raise Unavailable(error.reason) from None

    async def _commit(self, head: Pair, changes: list[Entry]) -> int | None:
        mirror, identity = self._mirror, IDENTITY.decode(head.value or b"")
        base, space = identity.generation << REVISION_BITS, _space(identity)
        if any(0 < change.epoch < base for change in changes):
            return None
        changes = [*changes, self._own_counter.next()]
        pairs = [Pair(space + each.key, each.value, each.epoch and each.epoch - base) for each in changes]
        # An emptied etcd counts from 1 again, so a new head may have this one's revision, but not its space.
        ours = Pair(space + IDENTITY_KEY, None, mirror.entry(IDENTITY_KEY).epoch - base)
        try:
            revision = await self._etcd.transact([head, ours, *pairs], pairs)
        except OutOfSpace as error:
            self._note_space(error.reason)
            raise
        except Unavailable as error:
            self._lose(error.reason)
            raise
        if revision is None:
            await self.connect()
            return None
        self._note_space("")
        while not self._own_counter.has_arrived():
            if generation_of(mirror.epoch) > identity.generation:
                return None  # etcd lost the change before any node heard of it.
            if not await within(_DELIVERY_SECONDS, mirror.advanced.next()):
                raise Unavailable("etcd took the change, but has not delivered it yet.")
        return base + revision

    async def hold(self, role: str, seconds: int) -> bool:
        pair, _ = await self._etcd.get(f"{ROOT}role/{role}")
        if pair.value not in (None, self._node.encode()):
            return False
        held, self._lease = self._lease, await self._etcd.lease(self._lease, seconds)
        if pair.value is not None and held == self._lease:
            return True
        ours = Pair(pair.key, self._node.encode(), 0)
        return await self._etcd.transact([pair], [ours], self._lease) is not None

    async def connect(self) -> Pair:
        """Bring etcd and this node's copy into the same generation, whichever has to change."""
        async with self._connecting:
            try:
                while not (head := await self._agree()):
                    pass
                if self._head is None:
                    await self._check_version()
            except (Unavailable, StartupError) as error:
                self._lose(error.reason)
                raise
            self._head = head
            return head

    async def _agree(self) -> Pair | None:
        mirror = self._mirror
        known, vector = mirror.epoch, vector_in(counter_entries(mirror))
        head, revision = await self._etcd.get(HEAD)
        theirs, ours = head.value and IDENTITY.decode(head.value), mirror.identity
        if theirs and ours and theirs.id != ours.id:
            raise StartupError(
                f"this etcd belongs to cluster {theirs.id}, and this node's data to cluster {ours.id}: "
                "point the node at its own etcd, or start it with an empty data directory"
            )
        if theirs and (ours is None or theirs.generation > ours.generation):
            await self._load(head, theirs)
        elif theirs and ours and (theirs.generation, theirs.space) == (ours.generation, ours.space):
            base, space = theirs.generation << REVISION_BITS, _space(theirs)
            pairs, _ = await self._etcd.list_prefix(space + COUNTERS.prefix)
            entries = [_entry(pair, space, base) for pair in pairs]
            if generation_of(known) < theirs.generation:
                return None  # A peer has brought this filling meanwhile.
            if (
                known <= base + revision
                and includes(vector_in(entries), vector)
                and (self._compared or await self._compare(head, theirs))
            ):
                self._etcd_counted = max((entry.epoch for entry in entries), default=0)
                return head
            await self._mend(head, theirs)
        else:
            if ours is not None:
                await self._ask_peers()
            entries = mirror.entries()
            identity = replace(
                mirror.identity or new_identity(self._env), vector=vector_in(entries), grafted=()
            )
            await self._fill(head, identity, entries, mirror.epoch)
        return None

    async def _ask_peers(self) -> None:
        if self.before_filling is not None:
            await self.before_filling()

    async def _read(self, identity: Identity, at: int = 0) -> tuple[Records, int]:
        """All of etcd's records, and their epoch."""
        base, space = identity.generation << REVISION_BITS, _space(identity)
        pairs, revision = await self._etcd.list_prefix(space, at and at - base)
        records = records_of([_entry(pair, space, base) for pair in pairs])
        if IDENTITY_KEY not in records and not at:
            raise Unavailable("etcd has the cluster's identity but not its records")
        return records, base + revision

    async def _compare(self, head: Pair, identity: Identity) -> bool:
        """Whether etcd has passed through this copy, record by record. Some changes raise no counter."""
        known, ours = self._mirror.epoch, records_of(self._mirror.entries())
        if generation_of(known) != identity.generation:
            return False
        try:
            self._compared = (await self._read(identity, known))[0] == ours
        except Compacted:
            self._compared = not lineage.went_back(ours, (await self._read(identity))[0])
        latest = max(ours.values(), key=lambda entry: (entry.epoch, is_counter(entry.key)))
        filled = (identity.generation << REVISION_BITS) + head.revision
        self._uncounted |= latest.epoch > filled and not is_counter(latest.key)
        return self._compared

    async def _load(self, head: Pair, identity: Identity) -> None:
        mirror = self._mirror
        theirs, epoch = await self._read(identity)
        known = mirror.epoch
        if epoch <= known:
            return
        if generation_of(known) == identity.generation:
            if lineage.went_back(records_of(mirror.entries()), theirs):
                await self._mend(head, identity)
                return
        elif lineage.knows_more(mirror, identity, vector_in(theirs.values())):
            # Dropping what only this node knows would delete databases, so it is put back.
            filled = (identity.generation << REVISION_BITS) + head.revision
            merged = list(
                lineage.merge_refilled(records_of(mirror.entries()), known, theirs, filled).values()
            )
            earlier = (*identity.earlier, known)
            await self._fill(
                head, replace(identity, earlier=earlier, vector=vector_in(merged), grafted=()), merged, epoch
            )
            return
        mirror.replace(list(theirs.values()), epoch)

    async def _mend(self, head: Pair, identity: Identity) -> None:
        """Refill an etcd that has gone back, and keep what nodes that could not tell have changed in it."""
        await self._ask_peers()
        theirs, _ = await self._read(identity)
        known, ours = self._mirror.epoch, records_of(self._mirror.entries())
        if generation_of(known) != identity.generation:
            return
        log.warning("etcd has gone back to an older catalog, as after a restore; refilling it")
        merged, vector = lineage.merge_restored(ours, theirs), vector_in(ours.values())
        identity = replace(
            identity,
            # After a gap, a node of the first release that followed the restored etcd deletes nothing.
            generation=identity.generation + 1,
            vector=None if includes(vector_in(theirs.values()), vector) else vector,
            grafted=tuple(
                key for key, entry in merged.items() if not is_counter(key) and entry != ours.get(key)
            ),
        )
        await self._fill(head, identity, list(merged.values()), known)

    async def _fill(self, head: Pair, identity: Identity, entries: list[Entry], epoch: int) -> None:
        space = self._env.random.randbytes(6).hex()
        latest = {generation_of(each): each for each in sorted((*identity.earlier, identity.inherits))}
        earlier = tuple(latest.values())[-_REMEMBERED_FILLINGS:]
        identity = replace(
            identity, generation=identity.generation + 1, space=space, inherits=epoch, earlier=earlier
        )
        values = {entry.key: entry.value for entry in entries if entry.key != IDENTITY_KEY}
        values |= {key: json.encode(counter) for key, counter in vector_in(entries).items()}
        # It comes last, so that its epoch is where the filling ends.
        values[IDENTITY_KEY] = json.encode(identity)
        batches = list(_batches([Pair(_space(identity) + key, value, 0) for key, value in values.items()]))
        revisions = [await self._etcd.transact([], batch) for batch in batches]
        # If etcd has been emptied once more meanwhile, the first record is gone.
        first = Pair(batches[0][0].key, None, revisions[0] or 0)
        await self._etcd.transact([head, first], [Pair(HEAD, json.encode(identity), 0)])
        # Read back, since a swap that was sent twice reports a lost race although it won.
        if (await self._etcd.get(HEAD))[0].value != json.encode(identity):
            await self._etcd.delete_prefix(_space(identity))
            return
        log.info("filled etcd with %d records from this node's copy of the catalog", len(values))
        if head.value:
            await self._etcd.delete_prefix(_space(IDENTITY.decode(head.value)))

    async def _follow(self) -> None:
        while True:
            try:
                head = await self.connect()
                await self._watch_while_sound(head)
            except (Unavailable, StartupError) as error:
                self._lose(error.reason)
                await asyncio.sleep(RETRY_SECONDS)

    async def _watch_while_sound(self, head: Pair) -> None:
        """A watch cannot tell a quiet etcd from a hung or emptied one, so probe beside it."""
        ended = asyncio.Event()
        watch = self._tasks.adopt(self._watch(head))
        watch.add_done_callback(lambda _: ended.set())
        try:
            url = self._etcd.url
            await self._check_space()
            while not await within(PROBE_SECONDS, ended):
                undelivered = self._etcd_counted > self._mirror.epoch
                if undelivered or await self.connect() != head or self._etcd.url != url:
                    return
                await self._check_space()
                if self._uncounted and not self._no_space:
                    self._uncounted = False
                    self._tasks.spawn(self._count_empty_change())
            watch.result()
        finally:
            self._compared = False
            if not watch.cancel() and not watch.cancelled():
                watch.exception()

    async def _watch(self, head: Pair) -> None:
        identity = IDENTITY.decode(head.value or b"")
        base, space = identity.generation << REVISION_BITS, _space(identity)
        checked = False
        try:
            async for pairs in self._etcd.watch(space, self._mirror.epoch - base):
                if any(pair.key == space + IDENTITY_KEY for pair in pairs):
                    return  # The space is being deleted, since another has taken its place.
                # A restore ends a watch, but one may have come just before this began.
                if not checked and await self.connect() != head:
                    return
                checked = True
                last = (pair for pair in pairs if pair.revision == pairs[-1].revision)
                self._uncounted = not any(is_counter(pair.key.removeprefix(space)) for pair in last)
                fresh = [
                    _entry(pair, space, base) for pair in pairs if base + pair.revision > self._mirror.epoch
                ]
                self._mirror.apply(fresh, base + pairs[-1].revision)
        except Compacted:
            async with self._connecting:
                await self._load(head, identity)

    async def _count_empty_change(self) -> None:
        """An empty change, whose counter vouches for the changes before it."""
        with suppress(Unavailable):
            self._uncounted = await self.commit([]) is None

    async def _check_space(self) -> None:
        """A full etcd refuses any transaction that could write, even one whose condition never holds."""
        try:
            await self._etcd.transact([Pair(HEAD, None, _NO_SUCH_REVISION)], [Pair(ROOT + "probe", b"", 0)])
        except OutOfSpace as error:
            self._note_space(error.reason)
        else:
            self._note_space("")

    def _note_space(self, lack: str) -> None:
        self._no_space = lack
        self._problems.replace("etcd_out_of_space", {"": lack} if lack else {})

    async def _check_version(self) -> None:
        known, self._version = self._version, await self._etcd.version()
        if self._version != known and self._version in _UNSAFE_VERSIONS:
            log.warning(
                "etcd %s can lose a committed change in a crash; in production use 3.6 or later",
                self._version,
            )

    def _lose(self, reason: str) -> None:
        if self._head is not None:
            log.warning("%s", reason)
        self._head, self._problem = None, reason


def _space(identity: Identity) -> str:
    return f"{ROOT}{identity.space}/"


def _entry(pair: Pair, space: str, base: int) -> Entry:
    return Entry(pair.key.removeprefix(space), pair.value, base + pair.revision)


def _batches(pairs: list[Pair]) -> Iterator[list[Pair]]:
    batch: list[Pair] = []
    size = 0
    for pair in pairs:
        size += len(pair.value or b"")
        if batch and (len(batch) == MAX_OPERATIONS or size > _TRANSACTION_BYTES):
            yield batch
            batch, size = [], len(pair.value or b"")
        batch.append(pair)
    yield batch
