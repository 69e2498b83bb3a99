"""`/_cluster/queries`: the queries that are running or were slow, and stopping one."""

from couchring.api.request import Request
from couchring.api.route import Route
from couchring.auth.access import Access
from couchring.http.responses import AnyResponse, json_response, ok
from couchring.monitoring.queries import RunningQueries


class QueryRoutes:
    def __init__(self, queries: RunningQueries) -> None:
        self._queries = queries

    def routes(self) -> list[Route]:
        return [
            Route("GET", "/_cluster/queries", self.list_queries, Access.SERVER_ADMIN),
            Route("GET", "/_cluster/slow_queries", self.list_slow_queries, Access.SERVER_ADMIN),
            Route("DELETE", "/_cluster/queries/{id}", self.stop_query, Access.SERVER_ADMIN),
        ]

    async def list_queries(self, _request: Request) -> AnyResponse:
        queries, missing = await self._queries.everywhere()
        return json_response({"queries": queries, "missing_nodes": missing})

    async def list_slow_queries(self, _request: Request) -> AnyResponse:
        queries, missing = await self._queries.slow_everywhere()
        return json_response({"queries": queries, "missing_nodes": missing})

    async def stop_query(self, request: Request) -> AnyResponse:
        await self._queries.stop_anywhere(request.params["id"])
        return ok()
