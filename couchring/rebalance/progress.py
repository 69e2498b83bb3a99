"""How far the jobs have come, how fast they copy, and how long that will go on. No I/O."""

from collections import deque
from collections.abc import Iterable, Mapping
from math import ceil

from msgspec import Struct

from couchring.rebalance.steps import STEPS, Job

_WINDOW_SECONDS = 10.0
"""Long enough to span several batches of a job that has backed off."""


def is_copying(job: Job) -> bool:
    """Whether it is in the step that moves the bulk of its bytes."""
    return job.step == STEPS["queued"].then


class Speedometer:
    """It measures from one rise to another, since a capped job may take a batch only once a minute."""

    def __init__(self) -> None:
        self._noted_at = 0.0
        self._readings: dict[str, deque[tuple[float, int]]] = {}

    def note(self, now: float, copied: Mapping[str, int]) -> None:
        """The bytes so far of each job that copies. Any other job is forgotten."""
        self._noted_at = now
        self._readings = {job: self._readings.get(job, deque()) for job in copied}
        for job, readings in self._readings.items():
            if readings and copied[job] < readings[-1][1]:
                # One of its nodes did not answer, or has lost its disk.
                readings.clear()
            if not readings or copied[job] > readings[-1][1]:
                readings.append((now, copied[job]))
            while len(readings) > 2 and readings[1][0] <= now - _WINDOW_SECONDS:
                readings.popleft()

    def rates(self) -> dict[str, int]:
        """Bytes a second, of each job whose bytes have risen. The rate of one that has stalled dwindles."""
        ends = {job: (*readings[0], *readings[-1]) for job, readings in self._readings.items()}
        return {
            job: round((last - first) / max(ended - began, self._noted_at - ended))
            for job, (began, first, ended, last) in ends.items()
            if ended > began
        }


class RebalanceProgress(Struct):
    copied: dict[str, int]
    owner: str | None = None
    planned: int = 0
    waiting: dict[str, str] = {}
    rates: dict[str, int] = {}
    planned_bytes: int = 0

    def rate(self, jobs: Iterable[Job]) -> int | None:
        known = [self.rates[job.id] for job in jobs if job.id in self.rates and is_copying(job)]
        return sum(known) if known else None

    def seconds_left(self, jobs: list[Job], planned_bytes: int = 0) -> int | None:
        """Of copying, at the present rate."""
        unfilled = (job for job in jobs if job.step == "queued" or is_copying(job))
        left = sum(max(0, job.change.bytes - self.copied.get(job.id, 0)) for job in unfilled)
        rate = self.rate(jobs)
        return ceil((left + planned_bytes) / rate) if rate else None
