"""etcd as one consistent store that can be out of reach, lose a reply or its history, or go back."""

import asyncio
from collections.abc import AsyncIterator, Callable, Sequence
from dataclasses import dataclass
from itertools import count
from random import Random
from typing import TypeVar

from couchring.cluster.etcd.client import CALL_SECONDS, MAX_OPERATIONS, Compacted, Pair
from couchring.errors import Unavailable
from couchring.runtime.tasks import Signal
from tests.simulation.loop import VirtualLoop

T = TypeVar("T")


@dataclass(frozen=True)
class Snapshot:
    revision: int
    compacted: int
    before_log: dict[str, Pair]
    log: list[Pair]
    leased: set[str]


class EtcdServer:
    def __init__(self, loop: VirtualLoop, random: Random) -> None:
        self.loop, self.random = loop, random
        self.latency = 0.003
        self.watch_latency = 0.003
        self.unreachable: set[str] = set()
        """The nodes that get no answer."""
        self.hangs = False
        """Whether those wait in vain, or are refused at once."""
        self.lost_answers = 0.0
        """The share of calls that are carried out, but fail."""
        self.repeats = 0.0
        """The share that are carried out twice, as when the client goes on to etcd's next member."""
        self.changed = Signal()
        self.life = 0
        self._lease_ids = count(1)
        self.empty()

    def empty(self) -> None:
        self.life += 1
        self.revision, self.compacted = 1, 0
        self.pairs: dict[str, Pair] = {}
        self.log: list[Pair] = []
        self._before_log: dict[str, Pair] = {}
        self._leases: dict[int, float] = {}
        self._leased: dict[str, int] = {}
        self.changed.fire()

    def compact(self) -> None:
        self.compacted, self.log = self.revision, []
        self._before_log = dict(self.pairs)

    def snapshot(self) -> Snapshot:
        return Snapshot(
            self.revision, self.compacted, dict(self._before_log), list(self.log), set(self._held())
        )

    def restore(self, snapshot: Snapshot, bump: int = 0, compacted: bool = False) -> None:
        """`bump` stands for `--bump-revision`, and as well for so many changes to keys of other programs."""
        self.empty()
        self.revision, self.compacted = snapshot.revision, snapshot.compacted
        self._before_log, self.log = dict(snapshot.before_log), list(snapshot.log)
        self.pairs = self._as_of(self.revision)
        self._leased = dict.fromkeys(self.pairs, 0)
        self.delete(sorted(snapshot.leased))
        self.revision += bump
        if compacted:
            self.compact()

    def _held(self) -> list[str]:
        return [key for key, lease in self._leased.items() if lease]

    def _as_of(self, revision: int) -> dict[str, Pair]:
        if revision < self.compacted:
            raise Compacted
        if revision > self.revision:
            raise Unavailable("required revision is a future revision")
        pairs = self._before_log | {pair.key: pair for pair in self.log if pair.revision <= revision}
        return {key: pair for key, pair in pairs.items() if pair.value is not None}

    def set_unreachable(self, nodes: set[str]) -> None:
        self.unreachable = nodes
        self.changed.fire()

    def get(self, key: str) -> Pair:
        return self.pairs.get(key) or Pair(key, None, 0)

    def under(self, prefix: str, at: int = 0) -> list[Pair]:
        pairs = self._as_of(at) if at else self.pairs
        return [pairs[key] for key in sorted(pairs) if key.startswith(prefix)]

    def transact(self, unchanged: Sequence[Pair], changes: Sequence[Pair], lease: int = 0) -> int | None:
        assert len({pair.key for pair in changes}) == len(changes), "etcd refuses a key given twice"
        if any(self.get(pair.key).revision != pair.revision for pair in unchanged):
            return None
        if lease and lease not in self._leases:
            raise Unavailable("requested lease not found")
        changes = [pair for pair in changes if pair.value is not None or pair.key in self.pairs]
        self.revision += bool(changes)
        for change in changes:
            self.log.append(pair := Pair(change.key, change.value, self.revision))
            self.pairs[pair.key], self._leased[pair.key] = pair, lease
            if pair.value is None:
                del self.pairs[pair.key], self._leased[pair.key]
        self.changed.fire()
        return self.revision

    def delete(self, keys: list[str]) -> None:
        self.transact([], [Pair(key, None, 0) for key in keys])

    def renew(self, lease: int, seconds: int) -> int:
        lease = lease if lease in self._leases else next(self._lease_ids)
        self._leases[lease] = self.loop.now + seconds
        return lease

    def expire_leases(self) -> None:
        for lease in [lease for lease, until in self._leases.items() if until < self.loop.now]:
            del self._leases[lease]
            self.delete([key for key, held in self._leased.items() if held == lease])


class EtcdClient:
    """The `EtcdApi` of one node."""

    url = "http://etcd"

    def __init__(self, server: EtcdServer, node: str) -> None:
        self._server, self._node = server, node
        self.urls = [self.url]

    async def get(self, key: str) -> tuple[Pair, int]:
        return await self._call(lambda server: (server.get(key), server.revision))

    async def list_prefix(self, prefix: str, at: int = 0) -> tuple[list[Pair], int]:
        return await self._call(lambda server: (server.under(prefix, at), at or server.revision))

    async def transact(
        self, unchanged: Sequence[Pair], changes: Sequence[Pair], lease: int = 0
    ) -> int | None:
        assert len(changes) <= MAX_OPERATIONS + 1, "that many records, and a counter"
        return await self._call(lambda server: server.transact(unchanged, changes, lease))

    async def delete_prefix(self, prefix: str) -> None:
        await self._call(lambda server: server.delete([pair.key for pair in server.under(prefix)]))

    async def watch(self, prefix: str, after: int) -> AsyncIterator[list[Pair]]:
        server = self._server
        life = await self._call(lambda server: server.life)
        while True:
            changed = server.changed.next()
            if self._node in server.unreachable:
                if not server.hangs:
                    break
                if life != server.life:
                    # The reset was lost, and a watch sends nothing that would draw another.
                    await server.loop.create_future()
            elif life != server.life:
                break
            elif after < server.compacted:
                raise Compacted
            else:
                pairs = [pair for pair in server.log if pair.revision > after and pair.key.startswith(prefix)]
                after = server.revision
                if pairs:
                    await asyncio.sleep(server.watch_latency * server.random.random())
                    yield pairs
            await changed.wait()
        raise Unavailable("etcd ended the watch")

    async def lease(self, lease: int, seconds: int) -> int:
        return await self._call(lambda server: server.renew(lease, seconds))

    async def version(self) -> str:
        return await self._call(lambda _: "3.5.21")

    async def close(self) -> None:
        pass

    async def _call(self, act: Callable[[EtcdServer], T]) -> T:
        server, random = self._server, self._server.random
        await asyncio.sleep(server.latency * random.random())
        if self._node in server.unreachable:
            await asyncio.sleep(CALL_SECONDS if server.hangs else 0)
            raise Unavailable("etcd does not answer")
        server.expire_leases()
        answer = act(server)
        if random.random() < server.lost_answers:
            raise Unavailable("etcd's answer was lost")
        if random.random() < server.repeats:
            answer = act(server)
        await asyncio.sleep(server.latency * random.random())
        return answer
