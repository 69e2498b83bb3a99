"""`/_cluster_setup`, for scripts written for CouchDB. A node here is set up by its command line."""

from typing import Any
from urllib.parse import urlsplit

from couchring.api.request import Request
from couchring.api.route import Route
from couchring.auth.access import Access
from couchring.auth.service import Auth
from couchring.auth.system_databases import NAMES
from couchring.cluster.catalog import Catalog
from couchring.config.core import MAX_DBS_INFO
from couchring.databases.admin import check_name
from couchring.errors import BadRequest
from couchring.http.responses import AnyResponse, json_response, ok

_ACTIONS = ("enable_single_node", "enable_cluster", "add_node", "finish_cluster")


class SetupRoutes:
    def __init__(self, catalog: Catalog, auth: Auth) -> None:
        self._catalog = catalog
        self._auth = auth

    def routes(self) -> list[Route]:
        return [
            Route("GET", "/_cluster_setup", self.get_state, Access.SERVER_ADMIN),
            Route("POST", "/_cluster_setup", self.set_up, Access.SERVER_ADMIN),
        ]

    async def get_state(self, request: Request) -> AnyResponse:
        system = self._auth.system_databases
        ready = not system.missing(_names(request, request.json_parameter("ensure_dbs_exist")))
        if system.is_alone:
            return json_response({"state": "single_node_enabled" if ready else "single_node_disabled"})
        return json_response({"state": "cluster_finished" if ready else "cluster_enabled"})

    async def set_up(self, request: Request) -> AnyResponse:
        request.require_json()
        body, auth = await request.json_object(), self._auth
        action, names = body.get("action"), _names(request, body.get("ensure_dbs_exist"))
        if action not in _ACTIONS:
            raise BadRequest("`action` must be one of " + ", ".join(_ACTIONS))
        if action == "add_node" or "remote_node" in body:
            self._require_member(request, body.get("host", body.get("remote_node")))
        if action in ("enable_single_node", "enable_cluster") and (admin := _admin(body)):
            await auth.admins.ensure(*admin)
        if action in ("enable_single_node", "finish_cluster"):
            await auth.system_databases.create(names)
        return ok(201)

    def _require_member(self, request: Request, host: object) -> None:
        members = self._catalog.members().values()
        if not any(host in (urlsplit(each.url).hostname, each.name.rpartition("@")[2]) for each in members):
            raise BadRequest("No member is on that host. A node adds itself: start it with --join URL.")


def _names(request: Request, listed: object) -> list[str]:
    if listed is None:
        return list(NAMES)
    most = request.config[MAX_DBS_INFO]
    if not (isinstance(listed, list) and len(listed) <= most and all(isinstance(n, str) for n in listed)):
        raise BadRequest(f"`ensure_dbs_exist` must be an array of at most {most} names")
    for name in listed:
        check_name(name)
    return listed


def _admin(body: dict[str, Any]) -> tuple[str, str] | None:
    name, password = body.get("username"), body.get("password_hash", body.get("password"))
    if name is None and password is None:
        return None
    if not (name and password and isinstance(name, str) and isinstance(password, str)):
        raise BadRequest("`username` and `password` go together, and must be strings")
    return name, password
