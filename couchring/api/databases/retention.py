"""A database's rules for expiry and tombstones: `_ttl` and `_auto_purge`."""

from typing import Any

from msgspec.structs import replace

from couchring.api.request import Request
from couchring.api.route import Route
from couchring.auth.access import Access
from couchring.databases.admin import Databases
from couchring.errors import BadRequest
from couchring.http.responses import AnyResponse, json_response, ok
from couchring.mango.fields import parse_path
from couchring.retention.rules import seconds_of


async def _only_member(request: Request, name: str) -> Any:
    """None, which ends the rule, for a DELETE or an empty object."""
    body = {} if request.method == "DELETE" else await request.json_object()
    if unknown := sorted(body.keys() - {name}):
        raise BadRequest(f"Unknown member `{unknown[0][:100]}`: the only one is `{name}`.")
    return body.get(name)


class RetentionRoutes:
    def __init__(self, databases: Databases) -> None:
        self._databases = databases

    def routes(self) -> list[Route]:
        return [
            Route("GET", "/{db}/_ttl", self.get_ttl, Access.MEMBER),
            Route("PUT DELETE", "/{db}/_ttl", self.set_ttl, Access.DB_ADMIN),
            Route("GET", "/{db}/_auto_purge", self.get_auto_purge, Access.MEMBER),
            Route("PUT DELETE", "/{db}/_auto_purge", self.set_auto_purge, Access.SERVER_ADMIN),
        ]

    async def get_ttl(self, request: Request) -> AnyResponse:
        field = request.db.expiry_field
        return json_response({} if field is None else {"field": field})

    async def set_ttl(self, request: Request) -> AnyResponse:
        db, field = request.db, await _only_member(request, "field")
        if field is not None:
            if not isinstance(field, str) or len(field) > 1000:
                raise BadRequest(
                    "`field` must be the name of a field, such as expires_at or meta.expires_at."
                )
            parse_path(field)
        await self._databases.amend(db, lambda now: replace(now, expiry_field=field))
        return ok()

    async def get_auto_purge(self, request: Request) -> AnyResponse:
        ttl = request.db.tombstone_ttl
        return json_response({} if ttl is None else {"deleted_document_ttl": ttl})

    async def set_auto_purge(self, request: Request) -> AnyResponse:
        db, ttl = request.db, await _only_member(request, "deleted_document_ttl")
        if ttl is not None:
            seconds_of(ttl)
        await self._databases.amend(db, lambda now: replace(now, tombstone_ttl=ttl))
        return ok(201 if request.method == "PUT" else 200)
