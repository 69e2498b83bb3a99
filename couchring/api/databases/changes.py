"""`/{db}/_changes`, in its four forms."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from hashlib import md5

from msgspec.structs import replace

from couchring.api.databases.filters import FeedFilters
from couchring.api.databases.member_changes import MemberChangesRoute
from couchring.api.databases.pacing import Pace, pace_of
from couchring.api.documents.reading import DocumentReads, Style
from couchring.api.request import Request
from couchring.api.route import Route
from couchring.api.strict import is_strict
from couchring.auth.access import Access, viewer_of
from couchring.auth.security import is_member
from couchring.cluster.catalog import Catalog
from couchring.cluster.peers import Peers
from couchring.cluster.tables import DATABASES
from couchring.databases.admin import Databases
from couchring.documents import json
from couchring.documents.render import PLAIN, Extras
from couchring.errors import BadRequest, NoSuchDatabase
from couchring.feeds.changes import Feed, FeedRow, Feeds
from couchring.feeds.lead_changes import FeedOptions
from couchring.feeds.timeline import parse_time
from couchring.feeds.times import Times
from couchring.feeds.tokens import format_token, is_signed, parse_token, token_of_seqs
from couchring.http.request import signed_number
from couchring.http.responses import JSON, AnyResponse, Stream, not_modified, resumed, streamed
from couchring.partition.shardmap import Database
from couchring.quorum.reader import Want
from couchring.runtime.fairness import FairSemaphore
from couchring.runtime.work import current_owner

_PARAMETERS = frozenset(
    {"feed", "since", "last-event-id", "limit", "descending", "style", "filter", "seq_interval"}
    | {"heartbeat", "timeout", "include_docs", "conflicts", "attachments", "att_encoding_info"}
)
"""CouchDB reads these names in any case."""

_WOKEN_AT_ONCE = 32
"""One write may wake thousands of feeds. So many go on in one turn of the loop."""


class _Form:
    """How a feed is written. This one is a single JSON object."""

    content_type = JSON
    opening = b'{"results":[\n'
    between = b",\n"
    heartbeat = b"\n"

    def around(self, seq: bytes) -> tuple[bytes, bytes]:
        return b'{"seq":%b,' % seq, b""

    def closing(self, feed: Feed) -> bytes:
        return b'\n],\n"last_seq":"%b","pending":%d}\n' % (feed.token.encode(), feed.pending)


class _Lines(_Form):
    opening = between = b""

    def around(self, seq: bytes) -> tuple[bytes, bytes]:
        return b'{"seq":%b,' % seq, b"\n"

    def closing(self, feed: Feed) -> bytes:
        return b'{"last_seq":"%b","pending":%d}\n' % (feed.token.encode(), feed.pending)


class _Events(_Lines):
    content_type = b"text/event-stream"
    heartbeat = b"event: heartbeat\ndata: \n\n"

    def around(self, seq: bytes) -> tuple[bytes, bytes]:
        return b'data: {"seq":%b,' % seq, b"\nid: %b\n\n" % seq

    def closing(self, feed: Feed) -> bytes:
        return b""


_FORMS = {
    "normal": _Form(),
    "longpoll": _Form(),
    "continuous": _Lines(),
    "live": _Lines(),
    "eventsource": _Events(),
}


def _style_of(request: Request) -> Style:
    extras = Extras(conflicts=request.says("conflicts"), att_encoding_info=request.says("att_encoding_info"))
    return Style(PLAIN if extras == PLAIN else extras, request.says("attachments"))


def _limit_of(request: Request) -> int | None:
    """A negative limit is none."""
    limit = signed_number("limit", request.query.get("limit", "-1"))
    return None if limit < 0 else limit


class _Writer:
    def __init__(
        self, reads: DocumentReads, request: Request, db: Database, form: _Form, reread: Style | None
    ) -> None:
        self._request, self._db, self._form, self._reread = request, db, form, reread
        self._reads = reads
        self._interval = request.number("seq_interval") or 1
        self.count = 0

    async def rows(self, rows: list[FeedRow]) -> AsyncIterator[bytes]:
        between, frames = self._form.between, self._frames(rows)
        lead_in = between if self.count else b""
        self.count += len(rows)
        if self._reread is None:
            pairs = zip(frames, rows, strict=True)
            parts = [part for (start, end), (_, text) in pairs for part in (between, start, text, end)]
            parts[0] = lead_in
            yield b"".join(parts)
            return
        wanted = [(text, Want(json.decode(b"{" + text)["id"])) for _, text in rows]
        async for pieces in self._reads.with_documents(
            self._request, self._db, wanted, self._reread, deleted_too=True
        ):
            start, end = frames.pop(0)
            yield lead_in + start
            async for piece in pieces:
                yield piece
            yield end
            lead_in = between

    def _frames(self, rows: list[FeedRow]) -> list[tuple[bytes, bytes]]:
        around, interval = self._form.around, self._interval
        return [
            around(b"null" if at % interval else b'"%b"' % token.encode())
            for at, (token, _) in enumerate(rows, self.count)
        ]


class ChangesRoutes:
    def __init__(
        self,
        peers: Peers,
        catalog: Catalog,
        databases: Databases,
        feeds: Feeds,
        times: Times,
        filters: FeedFilters,
        reads: DocumentReads,
        members: MemberChangesRoute,
    ) -> None:
        self._members = members
        self._peers = peers
        self._catalog = catalog
        self._databases = databases
        self._feeds = feeds
        self._times = times
        self._filters = filters
        self._reads = reads
        self._waking = FairSemaphore(_WOKEN_AT_ONCE)

    def routes(self) -> list[Route]:
        return [Route("GET POST", "/{db}/_changes", self.changes, Access.MEMBER)]

    async def changes(self, request: Request) -> AnyResponse:
        db, query = request.db, request.query
        query |= {name.lower(): text for name, text in query.items() if name.lower() in _PARAMETERS}
        kind = query.get("feed", "normal")
        if kind not in _FORMS:
            raise BadRequest("Supported `feed` types: normal, continuous, live, longpoll, eventsource")
        pace, style = pace_of(request, self._peers), _style_of(request)
        reread = (
            style
            if request.says("include_docs") and self._reads.needs_rereading(request, db, style)
            else None
        )
        options = await self._options(request, db, style)
        last_event = request.header(b"last-event-id") if kind == "eventsource" else None
        since = last_event or query.get("last-event-id") or query.get("since", "0")
        viewer, timed = viewer_of(db, request.user), parse_time(since) is not None
        # A member's token says nothing of what someone who sees all documents has had.
        restart = options.descending or (viewer is None and is_signed(since))
        since = "0" if restart else await self._without_time(db, since)
        headers = [(b"cache-control", b"no-cache")] if kind == "eventsource" else []
        if viewer is None and (since == "now" or (kind == "normal" and not options.filter)):
            now = token_of_seqs((await self._databases.info(db)).seqs)
            since = now if since == "now" else since
            # The tag is the leads' own place, which may be behind.
            if kind == "normal" and request.method != "POST" and not options.strict:
                etag = (
                    b'"%b"'
                    % md5(f"{db.id} {now} {request.user}".encode(), usedforsecurity=False)
                    .hexdigest()
                    .encode()
                )
                if request.has_etag(etag):
                    return not_modified(etag)
                headers.append((b"etag", etag))
        wanted, limit = replace(options, docs=options.docs and not reread), _limit_of(request)
        if viewer is None:
            feed = self._feeds.open(db, parse_token(since), wanted, limit)
        else:
            feed = await self._members.open(request, db, viewer, since, timed, wanted, limit)
        is_current = self._members.watch(request, db, viewer)
        form = _FORMS[kind]
        pieces = self._follow(
            request, feed, kind, pace, _Writer(self._reads, request, db, form, reread), is_current
        )
        if kind == "normal" and not options.filter and "heartbeat" not in query:
            return await streamed(pieces, 200, headers)
        return Stream(resumed(await anext(pieces), pieces), 200, headers, form.content_type)

    async def _without_time(self, db: Database, since: str) -> str:
        """A token, or `now`, in place of a time."""
        if (time := parse_time(since)) is None:
            return since
        position = await self._times.position_at(db, time)
        return "now" if position is None else format_token(position)

    async def _options(self, request: Request, db: Database, style: Style) -> FeedOptions:
        body = {}
        if request.method == "POST":
            request.require_json()
            body = await request.json_object() if await request.body() else {}
        shown = request.query.get("style", "main_only")
        if shown not in ("main_only", "all_docs"):
            raise BadRequest("`style` must be main_only or all_docs.")
        docs, descending = request.says("include_docs"), request.says("descending")
        options = FeedOptions(shown == "all_docs", docs, style.extras, descending)
        options = await self._filters.with_filter(request, db, body, options)
        # In a filtered feed the parameter may be meant for the filter function.
        purged = request.query.get("purged") == "true" and "filter" not in request.query and not descending
        return replace(options, strict=is_strict(request), purged=purged and request.user.is_admin)

    async def _follow(
        self,
        request: Request,
        feed: Feed,
        kind: str,
        pace: Pace,
        writer: _Writer,
        is_current: Callable[[], Awaitable[bool]],
    ) -> AsyncIterator[bytes]:
        form, waits = _FORMS[kind], kind != "normal" and not request.says("descending")
        opening: bytes | None = form.opening
        while True:
            try:
                async for rows in feed.read(watch=waits):
                    if opening is not None:
                        yield opening
                        opening = None
                    if rows:
                        async for piece in writer.rows(rows):
                            yield piece
                        pace.note_activity()
                    elif pace.owes_heartbeat(busy=True):
                        yield form.heartbeat
            except NoSuchDatabase:
                if opening is not None or not waits:
                    raise
                break
            if not waits or feed.left == 0 or (kind == "longpoll" and writer.count):
                break
            # While the feed waits, neither this nor what passes its pieces on may keep the last page.
            rows, piece = [], b""
            yield piece
            async for _ in pace.wait(feed.changed):
                yield form.heartbeat
            if pace.is_over or not self._may_go_on(request) or not await is_current():
                break
            async with self._waking.held(current_owner()):
                await asyncio.sleep(0)
        yield form.closing(feed)

    def _may_go_on(self, request: Request) -> bool:
        """A change of `_security` wakes the feed, and ends it for a user who is no longer a member."""
        db = self._catalog.get(DATABASES, request.params["db"])
        return db is None or request.user.is_admin or is_member(request.user, db.security)
