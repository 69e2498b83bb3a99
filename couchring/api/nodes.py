"""`/_node/{node}`: what one node, reached through any other, says of itself."""

from typing import Any, TypeVar

from couchring.api.request import Request
from couchring.api.responses import AnyResponse, json_response
from couchring.api.router import Route
from couchring.api.vitals import ReadStats, ReadSystem, ReadVersions
from couchring.auth.access import Access
from couchring.cluster.messages import Call
from couchring.errors import NotFound

R = TypeVar("R")


def _name(request: Request) -> str:
    site, name = request.services.site, request.params["node"]
    if name in ("_local", site.name):
        return site.name
    if name not in site.catalog.members():
        raise NotFound(f"no such node: {name}")
    return name


async def ask(request: Request, call: Call[R]) -> R:
    """Put the call to the node that the path names."""
    return await request.services.site.peers.call(_name(request), call)


async def get_node(request: Request) -> AnyResponse:
    return json_response({"name": _name(request)})


async def get_stats(request: Request) -> AnyResponse:
    part: Any = await ask(request, ReadStats())
    for step in filter(None, request.params.get("path", "").split("/")):
        part = part.get(step) if isinstance(part, dict) else None
    return json_response(part)


async def get_system(request: Request) -> AnyResponse:
    return json_response(await ask(request, ReadSystem()))


async def get_versions(request: Request) -> AnyResponse:
    return json_response(await ask(request, ReadVersions()))


ROUTES = [
    Route("GET", "/_node/{node}", get_node, Access.SERVER_ADMIN),
    Route("GET", "/_node/{node}/_stats", get_stats, Access.METRICS),
    Route("GET", "/_node/{node}/_stats/{*path}", get_stats, Access.METRICS),
    Route("GET", "/_node/{node}/_system", get_system, Access.METRICS),
    Route("GET", "/_node/{node}/_versions", get_versions, Access.SERVER_ADMIN),
]
