"""The short answers of one turn of the loop, which go out together.

Sent one by one, each would wake its client and push the next request's code out of the processor's caches.
"""

import asyncio


class Outbox:
    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self.waiting: dict[asyncio.Transport, bytes] = {}

    def put(self, transport: asyncio.Transport, answer: bytes) -> None:
        """It is sent before any task or callback that is started after this call runs."""
        if not self.waiting:
            self._loop.call_soon(self._send_all)
        self.waiting[transport] = self.waiting.get(transport, b"") + answer

    def send(self, transport: asyncio.Transport) -> None:
        """Call this before the transport is written to or closed in any other way."""
        if (answer := self.waiting.pop(transport, None)) and not transport.is_closing():
            transport.write(answer)

    def _send_all(self) -> None:
        waiting, self.waiting = self.waiting, {}
        for transport, answer in waiting.items():
            if not transport.is_closing():
                transport.write(answer)
