"""`/_node/{node}`: what one node, reached through any other, says of itself."""

from typing import Any, TypeVar

from couchring.api.request import Request
from couchring.api.route import Route
from couchring.auth.access import Access
from couchring.cluster.catalog import Catalog
from couchring.cluster.messages import Call
from couchring.cluster.peers import Peers
from couchring.errors import NotFound
from couchring.http.responses import AnyResponse, Response, json_response
from couchring.monitoring.metrics import ReadMetrics
from couchring.monitoring.vitals import ReadStats, ReadSystem, ReadVersions
from couchring.partition.workers import workers_of

R = TypeVar("R")

_PROMETHEUS_FORMAT = b"text/plain; version=0.0.4; charset=utf-8"


class NodeRoutes:
    def __init__(self, peers: Peers, catalog: Catalog) -> None:
        self._peers = peers
        self._catalog = catalog

    def routes(self) -> list[Route]:
        return [
            Route("GET", "/_node/{node}", self.get_node, Access.SERVER_ADMIN),
            Route("GET", "/_node/{node}/_stats", self.get_stats, Access.METRICS),
            Route("GET", "/_node/{node}/_stats/{*path}", self.get_stats, Access.METRICS),
            Route("GET", "/_node/{node}/_system", self.get_system, Access.METRICS),
            Route("GET", "/_node/{node}/_prometheus", self.get_metrics, Access.METRICS),
            Route("GET", "/_node/{node}/_versions", self.get_versions, Access.SERVER_ADMIN),
        ]

    async def ask(self, request: Request, call: Call[R]) -> R:
        """Put the call to the node that the path names, where any worker can answer it."""
        peers, node = self._peers, self.name_in(request)
        return await peers.call(
            next(iter(workers_of(node, peers.up())), node) if node != peers.node else peers.name, call
        )

    async def order(self, request: Request, call: Call[R]) -> R:
        """The same for a change, which only the node's first worker makes."""
        return await self._peers.call(self.name_in(request), call)

    async def get_node(self, request: Request) -> AnyResponse:
        return json_response({"name": self.name_in(request)})

    async def get_stats(self, request: Request) -> AnyResponse:
        part: Any = await self.ask(request, ReadStats())
        for step in filter(None, request.params.get("path", "").split("/")):
            part = part.get(step) if isinstance(part, dict) else None
        return json_response(part)

    async def get_system(self, request: Request) -> AnyResponse:
        return json_response(await self.ask(request, ReadSystem()))

    async def get_metrics(self, request: Request) -> AnyResponse:
        return Response(await self.ask(request, ReadMetrics()), content_type=_PROMETHEUS_FORMAT)

    async def get_versions(self, request: Request) -> AnyResponse:
        return json_response(await self.ask(request, ReadVersions()))

    def name_in(self, request: Request) -> str:
        name = request.params["node"]
        if name in ("_local", self._peers.node):
            return self._peers.node
        if name not in self._catalog.nodes():
            raise NotFound(f"no such node: {name}")
        return name
