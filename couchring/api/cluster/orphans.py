"""`/_cluster/orphans`: data that nodes keep although the catalog does not list it."""

from couchring.api.request import Request
from couchring.api.route import Route
from couchring.auth.access import Access
from couchring.cluster.orphans import Orphan
from couchring.databases.orphans import Orphans
from couchring.errors import BadRequest
from couchring.http.responses import AnyResponse, json_response, ok
from couchring.partition.workers import nodes_of, workers_of


def _totals(orphans: list[Orphan]) -> dict[str, int]:
    return {
        "copies": sum(len(each.copies) for each in orphans),
        "doc_count": sum(each.doc_count for each in orphans),
        "bytes": sum(each.size for each in orphans),
    }


class OrphanRoutes:
    def __init__(self, orphans: Orphans) -> None:
        self._orphans = orphans

    def routes(self) -> list[Route]:
        return [
            Route("GET", "/_cluster/orphans", self.list_orphans, Access.SERVER_ADMIN),
            Route("POST", "/_cluster/orphans/{id}/restore", self.restore_orphan, Access.SERVER_ADMIN),
            Route("DELETE", "/_cluster/orphans/{id}", self.discard_orphan, Access.SERVER_ADMIN),
        ]

    async def list_orphans(self, request: Request) -> AnyResponse:
        census = await self._orphans.census()
        orphans = [
            {
                "id": db_id,
                "db": next(iter(held.values())).db,
                "nodes": {
                    node: _totals([held[each] for each in workers_of(node, held)]) for node in nodes_of(held)
                },
            }
            for db_id, held in sorted(census.orphans.items())
        ]
        return json_response({"orphans": orphans, "down": nodes_of(census.down)})

    async def restore_orphan(self, request: Request) -> AnyResponse:
        request.require_json()
        given = await request.json_object()
        name, merge = given.pop("name", None), given.pop("merge", False)
        if given or not isinstance(name, str | None) or not isinstance(merge, bool):
            raise BadRequest("The body may have only `name`, a string, and `merge`, a boolean.")
        db = await self._orphans.restore(request.params["id"], name, merge)
        return json_response({"ok": True, "db": db.name})

    async def discard_orphan(self, request: Request) -> AnyResponse:
        await self._orphans.discard(request.params["id"])
        return ok()
