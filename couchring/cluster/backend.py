"""Where changes to the catalog are decided: on this node alone, or in etcd."""

from typing import Any, Protocol

from couchring.cluster.mirror import Entry, Mirror


class Backend(Protocol):
    """A lost race is a result. A store that cannot be reached is Unavailable."""

    async def commit(self, changes: list[Entry]) -> int | None:
        """Make all the changes if every record still has the epoch given; return the new epoch, or None.

        This node's copy has the changes by then.
        """

    async def hold(self, role: str, seconds: int) -> bool:
        """Take or renew a role that one node has at a time. It lapses after `seconds` without a call."""

    def health(self) -> dict[str, Any]: ...


class LocalBackend:
    def __init__(self, mirror: Mirror) -> None:
        self._mirror = mirror

    async def commit(self, changes: list[Entry]) -> int | None:
        entries = self._decide(changes)
        if entries is None:
            return None
        self._mirror.apply(entries, self._mirror.epoch + 1)
        return self._mirror.epoch

    def _decide(self, changes: list[Entry]) -> list[Entry] | None:
        """The records as they are to be at the next epoch, unless one has changed."""
        mirror = self._mirror
        if mirror.journal.failure:
            raise mirror.journal.failure
        if any(mirror.entry(change.key).epoch != change.epoch for change in changes):
            return None
        return [Entry(change.key, change.value, mirror.epoch + 1) for change in changes]

    async def hold(self, role: str, seconds: int) -> bool:
        return True

    def health(self) -> dict[str, Any]:
        return {"store": "local", "healthy": True}
