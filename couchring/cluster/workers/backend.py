"""The catalog of a node that has several workers and no etcd. The first worker decides every change."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

from msgspec import msgpack

from couchring.cluster.backend import LocalBackend
from couchring.cluster.messages import Call
from couchring.cluster.mirror import Entry, Mirror
from couchring.cluster.peers import Peers
from couchring.errors import PeerDown, Unavailable
from couchring.storage.store import Store

_DECIDED_NOTE = "decided"
_FIRST_IS_DOWN = "The catalog cannot be changed, because the node's first worker is down."


class SubmitChanges(Call[int | None]):
    """Answered with the new epoch, or with nothing if one of the records has changed."""

    wire_name = "SubmitChanges"
    changes: list[Entry]


class FirstWorkerBackend(LocalBackend):
    def __init__(
        self, mirror: Mirror, store: Store, peers: Peers, catch_up: Callable[[], Awaitable[None]]
    ) -> None:
        super().__init__(mirror)
        self._store, self._peers, self._catch_up = store, peers, catch_up
        self._deciding = asyncio.Lock()
        peers.serve(SubmitChanges, lambda call, _: self.commit(call.changes))

    def recover(self) -> None:
        """At the start: take in the change that was last decided, which another worker may have seen."""
        if decided := self._store.note(_DECIDED_NOTE):
            epoch, entries = msgpack.decode(decided, type=tuple[int, list[Entry]])
            self._mirror.apply(entries, epoch)

    async def commit(self, changes: list[Entry]) -> int | None:
        if not self._peers.is_first:
            return await self._submit(changes)
        async with self._deciding:
            entries, epoch = self._decide(changes), self._mirror.epoch + 1
            if entries is None:
                return None
            # On disk before any worker can see it, or a crash could give one epoch to two changes.
            await self._store.set_note(_DECIDED_NOTE, msgpack.encode((epoch, entries)))
            self._mirror.apply(entries, epoch)
            return epoch

    async def _submit(self, changes: list[Entry]) -> int | None:
        try:
            epoch = await self._peers.call(self._peers.node, SubmitChanges(changes))
        except PeerDown:
            raise Unavailable(_FIRST_IS_DOWN) from None
        await self._catch_up()
        if epoch is not None and self._mirror.epoch < epoch:
            raise Unavailable("The node's first worker took the change, but has not delivered it yet.")
        return epoch

    async def hold(self, role: str, seconds: int) -> bool:
        return self._peers.is_first

    def health(self) -> dict[str, Any]:
        up = self._peers.is_up(self._peers.node)
        return super().health() | ({} if up else {"healthy": False, "reason": _FIRST_IS_DOWN})
