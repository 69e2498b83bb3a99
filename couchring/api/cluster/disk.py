"""`/_cluster/disk`: which databases and indexes take up the disks."""

from couchring.api.request import Request
from couchring.api.route import Route
from couchring.auth.access import Access
from couchring.http.responses import AnyResponse, json_response
from couchring.monitoring.disk_use import DiskUse

_LISTED = 100


class DiskRoutes:
    def __init__(self, disk_use: DiskUse) -> None:
        self._disk_use = disk_use

    def routes(self) -> list[Route]:
        return [Route("GET", "/_cluster/disk", self.get_disk_use, Access.SERVER_ADMIN)]

    async def get_disk_use(self, request: Request) -> AnyResponse:
        limit = request.number("limit")
        name = request.query.get("db")
        return json_response(await self._disk_use.report(name, _LISTED if limit is None else limit))
