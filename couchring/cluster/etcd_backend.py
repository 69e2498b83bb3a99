"""The catalog in etcd: following it, changing it, and filling an empty one from this node's copy.

The key HEAD holds the cluster's identity, which names the space that the records are in. A filling writes a
new space and then swaps HEAD, so no node ever sees half of one. An epoch is the identity's generation and
etcd's revision, and so keeps rising when etcd starts again from nothing.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterator
from typing import Any

from msgspec import json
from msgspec.structs import replace

from couchring.cluster.etcd import MAX_OPERATIONS, Compacted, EtcdApi, Pair
from couchring.cluster.mirror import Entry, Mirror
from couchring.cluster.tables import IDENTITY, SELF, Identity
from couchring.environment import Environment
from couchring.errors import StartupError, Unavailable
from couchring.tasks import Tasks, within

log = logging.getLogger(__name__)

ROOT = "/couchring/"
HEAD = ROOT + "head"
REVISION_BITS = 40
PROBE_SECONDS = 2.0
RETRY_SECONDS = 0.3

_REMEMBERED_FILLINGS = 32
_UNSAFE_VERSIONS = ("3.5.0", "3.5.1", "3.5.2")
_TRANSACTION_BYTES = 1 << 20
"""Under etcd's default limit on a request."""


def new_identity(env: Environment) -> Identity:
    return Identity(env.random.randbytes(16).hex(), env.random.randbytes(16).hex())


def knows_more(mirror: Mirror, theirs: Identity) -> bool:
    """Whether this copy has changes that were left out when etcd was last filled."""
    return _taken_in(theirs, mirror.epoch) < mirror.epoch < theirs.generation << REVISION_BITS


def has_kept(mirror: Mirror, epoch: int) -> bool:
    """Whether a copy that is past that epoch has its change. A filling may have left it out."""
    identity = mirror.identity
    return (
        identity is None or identity.generation <= generation_of(epoch) or _taken_in(identity, epoch) >= epoch
    )


def generation_of(epoch: int) -> int:
    return epoch >> REVISION_BITS


def _taken_in(identity: Identity, epoch: int) -> int:
    """How much of that epoch's generation the filling has."""
    known = (
        each for each in (*identity.earlier, identity.inherits) if generation_of(each) == generation_of(epoch)
    )
    return max(known, default=identity.inherits)


class EtcdBackend:
    def __init__(self, etcd: EtcdApi, mirror: Mirror, node: str, env: Environment) -> None:
        self._etcd, self._mirror, self._node, self._env = etcd, mirror, node, env
        self.before_filling: Callable[[], Awaitable[None]] | None = None
        self._head: Pair | None = None
        """As last read, while this node follows it."""
        self._problem = "etcd has not been reached yet"
        self._connecting = asyncio.Lock()
        self._version = ""
        self._lease = 0
        self._tasks = Tasks()

    def start(self) -> None:
        self._tasks.spawn(self._follow())

    async def stop(self) -> None:
        await self._tasks.stop()
        await self._etcd.close()

    def health(self) -> dict[str, Any]:
        state = {"store": "etcd", "healthy": self._head is not None, "version": self._version}
        return state if self._head is not None else state | {"reason": self._problem}

    async def commit(self, changes: list[Entry]) -> int | None:
        try:
            head = self._head or await self.connect()
        except StartupError as error:
            raise Unavailable(error.reason) from None
        identity = IDENTITY.decode(head.value or b"")
        base, space = identity.generation << REVISION_BITS, _space(identity)
        if any(0 < change.epoch < base for change in changes):
            return None
        pairs = [Pair(space + each.key, each.value, each.epoch and each.epoch - base) for each in changes]
        # An emptied etcd counts from 1 again, so a new head may have this one's revision, but not its space.
        anchor = self._mirror.entry(IDENTITY.prefix + SELF)
        ours = Pair(space + anchor.key, None, anchor.epoch - base)
        revision = await self._etcd.transact([head, ours, *pairs], pairs)
        if revision is None:
            await self.connect()
            return None
        epoch = base + revision
        if epoch == self._mirror.epoch + 1:
            self._mirror.apply([Entry(each.key, each.value, epoch) for each in changes], epoch)
        return epoch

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
                if not self._version:
                    await self._check_version()
            except (Unavailable, StartupError) as error:
                self._lose(error.reason)
                raise
            self._head = head
            return head

    async def _agree(self) -> Pair | None:
        mirror = self._mirror
        known = mirror.epoch
        head, revision = await self._etcd.get(HEAD)
        theirs, ours = head.value and IDENTITY.decode(head.value), mirror.identity
        if theirs and ours and theirs.id != ours.id:
            raise StartupError(
                f"this etcd belongs to cluster {theirs.id}, and this node's data to cluster {ours.id}: "
                "point the node at its own etcd, or start it with an empty data directory"
            )
        if theirs and (ours is None or theirs.generation > ours.generation):
            await self._load(head, theirs)
        elif theirs and theirs == ours and known <= (theirs.generation << REVISION_BITS) + revision:
            return head
        else:
            if ours is not None and self.before_filling is not None:
                await self.before_filling()
            await self._fill(head, mirror.identity or new_identity(self._env), mirror.entries(), mirror.epoch)
        return None

    async def _load(self, head: Pair, identity: Identity) -> None:
        base, space = identity.generation << REVISION_BITS, _space(identity)
        pairs, revision = await self._etcd.list_prefix(space)
        entries = {each.key: each for each in (_entry(pair, space, base) for pair in pairs)}
        if IDENTITY.prefix + SELF not in entries:
            raise Unavailable("etcd has the cluster's identity but not its records")
        if not knows_more(self._mirror, identity):
            self._mirror.replace(list(entries.values()), base + revision)
            return
        # Dropping what only this node knows would delete databases. Put it back, unless it has changed since.
        # And what it has deleted stays deleted, on the same condition.
        # After a second filling, a record that it lacks may as well have been made between the two.
        known = self._mirror.epoch
        if generation_of(known) == identity.generation - 1:
            entries = {
                key: theirs
                for key, theirs in entries.items()
                if theirs.epoch > base + head.revision or self._mirror.entry(key).value is not None
            }
        taken_in = _taken_in(identity, known)
        for ours in self._mirror.entries():
            theirs = entries.get(ours.key)
            if ours.epoch > taken_in and (theirs is None or theirs.epoch < base + head.revision):
                entries[ours.key] = ours
        identity = replace(identity, earlier=(*identity.earlier, known))
        await self._fill(head, identity, list(entries.values()), base + revision)

    async def _fill(self, head: Pair, identity: Identity, entries: list[Entry], epoch: int) -> None:
        space = self._env.random.randbytes(6).hex()
        latest = {generation_of(each): each for each in sorted((*identity.earlier, identity.inherits))}
        earlier = tuple(latest.values())[-_REMEMBERED_FILLINGS:]
        identity = replace(
            identity, generation=identity.generation + 1, space=space, inherits=epoch, earlier=earlier
        )
        values = {entry.key: entry.value for entry in entries} | {
            IDENTITY.prefix + SELF: json.encode(identity)
        }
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
            while not await within(PROBE_SECONDS, ended):
                if await self.connect() != head or self._etcd.url != url:
                    return
            watch.result()
        finally:
            if not watch.cancel() and not watch.cancelled():
                watch.exception()

    async def _watch(self, head: Pair) -> None:
        identity = IDENTITY.decode(head.value or b"")
        base, space = identity.generation << REVISION_BITS, _space(identity)
        try:
            async for pairs in self._etcd.watch(space, self._mirror.epoch - base):
                if any(pair.key == space + IDENTITY.prefix + SELF for pair in pairs):
                    return  # The space is being deleted, since another has taken its place.
                fresh = [
                    _entry(pair, space, base) for pair in pairs if base + pair.revision > self._mirror.epoch
                ]
                self._mirror.apply(fresh, base + pairs[-1].revision)
        except Compacted:
            await self._load(head, identity)

    async def _check_version(self) -> None:
        self._version = await self._etcd.version()
        if self._version in _UNSAFE_VERSIONS:
            log.warning(
                "etcd %s can lose a committed change in a crash; in production use 3.4, or 3.5.3 or later",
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
