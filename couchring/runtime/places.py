"""How many requests a node works on at once, and whose they are."""

from collections.abc import Callable

from couchring.errors import Unavailable


class Places:
    def __init__(self, limit: Callable[[], int]) -> None:
        self.used = 0
        self._limit = limit
        self._by_user: dict[str, int] = {}

    def take(self, user: str, may_refuse: bool) -> None:
        """When all are taken, only a user who has an equal share already is refused."""
        own = self._by_user.get(user, 0)
        if own and may_refuse and min(self.used, own * (len(self._by_user) + 1)) >= self._limit():
            raise Unavailable("This node has too many requests under way.")
        self._by_user[user] = own + 1
        self.used += 1

    def give_back(self, user: str) -> None:
        self.used -= 1
        if left := self._by_user.pop(user) - 1:
            self._by_user[user] = left
