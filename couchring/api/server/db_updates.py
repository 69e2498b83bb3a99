"""`/_db_updates`, in the same four forms as a changes feed."""

import asyncio
from collections.abc import AsyncIterator

from couchring.api.databases.pacing import Pace, pace_of
from couchring.api.request import Request
from couchring.api.route import Route
from couchring.auth.access import Access
from couchring.cluster.peers import Peers
from couchring.documents.json import encode
from couchring.errors import BadRequest
from couchring.feeds.db_updates import DatabaseUpdates, Place, parse_place
from couchring.http.responses import JSON, AnyResponse, Stream, streamed

_KINDS = ("normal", "longpoll", "continuous", "eventsource")

_GATHER_SECONDS = 0.05
"""A woken feed waits this long, so that the copies' reports of one write make one event."""


class DatabaseUpdatesRoutes:
    def __init__(self, peers: Peers, db_updates: DatabaseUpdates) -> None:
        self._peers = peers
        self._db_updates = db_updates

    def routes(self) -> list[Route]:
        return [Route("GET", "/_db_updates", self.db_updates, Access.SERVER_ADMIN)]

    async def db_updates(self, request: Request) -> AnyResponse:
        kind = request.query.get("feed", "normal")
        if kind not in _KINDS:
            raise BadRequest("Supported `feed` types: " + ", ".join(_KINDS))
        if request.flag("descending"):
            raise BadRequest("`_db_updates` cannot be read in descending order.")
        last_event = request.header(b"last-event-id") if kind == "eventsource" else None
        since = last_event or request.query.get("since") or "0"
        place = await self._db_updates.now() if since == "now" else parse_place(since)
        pieces = self._follow(request, kind, place, pace_of(request, self._peers), request.number("limit"))
        if kind == "normal":
            return await streamed(pieces)
        return Stream(pieces, content_type=b"text/event-stream" if kind == "eventsource" else JSON)

    async def _follow(
        self, request: Request, kind: str, place: Place, pace: Pace, limit: int | None
    ) -> AsyncIterator[bytes]:
        updates, is_list, count = self._db_updates, kind in ("normal", "longpoll"), 0
        yield b'{"results":[\n' if is_list else b""
        while count != limit and not pace.is_over:
            changed = updates.changed.next()
            async for event, name in updates.read(place, watch=kind != "normal"):
                token = place.token()
                yield _frame(kind, encode({"db_name": name, "type": event, "seq": token}), token, count)
                pace.note_activity()
                count += 1
                if count == limit:
                    break
            if count == limit or kind == "normal" or (kind == "longpoll" and count):
                break
            async for _ in pace.wait(changed):
                yield b"event: heartbeat\ndata: \n\n" if kind == "eventsource" else b"\n"
            await asyncio.sleep(_GATHER_SECONDS)
        if kind != "eventsource":
            yield (b"\n],\n" if is_list else b"{") + b'"last_seq":"%b"}\n' % place.token().encode()


def _frame(kind: str, row: bytes, token: str, count: int) -> bytes:
    if kind == "eventsource":
        return b"data: %b\nid: %b\n\n" % (row, token.encode())
    if kind == "continuous":
        return row + b"\n"
    return b",\n" + row if count else row
