"""Durations, counted in buckets: of requests, and of the event loop's delays."""

import asyncio
from bisect import bisect_left

BOUNDS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 60.0)
"""Seconds."""

_PROBE_SECONDS = 0.1
_WATCH_SECONDS = 600
"""Longer than any monitor waits between two visits."""


class Timings:
    """prometheus-client's own histogram takes locks, and costs a request ten times as much."""

    __slots__ = ("counts", "total")

    def __init__(self) -> None:
        self.counts = [0] * (len(BOUNDS) + 1)
        self.total = 0.0

    def add(self, seconds: float) -> None:
        self.counts[bisect_left(BOUNDS, seconds)] += 1
        self.total += seconds


class LoopDelays:
    """How late a timer fires. It runs only while someone is looking, so that an idle node can sleep."""

    def __init__(self) -> None:
        self.timings = Timings()
        self._loop = asyncio.get_running_loop()
        self._until: float | None = None

    def keep_watching(self) -> None:
        if self._until is None:
            self._set_timer()
        self._until = self._loop.time() + _WATCH_SECONDS

    def _set_timer(self) -> None:
        self._loop.call_later(_PROBE_SECONDS, self._on_timer, self._loop.time() + _PROBE_SECONDS)

    def _on_timer(self, due: float) -> None:
        self.timings.add(max(0.0, self._loop.time() - due))
        if self._until is not None and due < self._until:
            self._set_timer()
        else:
            self._until = None
