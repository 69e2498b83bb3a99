"""`/_cluster/deleted`: deleted databases that can still be brought back."""

from datetime import UTC, datetime

import msgspec
from msgspec import Struct

from couchring.api.request import Request
from couchring.api.route import Route
from couchring.auth.access import Access
from couchring.config.disk import DATABASE_RECOVERY
from couchring.databases.deleted import DeletedDatabases
from couchring.errors import BadRequest
from couchring.http.responses import AnyResponse, json_response, ok

_LISTED = 1000
_LAST_DATE = 253402300799
"""The end of the year 9999."""


class _Restore(Struct, forbid_unknown_fields=True):
    name: str | None = None
    merge: bool = False
    partial: bool = False


class DeletedRoutes:
    def __init__(self, deleted: DeletedDatabases) -> None:
        self._deleted = deleted

    def routes(self) -> list[Route]:
        return [
            Route("GET", "/_cluster/deleted", self.list_deleted, Access.SERVER_ADMIN),
            Route("POST", "/_cluster/deleted/{id}/restore", self.restore_deleted, Access.SERVER_ADMIN),
            Route("DELETE", "/_cluster/deleted/{id}", self.discard_deleted, Access.SERVER_ADMIN),
        ]

    async def list_deleted(self, request: Request) -> AnyResponse:
        limit = request.number("limit")
        found = await self._deleted.listed(request.query.get("db"))
        rows = [
            {
                "id": kept.db.id,
                "db": kept.db.name,
                "deleted": _date(kept.deleted),
                "expires": _date(kept.expires),
                "whole": self._deleted.is_whole(kept),
            }
            for kept in found[: _LISTED if limit is None else limit]
        ]
        enabled = request.config[DATABASE_RECOVERY]
        return json_response({"enabled": enabled, "total": len(found), "deleted": rows})

    async def restore_deleted(self, request: Request) -> AnyResponse:
        request.require_json()
        try:
            asked = msgspec.convert(await request.json_object(), _Restore)
        except msgspec.ValidationError as error:
            raise BadRequest(f"The body may have `name`, `merge` and `partial`: {error}") from None
        db = await self._deleted.restore(request.params["id"], asked.name, asked.merge, asked.partial)
        return json_response({"ok": True, "db": db.name})

    async def discard_deleted(self, request: Request) -> AnyResponse:
        await self._deleted.discard(request.params["id"])
        return ok()


def _date(seconds: int) -> str | None:
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%dT%H:%M:%SZ}" if seconds <= _LAST_DATE else None
