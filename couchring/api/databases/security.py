"""`/{db}/_security`: a database's admins and members."""

from hashlib import blake2b

from msgspec.structs import replace

from couchring.api.request import Request
from couchring.api.route import Route
from couchring.auth.access import Access
from couchring.auth.security import Security, validate_security
from couchring.config.auth import AUTHENTICATION_DB, MAX_SECURITY_BYTES, USERS_SECURITY_EDITABLE
from couchring.databases.admin import Databases
from couchring.documents.json import encode
from couchring.errors import Forbidden, PreconditionFailed
from couchring.http.responses import AnyResponse, json_response, ok
from couchring.partition.shardmap import Database


class SecurityRoutes:
    def __init__(self, databases: Databases) -> None:
        self._databases = databases

    def routes(self) -> list[Route]:
        return [
            Route("GET", "/{db}/_security", self.get_security, Access.MEMBER),
            Route("PUT", "/{db}/_security", self.put_security, Access.DB_ADMIN),
        ]

    async def get_security(self, request: Request) -> AnyResponse:
        security = request.db.security
        return json_response(security, headers=[(b"etag", _etag(security))])

    async def put_security(self, request: Request) -> AnyResponse:
        db, config = request.db, request.config
        if db.name == config[AUTHENTICATION_DB] and not config[USERS_SECURITY_EDITABLE]:
            raise Forbidden("You can't edit the security object of the user database.")
        await request.body(MAX_SECURITY_BYTES)
        security = validate_security(await request.json())
        expected = request.headers.get(b"if-match", b"*").strip().removeprefix(b"W/")

        def change(now: Database) -> Database:
            if expected not in (b"*", _etag(now.security)):
                raise PreconditionFailed("The security object has changed since it was read.")
            return replace(now, security=security)

        await self._databases.amend(db, change)
        return ok()


def _etag(security: Security) -> bytes:
    return b'"%b"' % blake2b(encode(security), digest_size=16).hexdigest().encode()
