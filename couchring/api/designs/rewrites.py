"""`_rewrite`: serve another request in this one's place, for the same user."""

from weakref import WeakKeyDictionary

from starlette.types import Message

from couchring.api.designs.functions import (
    REQUESTED_PATH,
    DesignFunctions,
    basic_request_object,
    policy_of,
    respond,
)
from couchring.api.request import Request
from couchring.api.route import Route
from couchring.auth.access import Access
from couchring.config.javascript import REWRITE_LIMIT, SECURE_REWRITES
from couchring.errors import BadRequest, NotFound
from couchring.http.request import parse_query, split_path
from couchring.http.responses import AnyResponse
from couchring.javascript.engine import JavaScript
from couchring.javascript.response import render
from couchring.javascript.rewrites import RewriteError, RewriteTarget, Rule, by_result, by_rules, parse_rules
from couchring.query.designs import DesignDocument
from couchring.query.programs import program_of

_COUNT = "rewrites"
_OF_THE_BODY_AS_SENT = (b"content-encoding", b"content-length", b"transfer-encoding")


class RewriteRoutes:
    def __init__(self, js: JavaScript, functions: DesignFunctions) -> None:
        self._js = js
        self._functions = functions
        self._rules: WeakKeyDictionary[DesignDocument, list[Rule]] = WeakKeyDictionary()

    def routes(self) -> list[Route]:
        return [
            Route("*", "/{db}/_design/{design}/_rewrite" + tail, self.rewrite, Access.MEMBER)
            for tail in ("", "/{*rest}")
        ]

    async def rewrite(self, request: Request) -> AnyResponse:
        config, scope = request.config, request.scope
        scope[_COUNT] = scope.get(_COUNT, 0) + 1
        if scope[_COUNT] > config[REWRITE_LIMIT]:
            raise BadRequest("Exceeded rewrite recursion limit")
        design = await self._functions.open_design(request, request.db, request.params["design"])
        rules = design.fields.get("rewrites")
        if isinstance(rules, str):
            return await self._by_function(request, design)
        if not isinstance(rules, list):
            raise _invalid_path()
        if design not in self._rules:
            self._rules[design] = parse_rules(rules)
        base, rest, query = request.path[:3], request.path[4:], list(request.query.items())
        target = by_rules(
            self._rules[design], base, request.method, rest, query, secure=config[SECURE_REWRITES]
        )
        return await _serve(request, request, target)

    async def _by_function(self, request: Request, design: DesignDocument) -> AnyResponse:
        db = request.db
        described = await basic_request_object(request, db, lossy=True)
        result = await self._js.rewrite(program_of(db, design), described)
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


def _with_body(request: Request, target: RewriteTarget, body: bytes) -> Request:
    """The client's body has been read for the function, so the next route gets a replay."""

    async def receive() -> Message:
        return {"type": "http.request", "body": body, "more_body": False}

    dropped = {*_OF_THE_BODY_AS_SENT, *(name for name, _ in target.headers)}
    headers = [each for each in request.scope["headers"] if each[0] not in dropped] + target.headers
    if body:
        headers.append((b"content-length", b"%d" % len(body)))
    successor = request.successor({**request.scope, "headers": headers}, receive)
    successor.method, successor.user = target.method or request.method, request.user
    return successor


async def _serve(request: Request, successor: Request, target: RewriteTarget) -> AnyResponse:
    scope = successor.scope
    scope.setdefault(REQUESTED_PATH, request.path)
    scope["raw_path"], scope["query_string"] = target.path.encode(), target.query.encode()
    successor.path, successor.query = split_path(scope["raw_path"]), parse_query(scope["query_string"])
    response: AnyResponse = await scope["dispatch"](successor)
    return response


def _invalid_path() -> NotFound:
    return NotFound("Invalid path.", error="rewrite_error")
