"""`/{db}/_security`: a database's admins and members."""

from msgspec.structs import replace

from couchring.api.request import Request
from couchring.api.responses import AnyResponse, json_response, ok
from couchring.api.router import Route
from couchring.auth.access import Access
from couchring.auth.security import validate_security
from couchring.config.auth import AUTHENTICATION_DB, MAX_SECURITY_BYTES, USERS_SECURITY_EDITABLE
from couchring.errors import Forbidden


async def get_security(request: Request) -> AnyResponse:
    return json_response(request.db.security)


async def put_security(request: Request) -> AnyResponse:
    db, config = request.db, request.services.site.config
    if db.name == config[AUTHENTICATION_DB] and not config[USERS_SECURITY_EDITABLE]:
        raise Forbidden("You can't edit the security object of the user database.")
    await request.body(MAX_SECURITY_BYTES)
    security = validate_security(await request.json())
    await request.services.coordinator.databases.amend(db, lambda now: replace(now, security=security))
    return ok()


ROUTES = [
    Route("GET", "/{db}/_security", get_security, Access.MEMBER),
    Route("PUT", "/{db}/_security", put_security, Access.DB_ADMIN),
]
