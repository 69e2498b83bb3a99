"""Whether an authorized request is served while the node is busy, and which ones end with their client."""

from functools import partial

from couchring.api.request import Request
from couchring.api.route import Route
from couchring.auth.access import Access
from couchring.errors import Unavailable
from couchring.http.departure import on_departure
from couchring.http.responses import OVER_THE_LIMIT, AnyResponse, Response
from couchring.monitoring.queries import RunningQueries
from couchring.runtime.budget import SMALL_BYTES

_ALWAYS_SERVED = (Access.UP, Access.LOGIN)
"""An admin has to log in before being known as one."""


def admit(request: Request, route: Route, queries: RunningQueries) -> None:
    work = request.work
    if not request.user.is_admin and route.access not in _ALWAYS_SERVED:
        if OVER_THE_LIMIT in request.scope.get("state", ()):
            raise Unavailable("This node has too many open connections.")
        work.take_place()
    if route.is_query:
        if "view" in request.params and "design" in request.params:
            work.index = "_design/{design}/{view}".format_map(request.params)
        waits = route.pattern.endswith("/_changes") and request.query.get("feed", "normal") != "normal"
        queries.begin(work, route.pattern, waits)
        on_departure(request.scope, partial(queries.abandon, work))


def admit_answer(request: Request, response: AnyResponse) -> None:
    """A slow reader keeps its answer in memory. That of a read can be refused until its status is out."""
    work = request.work
    if isinstance(response, Response) and len(response.body) > SMALL_BYTES:
        work.count(len(response.body))
    if work.held > SMALL_BYTES and (request.method == "GET" or work.is_query):
        work.hold(0)
