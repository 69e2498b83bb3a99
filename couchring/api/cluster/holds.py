"""`/_cluster/holds`: readers outside the cluster for whom tombstones are kept."""

from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from couchring.api.request import Request
from couchring.api.route import Route
from couchring.auth.access import Access
from couchring.errors import BadRequest
from couchring.feeds.tokens import parse_token
from couchring.http.responses import AnyResponse, json_response, ok
from couchring.retention.readers import OutsideReaders

_Text = Annotated[str, Meta(max_length=2000)]


class _Asked(Struct, forbid_unknown_fields=True):
    reader: _Text
    database: _Text | None = None
    stopped: bool = False
    positions: dict[_Text, str] = {}


class HoldRoutes:
    def __init__(self, readers: OutsideReaders) -> None:
        self._readers = readers

    def routes(self) -> list[Route]:
        return [
            Route("GET", "/_cluster/holds", self.list_holds, Access.SERVER_ADMIN),
            Route("PUT", "/_cluster/holds/{name}", self.put_hold, Access.SERVER_ADMIN),
            Route("DELETE", "/_cluster/holds/{name}", self.release_hold, Access.SERVER_ADMIN),
        ]

    async def list_holds(self, _request: Request) -> AnyResponse:
        holds = [
            {
                "name": name,
                "reader": hold.reader,
                "database": hold.database,
                "state": self._readers.state_of(hold),
                "heard": hold.heard,
            }
            for name, hold in self._readers.holds().items()
        ]
        return json_response({"holds": holds})

    async def put_hold(self, request: Request) -> AnyResponse:
        try:
            asked = msgspec.convert(await request.json_object(), _Asked)
        except msgspec.ValidationError as error:
            raise BadRequest(f"This is not a hold: {error}") from None
        for seq in asked.positions.values():
            parse_token(seq)
        name = request.params["name"]
        await self._readers.hold(name, asked.reader, asked.database, asked.stopped, asked.positions)
        return ok()

    async def release_hold(self, request: Request) -> AnyResponse:
        await self._readers.release(request.params["name"])
        return ok()
