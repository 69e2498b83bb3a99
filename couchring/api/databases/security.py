"""`/{db}/_security`: a database's admins and members."""

from msgspec.structs import replace

from couchring.api.request import Request
from couchring.api.route import Route
from couchring.auth.access import Access
from couchring.auth.security import validate_security
from couchring.config.auth import AUTHENTICATION_DB, MAX_SECURITY_BYTES, USERS_SECURITY_EDITABLE
from couchring.databases.admin import Databases
from couchring.errors import Forbidden
from couchring.http.responses import AnyResponse, json_response, ok


class SecurityRoutes:
    def __init__(self, databases: Databases) -> None:
        self._databases = databases

    def routes(self) -> list[Route]:
        return [
            Route("GET", "/{db}/_security", self.get_security, Access.MEMBER),
            Route("PUT", "/{db}/_security", self.put_security, Access.DB_ADMIN),
        ]

    async def get_security(self, request: Request) -> AnyResponse:
        return json_response(request.db.security)

    async def put_security(self, request: Request) -> AnyResponse:
        db, config = request.db, request.config
        if db.name == config[AUTHENTICATION_DB] and not config[USERS_SECURITY_EDITABLE]:
            raise Forbidden("You can't edit the security object of the user database.")
        await request.body(MAX_SECURITY_BYTES)
        security = validate_security(await request.json())
        await self._databases.amend(db, lambda now: replace(now, security=security))
        return ok()
