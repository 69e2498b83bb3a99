"""Finding the runs of deleted keys that slow scans down, so that they can be compacted away.

LevelDB keeps a marker for a deleted key until a compaction happens to reach it. An iterator steps over all
the markers between two keys in one call, also beyond the end of its range. A quiet node keeps them.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from time import thread_time

from couchring.storage.cold_reads import SLOW_SECONDS

_LEAST_LOSS_SECONDS = 0.05
_COST_FACTOR = 4
"""Compacting may take so many times what scans have lost, going by how long it took last."""
_MOST_PLACES = 1024


@dataclass(frozen=True)
class Gap:
    """From the key before a place to the key after it."""

    start: bytes
    stop: bytes
    seconds: float
    """Of processor time, to cross it. So a wait for the disk, or for a core, does not count."""


class _Computed(threading.local):
    seconds = 0.0
    """The thread's processor time at its last slow step."""


class Gaps:
    def __init__(self, measure: Callable[[bytes], Gap]) -> None:
        self.last_compaction_seconds = 0.0
        self._measure = measure
        self._slow_steps: dict[bytes, int] = {}
        self._lost = 0.0
        self._computed = _Computed()

    @property
    def due(self) -> bool:
        return self._lost > self._bearable

    @property
    def _bearable(self) -> float:
        return max(_LEAST_LOSS_SECONDS, self.last_compaction_seconds / _COST_FACTOR)

    def note(self, places: list[bytes], seconds: float) -> None:
        """A step of a scan was slow next to one of these keys. Any thread may say so."""
        before, self._computed.seconds = self._computed.seconds, thread_time()
        # A step that waited for the disk has computed little.
        if (seconds := min(seconds, self._computed.seconds - before)) > SLOW_SECONDS:
            self._lost += seconds
            for place in places:
                if place in self._slow_steps or len(self._slow_steps) < _MOST_PLACES:
                    self._slow_steps[place] = self._slow_steps.get(place, 0) + 1

    def take(self) -> list[tuple[bytes, bytes]]:
        """The ranges that are worth compacting. This blocks."""
        steps, self._slow_steps, self._lost = self._slow_steps.copy(), {}, 0.0
        ranges: list[tuple[bytes, bytes]] = []
        lost, gap = 0.0, None
        for place in sorted(steps):
            if gap is None or place >= gap.stop:
                gap = self._measure(place)
            if gap.seconds > SLOW_SECONDS:
                lost += gap.seconds * steps[place]
                if ranges and gap.start <= ranges[-1][1]:
                    ranges[-1] = ranges[-1][0], gap.stop
                else:
                    ranges.append((gap.start, gap.stop))
        return ranges if lost > self._bearable / 2 else []
