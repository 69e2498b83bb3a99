"""The part of `/{db}/_changes` that is particular to a database with access by document."""

from collections.abc import Awaitable, Callable

from couchring.access.changes import MemberFeeds, Subscription
from couchring.api.audiences import PREVIEW
from couchring.api.request import Request
from couchring.auth.access import viewer_of
from couchring.auth.authenticator import Authenticator
from couchring.cluster.tables import DATABASES
from couchring.documents.audience import Viewer
from couchring.errors import Forbidden, Unauthorized
from couchring.feeds.changes import Feed
from couchring.feeds.lead_changes import FeedOptions
from couchring.partition.shardmap import Database


class MemberChangesRoute:
    def __init__(self, authenticator: Authenticator, feeds: MemberFeeds) -> None:
        self._authenticator, self._feeds = authenticator, feeds

    async def open(
        self,
        request: Request,
        db: Database,
        viewer: Viewer,
        since: str,
        timed: bool,
        options: FeedOptions,
        limit: int | None,
    ) -> Feed:
        is_current = self.watch(request, db, viewer)
        asked = Subscription(db, viewer, options, limit, request.flag("revocations"), is_current)
        return await self._feeds.open(asked, since, timed)

    def watch(self, request: Request, db: Database, viewer: Viewer | None) -> Callable[[], Awaitable[bool]]:
        """A feed outlasts the check of its credentials. This tells whether they still show the same."""

        async def is_current() -> bool:
            if not db.access_key:
                return True
            sent = request.original or request
            client = sent.scope["client"][0] if sent.scope["client"] else ""
            try:
                user = (await self._authenticator.identify(sent.headers, client)).user
            except (Unauthorized, Forbidden):
                return False
            if request.user.handler == PREVIEW:
                return user.is_admin
            return viewer_of(self._feeds.catalog.get(DATABASES, db.name) or db, user) == viewer

        return is_current
