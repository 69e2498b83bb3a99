"""One count of the bytes that a node holds for requests: bodies, what is parsed from them, and answers."""

from collections.abc import Callable

from couchring.errors import Unavailable

SMALL_BYTES = 64 << 10
"""A request that holds no more than this is never refused, so large ones cannot shut out the rest."""

_USER_SHARE = 3 / 4
_TIGHT_SHARE = 1 / 2
_CACHE_SHARE = 1 / 4
_QUIET_SHARE = 1 / 8
"""While the others hold less of the budget than this, a request may go over it, or it could never succeed."""


class Budget:
    """Code that serves a request uses this through `runtime/work.py`, which gives everything back."""

    def __init__(self, limit: Callable[[], int]) -> None:
        self.used = 0
        self.cached = 0
        """What is kept between requests. Whoever keeps it sets this, and stays within `cache_room`."""
        self._limit = limit
        self._by_user: dict[str, int] = {}

    @property
    def is_tight(self) -> bool:
        return self.used > self._limit() * _TIGHT_SHARE

    @property
    def cache_room(self) -> int:
        return int(self._limit() * _CACHE_SHARE)

    def check(self, user: str, held: int, more: int) -> None:
        """Raise unless a request that has `held` bytes may have `more`."""
        if reason := self.refusal(user, held, more):
            raise Unavailable(reason)

    def refusal(self, user: str, held: int, more: int) -> str | None:
        limit = self._limit()
        if held + more <= SMALL_BYTES or self.used - held < limit * _QUIET_SHARE:
            return None
        if self.used + min(self.cached, self.cache_room) + more > limit:
            return "This node has too many large requests at once."
        users = self._by_user.get(user, 0)
        if users > held and users + more > limit * _USER_SHARE:
            return "This user has too many large requests at once."
        return None

    def add(self, user: str, size: int) -> None:
        """A negative size gives bytes back."""
        self.used += size
        if total := self._by_user.pop(user, 0) + size:
            self._by_user[user] = total
