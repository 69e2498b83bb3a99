"""Holding heavy writers back while LevelDB is behind, before it stops every writer alike."""

import asyncio
from collections.abc import Callable

LONGEST_HOLD_SECONDS = 0.5
"""One writer goes on this often in any case, so that no other load can stop its work for good."""
_LOOKS = 10


class Brake:
    def __init__(self, is_behind: Callable[[], bool]) -> None:
        self._is_behind = is_behind
        self._turn = asyncio.Lock()

    async def wait(self) -> None:
        """Writers go on in the order in which they came."""
        async with self._turn:
            for _ in range(_LOOKS):
                if not self._is_behind():
                    return
                await asyncio.sleep(LONGEST_HOLD_SECONDS / _LOOKS)
