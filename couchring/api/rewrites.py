"""`_rewrite`: serve another request in this one's place, for the same user."""

from starlette.types import Message

from couchring.api.design_functions import (
    REQUESTED_PATH,
    basic_request_object,
    open_design,
    policy_of,
    respond,
)
from couchring.api.request import Request, parse_query, split_path
from couchring.api.responses import AnyResponse
from couchring.api.router import Route
from couchring.auth.access import Access
from couchring.config.javascript import REWRITE_LIMIT, SECURE_REWRITES
from couchring.errors import BadRequest, NotFound
from couchring.quorum.designs import Design
from couchring.quorum.programs import program_of
from couchring.views.javascript.response import render
from couchring.views.javascript.rewrites import RewriteError, Rule, Target, by_result, by_rules, parse_rules

_COUNT = "rewrites"
_OF_THE_BODY_AS_SENT = (b"content-encoding", b"content-length", b"transfer-encoding")


async def rewrite(request: Request) -> AnyResponse:
    config, scope = request.services.site.config, request.scope
    scope[_COUNT] = scope.get(_COUNT, 0) + 1
    if scope[_COUNT] > config[REWRITE_LIMIT]:
        raise BadRequest("Exceeded rewrite recursion limit")
    design = await open_design(request, request.db, request.params["design"])
    rules = design.fields.get("rewrites")
    if isinstance(rules, str):
        return await _by_function(request, design)
    if not isinstance(rules, list):
        raise _invalid_path()
    if Rule not in design.derived:
        design.derived[Rule] = parse_rules(rules)
    base, rest, query = request.path[:3], request.path[4:], list(request.query.items())
    target = by_rules(design.derived[Rule], base, request.method, rest, query, secure=config[SECURE_REWRITES])
    return await _serve(request, request, target)


async def _by_function(request: Request, design: Design) -> AnyResponse:
    db = request.db
    described = await basic_request_object(request, db, lossy=True)
    result = await request.services.js.rewrite(program_of(db, design), described)
    if result is None:
        raise _invalid_path()
    if not isinstance(result, dict):
        raise RewriteError("bad rewrite")
    if "code" in result:
        response = {key: result[key] for key in ("code", "headers", "body") if key in result}
        return respond(render(response, policy=policy_of(request)))
    target = by_result(result, request.path[:3], list(request.query.items()))
    body = await request.body() if target.body is None else target.body
    return await _serve(request, _with_body(request, target, body), target)


def _with_body(request: Request, target: Target, body: bytes) -> Request:
    """The client's body has been read for the function, so the next route gets a replay."""

    async def receive() -> Message:
        return {"type": "http.request", "body": body, "more_body": False}

    dropped = {*_OF_THE_BODY_AS_SENT, *(name for name, _ in target.headers)}
    headers = [each for each in request.scope["headers"] if each[0] not in dropped] + target.headers
    if body:
        headers.append((b"content-length", b"%d" % len(body)))
    successor = Request({**request.scope, "headers": headers}, receive, request.services)
    successor.method, successor.user = target.method or request.method, request.user
    return successor


async def _serve(request: Request, successor: Request, target: Target) -> AnyResponse:
    scope = successor.scope
    scope.setdefault(REQUESTED_PATH, request.path)
    scope["raw_path"], scope["query_string"] = target.path.encode(), target.query.encode()
    successor.path, successor.query = split_path(scope["raw_path"]), parse_query(scope["query_string"])
    response: AnyResponse = await scope["dispatch"](successor)
    return response


def _invalid_path() -> NotFound:
    return NotFound("Invalid path.", error="rewrite_error")


ROUTES = [
    Route("*", "/{db}/_design/{design}/_rewrite" + tail, rewrite, Access.MEMBER) for tail in ("", "/{*rest}")
]
