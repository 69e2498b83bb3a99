"""`/_session`: logging in and out, and asking who one is."""

from typing import Any
from urllib.parse import parse_qsl, quote

from couchring.api.request import Request
from couchring.api.route import Route
from couchring.auth import cookies
from couchring.auth.access import Access
from couchring.auth.authenticator import Authenticator, client_address
from couchring.config.auth import AUTHENTICATION_DB, AUTHENTICATION_HANDLERS, MAX_LOGIN_BYTES
from couchring.errors import BadRequest, Unauthorized, UnsupportedMediaType
from couchring.http.responses import AnyResponse, json_response

_FORM = "application/x-www-form-urlencoded"


class SessionRoutes:
    def __init__(self, authenticator: Authenticator) -> None:
        self._authenticator = authenticator

    def routes(self) -> list[Route]:
        return [
            Route("GET", "/_session", self.get_session, Access.ANYONE),
            Route("POST", "/_session", self.log_in, Access.LOGIN),
            Route("DELETE", "/_session", self.log_out, Access.ANYONE),
        ]

    async def get_session(self, request: Request) -> AnyResponse:
        user, config = request.user, request.config
        if user.name is None and request.query.get("basic") == "true":
            raise Unauthorized("Please login.")
        info: dict[str, Any] = {"authentication_handlers": config[AUTHENTICATION_HANDLERS]}
        if user.handler:
            info["authenticated"] = user.handler
        if database := config.text(AUTHENTICATION_DB.section, AUTHENTICATION_DB.key):
            info["authentication_db"] = database
        return json_response({"ok": True, "userCtx": {"name": user.name, "roles": user.roles}, "info": info})

    async def log_in(self, request: Request) -> AnyResponse:
        form = await _form(request)
        name = form.get("name", form.get("username"))
        password, token = form.get("password", ""), form.get("token", "")
        if name is None:
            raise BadRequest("request body must contain a username")
        if form.get("username", name) != name:
            raise BadRequest("request body contains different usernames")
        if not all(isinstance(each, str) for each in (name, password, token)):
            raise BadRequest("name, password and token must be strings")
        client = client_address(
            request.headers, request.scope["client"][0] if request.scope["client"] else ""
        )
        try:
            identity = await self._authenticator.login(name, password, client, _is_secure(request), token)
        except Unauthorized as error:
            # With no challenge: the client has a form of its own, and wants no browser dialog over it.
            return _answer(request, {"error": error.error, "reason": error.reason}, 401, None, "fail")
        body = {"ok": True, "name": name, "roles": identity.user.roles}
        return _answer(request, body, 200, identity.set_cookie, "next")

    async def log_out(self, request: Request) -> AnyResponse:
        return _answer(request, {"ok": True}, 200, None, "next")


async def _form(request: Request) -> dict[str, Any]:
    if request.media_type not in (_FORM, "application/json"):
        raise UnsupportedMediaType(f"Content-Type must be '{_FORM}' or 'application/json'")
    body = await request.body(MAX_LOGIN_BYTES)
    if request.media_type != _FORM:
        return await request.json_object()
    try:
        return dict(parse_qsl(body.decode("utf-8-sig"), keep_blank_values=True, errors="strict"))
    except UnicodeDecodeError:
        raise BadRequest("The form is not UTF-8.") from None


def _is_secure(request: Request) -> bool:
    return bool(request.scope["scheme"] == "https")


def _answer(
    request: Request, body: dict[str, Any], status: int, cookie: bytes | None, onward: str
) -> AnyResponse:
    """Set the cookie, or else clear it, and redirect if the parameter `onward` names a page."""
    headers = [(b"set-cookie", cookie or cookies.clear(request.config, _is_secure(request)))]
    if onward in request.query:
        # Always a path on this server, so that a link to the login cannot lead anywhere else.
        path = quote(request.query[onward].lstrip("/"), safe="/?#&=%:@+,;")
        headers.append((b"location", request.url() + path.encode()))
        status = 302
    return json_response(body, status, headers)
