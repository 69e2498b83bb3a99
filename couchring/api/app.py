"""The ASGI application: what happens to every request before and after its handler."""

import asyncio
import logging
import re
from collections.abc import Iterable
from itertools import count
from time import perf_counter

from starlette.types import Receive, Scope, Send

from couchring import COUCHDB_VERSION, __version__
from couchring.api.admission import admit, admit_answer
from couchring.api.audiences import admit_viewer
from couchring.api.cluster import routing
from couchring.api.documents.reading import COPIES_HEADER
from couchring.api.request import Request
from couchring.api.request_log import log_access
from couchring.api.route import Route
from couchring.api.strict import StrictReads
from couchring.auth import cors
from couchring.auth.access import authorize, authorize_listing, challenge
from couchring.auth.authenticator import Authenticator
from couchring.cluster.catalog import Catalog
from couchring.cluster.gate import Gate
from couchring.cluster.messages import State
from couchring.cluster.peers import Peers
from couchring.cluster.tables import DATABASES
from couchring.config.core import ALLOW_JSONP, PLUS_IS_SPACE
from couchring.config.logs import ACCESS_LOG
from couchring.config.values import Config
from couchring.errors import BadRequest, CouchError, MethodNotAllowed, NoSuchDatabase, NotFound, Unavailable
from couchring.http.request import parse_query, split_path
from couchring.http.responses import (
    HEAD_SIZE,
    JSON,
    AnyResponse,
    Response,
    error_response,
    wrapped,
)
from couchring.http.router import Router
from couchring.monitoring.queries import RunningQueries
from couchring.monitoring.vitals import Vitals
from couchring.runtime.budget import SMALL_BYTES
from couchring.runtime.chores import Chores
from couchring.runtime.environment import Environment
from couchring.runtime.work import Capacity, Work, current_work

log = logging.getLogger(__name__)

_SERVER = (b"server", f"CouchDB/{COUCHDB_VERSION} (couchring/{__version__})".encode())
_REQUEST_ID = re.compile(rb"[\w-]{1,36}")
_CALLBACK = re.compile(r"[\w.\[\]$]+", re.ASCII)
_OVERRIDABLE = ("GET", "HEAD", "POST", "PUT", "DELETE", "COPY", "PATCH")


class App:
    def __init__(
        self,
        config: Config,
        env: Environment,
        peers: Peers,
        catalog: Catalog,
        chores: Chores,
        zone: str,
        authenticator: Authenticator,
        vitals: Vitals,
        capacity: Capacity,
        queries: RunningQueries,
        gate: Gate,
        strict: StrictReads,
        ring: routing.RingRoutes,
        routes: Iterable[Route],
    ) -> None:
        self._config, self._peers, self._catalog, self._chores = config, peers, catalog, chores
        self._zone, self._authenticator, self._vitals, self._capacity = zone, authenticator, vitals, capacity
        self._gate, self._strict, self._ring, self._router = gate, strict, ring, Router(routes)
        self._queries = queries
        self._request_ids = count(env.random.getrandbits(39))

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        current_work.set(work := Work(self._capacity))
        request = Request(scope, receive, self._config, work, self._catalog, self._zone)
        began = perf_counter()
        # In the scope, so that a request which is rewritten into another can be served.
        scope["dispatch"] = self.dispatch
        request_id = request.headers.get(b"x-couch-request-id")
        if request_id is None or not _REQUEST_ID.fullmatch(request_id):
            request_id = b"%010x" % next(self._request_ids)
        work.request_id = request_id
        self._chores.note_request()
        try:
            response = await self._answer(request)
            if work.held or len(getattr(response, "body", b"")) > SMALL_BYTES:
                admit_answer(request, response)
        except asyncio.CancelledError:
            if (cause := self._queries.take_stop(work)) is None:
                self._end(work, 503)
                raise
            response = error_response(cause)
        except CouchError as error:
            response = self._refusal(request, error)
        except RecursionError:
            response = error_response(BadRequest("The request is nested too deeply."))
        except Exception:
            log.exception("request %s failed", request_id.decode())
            response = error_response(CouchError(f"See request {request_id.decode()} in the server's log."))
        finally:
            if work.placed:
                work.leave_place()
        headers = response.raw_headers
        if self._peers.state is State.LEAVING:
            headers.append((b"connection", b"close"))
        headers += _SERVER, (b"x-couch-request-id", request_id)
        headers.append((b"x-couchdb-body-time", b"%d" % (request.body_seconds * 1000)))
        if request.copies_read and request.method in ("GET", "HEAD"):
            headers.append((COPIES_HEADER, b"%d" % request.copies_read))
        if b"origin" in request.headers and response.status_code != 204:
            headers += cors.response_headers(request.headers, self._config)
        status = response.status_code
        self._vitals.count_request(scope["method"], status, perf_counter() - began)
        unlogged = self._config[ACCESS_LOG]
        if unlogged and 0 < len(getattr(response, "body", b"")) <= SMALL_BYTES:
            # Sending takes no time, and a client that has its answer then finds the line.
            log_access(request, status, perf_counter() - began)
            unlogged = False
        try:
            await response(scope, receive, send)
        except asyncio.CancelledError:
            if (cause := self._queries.take_stop(work)) is None:
                raise
            status = cause.status
        finally:
            seconds = perf_counter() - began
            self._vitals.by_kind[request.kind].add(seconds)
            if unlogged:
                log_access(request, status, seconds)
            self._end(work, status)

    async def dispatch(self, request: Request) -> AnyResponse:
        """Route by `request.method` and `request.path`, for a user who is already known."""
        path = request.path
        if len(path) > 1 and path[1].startswith(("_design/", "_local/")) and path[1] != "_design/":
            kind, _, name = path[1].partition("/")
            if kind == "_design" and request.method == "GET" and len(path) == 2:
                return _redirect(request, kind, name)
            path[1:2] = filter(None, (kind, name))
        found = self._router.find(path)
        if found is None:
            raise NotFound("missing")
        routes, values = found
        route, names = routes.get(request.method) or routes.get("*") or next(iter(routes.values()))
        request.params = dict(zip(names, values, strict=True))
        request.kind = route.kind_of(request)
        if "strict" in request.query:
            await self._strict.confirm(request, route)
        db = self._catalog.get(DATABASES, request.params["db"]) if route.access.needs_security else None
        authorize(route.access, request.user, db.security if db else None, self._config)
        if db is None and route.access.needs_security:
            raise NoSuchDatabase
        if db is not None:
            request.work.db = db.name
            authorize_listing(db.name, path[1:], request.user, db.security, self._config)
            if db.access_key:
                await admit_viewer(request, route, db, self._authenticator.accounts)
        if request.method not in routes and "*" not in routes:
            allowed = ",".join(sorted(routes))
            return error_response(MethodNotAllowed(f"Only {allowed} allowed"), [(b"allow", allowed.encode())])
        admit(request, route, self._queries)
        if routing.HEADER in request.headers and db is not None:
            return await self._ring.routed(request, db, route.handler)
        return await route.handler(request)

    async def _answer(self, request: Request) -> AnyResponse:
        scope = request.scope
        if request.method == "OPTIONS" and (granted := cors.preflight(request.headers, self._config)):
            response = Response(b"", 204)
            response.raw_headers = list(granted)
            return response
        if doubt := self._peers.doubt():
            await doubt
            await self._catalog.catch_up()
        if self._gate.refusal:
            raise Unavailable(self._gate.refusal)
        request.path = split_path(scope["raw_path"], self._config[PLUS_IS_SPACE])
        if scope["query_string"]:
            request.query = parse_query(scope["query_string"])
        if (
            request.method == "POST"
            and (override := request.header(b"x-http-method-override")) in _OVERRIDABLE
        ):
            request.method = override or "POST"
        client = scope["client"][0] if scope["client"] else ""
        identity = await self._authenticator.identify(request.headers, client, scope["scheme"] == "https")
        request.user = identity.user
        request.work.user = identity.user.name or ""
        if HEAD_SIZE in scope.get("state", ()):
            request.work.hold(scope["state"][HEAD_SIZE])
        answer = await self.dispatch(request)
        if identity.set_cookie and not any(name == b"set-cookie" for name, _ in answer.raw_headers):
            answer.raw_headers.append((b"set-cookie", identity.set_cookie))
        if "callback" in request.query and self._config[ALLOW_JSONP]:
            return _as_jsonp(answer, request.query["callback"])
        return answer

    def _end(self, work: Work, status: int) -> None:
        if work.is_query:
            self._queries.end(work, status)
        work.end()

    def _refusal(self, request: Request, error: CouchError) -> Response:
        asked = challenge(request.headers, self._config) if error.status == 401 else None
        return error_response(error, [(b"www-authenticate", asked)] if asked else ())


def _redirect(request: Request, kind: str, name: str) -> Response:
    query = request.scope["query_string"]
    location = request.url(request.path[0], kind, name) + (b"?" + query if query else b"")
    return Response(b"", 301, [(b"location", location)])


def _as_jsonp(response: AnyResponse, callback: str) -> AnyResponse:
    if not _CALLBACK.fullmatch(callback):
        raise BadRequest("invalid_callback")
    if (b"content-type", JSON) not in response.raw_headers:
        return response
    return wrapped(response, b"/* CouchDB */%b(" % callback.encode(), b");\n", b"application/javascript")
