"""The pace of long work that no client waits for: filling copies, digests, compaction, erasing."""

import asyncio

_SLICE_EVERY_SECONDS = 0.005
"""A slice is meant to take about half a millisecond, so chores get about a tenth of the event loop."""

_LULL_SECONDS = 0.004
"""A request comes back to a node several times. A slice waits for this much quiet, not to delay each."""

_PATIENCE_SECONDS = 0.012
"""The longest that a slice waits for a lull."""

_IDLE_SECONDS = 1.0


class Chores:
    """While the node serves requests, all its chores share one pace. Otherwise they run flat out."""

    def __init__(self) -> None:
        self._now = asyncio.get_running_loop().time
        self._requested_at = self._due = -float("inf")

    def note_request(self) -> None:
        """Of a client, or of a peer on a client's behalf."""
        self._requested_at = self._now()

    async def rest(self) -> None:
        """Call this after each slice."""
        now = self._now()
        if now > self._requested_at + _IDLE_SECONDS:
            await asyncio.sleep(0)
            return
        self._due = max(self._due + _SLICE_EVERY_SECONDS, now)
        await asyncio.sleep(self._due - now)
        await self.lull()

    async def lull(self) -> None:
        """For work that has a pace of its own: wait, briefly, for a gap between requests."""
        latest = self._now() + _PATIENCE_SECONDS
        while (left := min(self._requested_at + _LULL_SECONDS, latest) - self._now()) >= 0.001:
            await asyncio.sleep(left)
