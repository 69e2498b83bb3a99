"""The time that all connections together may spend on parsing in one turn of the loop.

With a slice for each connection, a turn would grow with the number of clients that send much at once.
"""

import asyncio
from collections import deque
from collections.abc import Callable

from couchring.runtime.slices import SLICE_SECONDS, stopwatch

_PIECE_BYTES = 4096
"""The parser cannot stop within a piece."""
_SHORT_PIECE_BYTES = 512
"""There may be a request for every 18 bytes, so after this many a piece ends where a head does."""
_END_OF_HEAD = b"\r\n\r\n"

_SECONDS_PER_REQUEST = 0.00002


def end_of_piece(data: bytes, start: int) -> int:
    found = data.find(_END_OF_HEAD, start + _SHORT_PIECE_BYTES, start + _PIECE_BYTES)
    return start + _PIECE_BYTES if found < 0 else found + len(_END_OF_HEAD)


class ParsingSlice:
    def __init__(self) -> None:
        self.untimed_bytes = _PIECE_BYTES
        """A read of no more than this is parsed whole, and nobody looks at the clock for it."""
        self.now = stopwatch.get()
        self._loop = asyncio.get_running_loop()
        self._seconds = 0.0
        self._renewing = False
        self._waiting: deque[Callable[[], None]] = deque()

    @property
    def is_spent(self) -> bool:
        return self._seconds > SLICE_SECONDS

    def spend(self, seconds: float) -> None:
        self._seconds += seconds
        if self.is_spent:
            self.untimed_bytes = _SHORT_PIECE_BYTES
        if not self._renewing:
            self._renewing = True
            self._loop.call_soon(self._renew)

    def note_pipelined_request(self) -> None:
        """These are what can make an untimed read slow."""
        self.spend(_SECONDS_PER_REQUEST)

    def wait(self, parse: Callable[[], None]) -> None:
        """For a slice that is spent. `parse` is called in a later one, after those that wait already."""
        self._waiting.append(parse)

    def _renew(self) -> None:
        self._seconds, self._renewing, self.untimed_bytes = 0.0, False, _PIECE_BYTES
        while self._waiting and not self.is_spent:
            self._waiting.popleft()()
