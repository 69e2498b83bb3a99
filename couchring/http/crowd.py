"""Which connection gives way when a node has too many."""

from collections import OrderedDict
from collections.abc import Callable
from typing import Protocol

SPARE_CONNECTIONS = 64
"""Beyond `max_connections`, each for one request, which is served if it is `/_up` or an admin's."""

_GRACE_SECONDS = 1.0


class Evictable(Protocol):
    def evict(self) -> bool:
        """Close, unless the silence is not the client's doing."""


class Crowd:
    def __init__(self, limit: Callable[[], int]) -> None:
        self.limit = limit
        self.silent: OrderedDict[Evictable, float] = OrderedDict()
        """The connections that wait for their client, and since when. The longest silent is first."""

    def make_room(self, now: float) -> None:
        # The newest few may only be about to speak, and must not push each other out.
        newest = min(SPARE_CONNECTIONS, self.limit()) // 2
        while self.silent:
            connection, since = next(iter(self.silent.items()))
            if len(self.silent) <= newest and now - since < _GRACE_SECONDS:
                return
            del self.silent[connection]
            if connection.evict():
                return
