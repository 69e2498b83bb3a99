"""`/{db}/_time_seq`: what is known of when a database's changes were made."""

from couchring.api.request import Request
from couchring.api.route import Route
from couchring.auth.access import Access
from couchring.feeds.times import Times
from couchring.http.responses import AnyResponse, json_response, ok


class TimeSeqRoutes:
    def __init__(self, times: Times) -> None:
        self._times = times

    def routes(self) -> list[Route]:
        return [
            Route("GET", "/{db}/_time_seq", self.read, Access.MEMBER),
            Route("DELETE", "/{db}/_time_seq", self.reset, Access.SERVER_ADMIN),
        ]

    async def read(self, request: Request) -> AnyResponse:
        return json_response({"time_seq": await self._times.summary(request.db)})

    async def reset(self, request: Request) -> AnyResponse:
        await self._times.forget(request.db)
        return ok()
