"""The pace of long work that no client waits for: filling copies, digests, compaction, erasing."""

import asyncio
from collections.abc import Callable
from math import exp

from couchring.runtime.brake import Brake

GUARANTEED_SHARE = 0.2
"""Of the node's time, for copying and again for small slices, however much the requests suffer."""
ERASING_SHARE = 0.05
"""For erasing, while requests suffer or a job copies."""

# What work is reckoned to cost: its time on the loop, at its source and in LevelDB's compaction.
_SLICE_SECONDS = 0.001
_BATCH_SECONDS = 0.001
_DOCUMENT_SECONDS = 30e-6
_BYTE_SECONDS = 5e-9
_ERASED_KEY_SECONDS = 1e-6
_ERASED_BYTE_SECONDS = 1e-9
_REQUEST_SECONDS = 150e-6
_COSTLIEST_SECONDS = 0.25
"""A huge attachment is paid for afterwards, and a long rest then would help nobody."""

_UNNOTICED_WAITING, _WORST_WAITING = 0.5, 1.5
"""Requests that wait for the loop or the disk, on average. A health check or a monitor makes far fewer."""

_SAMPLE_SECONDS = 0.05
_MEMORY_SECONDS = 0.3
_COPYING_SECONDS = 1.0
"""A job counts as copying for so long after a batch."""


class _Queue:
    """Work of one kind. Each kind has its own, so that a small slice never waits behind large batches."""

    def __init__(self, share: float) -> None:
        self.share = share
        self.due = -float("inf")


class Chores:
    """They run flat out until requests feel them, and then back off as far as their guaranteed share.

    Each method is called after a piece of work, and returns when the next may begin.
    """

    def __init__(self, disk_latency: Callable[[], float], is_disk_behind: Callable[[], bool]) -> None:
        """`disk_latency` says how many seconds a commit takes at present."""
        self._brake = Brake(is_disk_behind)
        self._now, self._disk_latency = asyncio.get_running_loop().time, disk_latency
        self._batches, self._slices = _Queue(GUARANTEED_SHARE), _Queue(GUARANTEED_SHARE)
        self._erasures = _Queue(ERASING_SHARE)
        self._sampled_at = self._now()
        self._requests = self._turns = 0
        self._turn_seconds = self._request_rate = self._delay = 0.0

    def note_request(self) -> None:
        """Of a client, or of a peer on a client's behalf."""
        self._requests += 1

    @property
    def are_felt(self) -> bool:
        """Whether requests wait for the node at present, so that work should come in smaller pieces."""
        return self._pressure() > 0

    async def rest(self) -> None:
        """After a slice of up to a millisecond."""
        await self._pause(self._slices, _SLICE_SECONDS)

    async def pay(self, documents: int, size: int) -> None:
        """After a batch that fills a copy, of any size in bytes."""
        cost = _BATCH_SECONDS + documents * _DOCUMENT_SECONDS + size * _BYTE_SECONDS
        await self._pause(self._batches, cost)
        await self._brake.wait()

    async def pay_for_erasing(self, keys: int, size: int) -> None:
        """Erasing also gives way to jobs."""
        copying = self._now() < self._batches.due + _COPYING_SECONDS
        cost = keys * _ERASED_KEY_SECONDS + size * _ERASED_BYTE_SECONDS
        await self._pause(self._erasures, cost, outranked=copying)
        await self._brake.wait()

    async def _pause(self, queue: _Queue, cost: float, outranked: bool = False) -> None:
        began = self._now()
        await asyncio.sleep(0)
        now = self._now()
        self._note_turn(now - began, now)
        # A machine that serves more requests than they are reckoned to allow does more of this work, too.
        share = queue.share * max(1, self._request_rate * _REQUEST_SECONDS / (1 - queue.share))
        pressure = 1 if outranked else self._pressure()
        queue.due = max(queue.due + min(cost, _COSTLIEST_SECONDS) * pressure / share, now)
        if queue.due > now:
            await asyncio.sleep(queue.due - now)

    def _note_turn(self, seconds: float, now: float) -> None:
        """The time that the loop took to come round is what a request waits for it."""
        self._turns += 1
        self._turn_seconds += seconds
        if (elapsed := now - self._sampled_at) >= _SAMPLE_SECONDS:
            weight = 1 - exp(-elapsed / _MEMORY_SECONDS)
            self._request_rate += weight * (self._requests / elapsed - self._request_rate)
            self._delay += weight * (self._turn_seconds / self._turns + self._disk_latency() - self._delay)
            self._sampled_at, self._requests, self._turns, self._turn_seconds = now, 0, 0, 0.0

    def _pressure(self) -> float:
        """From 0 to 1. By Little's law, the rate of requests times their delay is how many are waiting."""
        noticed = self._request_rate * self._delay - _UNNOTICED_WAITING
        return min(1, max(0, noticed / (_WORST_WAITING - _UNNOTICED_WAITING)))
