"""Tells the operator of consumers that are stuck, and so keep tombstones that are due."""

from couchring.cluster.problems import Problems
from couchring.feeds.consumers import Consumer
from couchring.storage.copy import ShardCopy

KIND = "tombstones_held"

_NAMED_CONSUMERS = 5
_STALE_SECONDS = 15.0
"""A hold is found again every few seconds. One that is not has ended with its rule, lead or tombstones."""


class Holds:
    def __init__(self, problems: Problems) -> None:
        self._problems = problems
        self._found: dict[str, dict[int, float]] = {}
        """By database, then by copy: when it was last found to be held."""

    def note(self, copy: ShardCopy, holders: list[Consumer], now: float) -> None:
        stuck = [f"{each.name}: {each.trouble}" for each in holders if each.trouble]
        if not stuck:
            self._end(copy.database, copy.id)
            return
        self._found.setdefault(copy.database, {})[copy.id] = now
        named = "; ".join(stuck[:_NAMED_CONSUMERS])
        if len(stuck) > _NAMED_CONSUMERS:
            named += f"; and {len(stuck) - _NAMED_CONSUMERS} more"
        message = (
            f"Tombstones of {copy.database} are due to go, but are kept for {named}. "
            "They go once each has caught up, or has been deleted or cancelled."
        )
        self._problems.report(KIND, copy.database, message)

    def drop_stale(self, now: float) -> None:
        for database, copies in list(self._found.items()):
            for copy_id in [each for each, found in copies.items() if found < now - _STALE_SECONDS]:
                self._end(database, copy_id)

    def _end(self, database: str, copy_id: int) -> None:
        copies = self._found.get(database, {})
        copies.pop(copy_id, None)
        if not copies:
            self._found.pop(database, None)
            self._problems.clear(KIND, database)
