"""Telling a read that waited for the disk from one during which another process had the core."""

import resource
import sys
from time import perf_counter, thread_time


class Preemption:
    """Of one thread. A wait for the disk is a sleep, so time off the core with no sleep is none."""

    def __init__(self) -> None:
        self._off_core, self._sleeps = 0.0, -1

    def seconds(self) -> float:
        """How long the thread was kept from running since the last call. 0 where that cannot be known."""
        if sys.platform != "linux":
            return 0.0
        off_core, sleeps = perf_counter() - thread_time(), resource.getrusage(resource.RUSAGE_THREAD).ru_nvcsw
        lost = off_core - self._off_core if sleeps == self._sleeps else 0.0
        self._off_core, self._sleeps = off_core, sleeps
        return max(0.0, lost)
