"""When a waiting feed sends a heartbeat, and when it ends."""

import asyncio
import re
from collections.abc import AsyncIterator

from couchring.api.request import Request
from couchring.cluster.messages import State
from couchring.cluster.peers import Peers
from couchring.config.core import CHANGES_TIMEOUT
from couchring.errors import BadRequest
from couchring.http.request import signed_number
from couchring.runtime.tasks import within


class Pace:
    """As in CouchDB, a feed with a heartbeat never times out."""

    def __init__(self, peers: Peers, heartbeat: float | None, timeout: float | None) -> None:
        self._peers, self._heartbeat, self._timeout = peers, heartbeat, timeout
        self._loop = asyncio.get_running_loop()
        self._last_row = self._last_sent = self._loop.time()
        self.is_over = False

    def note_activity(self) -> None:
        self._last_row = self._last_sent = self._loop.time()

    def owes_heartbeat(self, busy: bool = False) -> bool:
        """A feed that is `busy` with rows that its filter drops must not look dead to the client either."""
        interval = self._heartbeat or (self._timeout if busy else None)
        if not interval or self._loop.time() < self._last_sent + interval:
            return False
        self._last_sent = self._loop.time()
        return True

    async def wait(self, changed: asyncio.Event) -> AsyncIterator[None]:
        """Yields whenever a heartbeat is due, until the event is set or the feed is over."""
        while self._peers.state is not State.LEAVING:
            if self._heartbeat is None:
                left = None if self._timeout is None else self._last_row + self._timeout - self._loop.time()
                self.is_over = (left is not None and left <= 0) or not await within(left, changed)
                return
            if await within(self._last_sent + self._heartbeat - self._loop.time(), changed):
                return
            self._last_sent = self._loop.time()
            yield
        self.is_over = True


def pace_of(request: Request, peers: Peers) -> Pace:
    query, default = request.query, request.config[CHANGES_TIMEOUT]
    heartbeat = None
    if "heartbeat" in query and query["heartbeat"] != "false":
        text = query["heartbeat"]
        if text != "true" and not re.fullmatch(r"-?[0-9]{1,15}", text):
            raise BadRequest("Invalid heartbeat value. Expecting a positive integer value (in milliseconds).")
        if text != "true" and int(text) <= 0:
            raise BadRequest("The heartbeat value should be a positive integer (in milliseconds).")
        heartbeat = (default if text == "true" else min(int(text), default)) / 1000 or None
    if query.get("timeout") == "infinity":
        return Pace(peers, heartbeat, None)
    timeout = signed_number("timeout", query["timeout"]) if "timeout" in query else default
    return Pace(peers, heartbeat, min(max(timeout, 0), 2**31) / 1000)
