"""The server as a whole: `/`, `/_up`, `/_uuids`, and its lists of databases, nodes and tasks."""

import hmac
from collections.abc import AsyncIterator, Iterator
from itertools import islice

from couchring import COUCHDB_VERSION, __version__
from couchring.api.databases.database import DatabaseRoutes
from couchring.api.databases.listings import id_range
from couchring.api.databases.row_query import parse_row_query
from couchring.api.request import Request
from couchring.api.route import Route
from couchring.auth.access import Access
from couchring.cluster.catalog import Catalog
from couchring.cluster.keyring import Keyring
from couchring.cluster.membership import JOIN_HEADER, JOIN_PATH, join_proof
from couchring.cluster.messages import State
from couchring.cluster.peers import Peers
from couchring.cluster.tables import DATABASES
from couchring.config.core import MAINTENANCE_MODE, MAX_DBS_INFO, MAX_UUIDS, PAGE_ROWS
from couchring.documents.json import encode
from couchring.errors import BadRequest, Forbidden, NoSuchDatabase, Unauthorized
from couchring.http.responses import AnyResponse, json_response, streamed
from couchring.monitoring.status import Status
from couchring.partition.workers import nodes_of
from couchring.quorum.ids import Ids
from couchring.runtime.environment import Environment

FEATURES = ["access-ready", "nouveau", "partitioned", "quickjs", "reshard", "scheduler", "search"]


class RootRoutes:
    def __init__(
        self,
        env: Environment,
        peers: Peers,
        catalog: Catalog,
        ids: Ids,
        status: Status,
        etcd_urls: list[str],
        keyring: Keyring,
        database_routes: DatabaseRoutes,
    ) -> None:
        self._env = env
        self._peers = peers
        self._catalog = catalog
        self._ids = ids
        self._status = status
        self._etcd_urls = etcd_urls
        self._keyring = keyring
        self._database_routes = database_routes

    def routes(self) -> list[Route]:
        return [
            Route("GET", "/", self.welcome, Access.ANYONE),
            Route("GET", "/_up", self.up, Access.UP),
            Route("GET", "/_uuids", self.uuids, Access.ANYONE),
            Route("GET", "/_all_dbs", self.all_dbs, Access.ALL_DBS),
            Route("GET POST", "/_dbs_info", self.dbs_info, Access.ALL_DBS),
            Route("GET", "/_membership", self.membership, Access.SERVER_ADMIN),
            Route("GET", "/_cluster", self.cluster, Access.SERVER_ADMIN),
            Route("GET", JOIN_PATH, self.join, Access.LOGIN),
            Route("GET", "/_active_tasks", self.active_tasks, Access.SERVER_ADMIN),
        ]

    async def welcome(self, request: Request) -> AnyResponse:
        vendor = {"name": "couchring", "version": __version__} | request.config.section("vendor")
        uuid = request.config.text("couchdb", "uuid") or self._catalog.identity.id
        about = {"couchdb": "Welcome", "version": COUCHDB_VERSION, "git_sha": __version__, "uuid": uuid}
        return json_response(about | {"features": FEATURES, "vendor": vendor})

    async def up(self, request: Request) -> AnyResponse:
        mode = request.config[MAINTENANCE_MODE]
        if mode != "false" or self._peers.state is State.LEAVING:
            return json_response({"status": "nolb" if mode == "nolb" else "maintenance_mode"}, 404)
        return json_response({"status": "ok", "seeds": {}})

    async def uuids(self, request: Request) -> AnyResponse:
        text = request.query.get("count", "1")
        if not (text.isascii() and text.isdigit()):
            raise BadRequest("count must be a positive integer")
        if len(text) > 18 or int(text) > request.config[MAX_UUIDS]:
            raise BadRequest("count parameter too large")
        ids = self._ids
        response = json_response(
            {"uuids": [ids.new() for _ in range(int(text))]}, 200, [(b"pragma", b"no-cache")]
        )
        response.headers["cache-control"] = "no-cache, must-revalidate"
        response.headers["etag"] = f'"{self._env.random.getrandbits(128):032x}"'
        return response

    async def all_dbs(self, request: Request) -> AnyResponse:
        names = self._names(request)

        async def pieces() -> AsyncIterator[bytes]:
            opening = b"["
            while page := list(islice(names, PAGE_ROWS)):
                yield opening + encode(page)[1:-1]
                opening = b","
            yield b"]\n" if opening == b"," else b"[]\n"

        return await streamed(pieces())

    async def dbs_info(self, request: Request) -> AnyResponse:
        asked = request.method == "POST"
        names = await _asked_names(request) if asked else self._names(request)

        async def pieces() -> AsyncIterator[bytes]:
            yield b"["
            comma = b""
            for name in names:
                try:
                    row = {
                        "key": name,
                        "info": await self._database_routes.describe(request, self._catalog.database(name)),
                    }
                except NoSuchDatabase:
                    if not asked:
                        continue
                    row = {"key": name, "error": "not_found"}
                yield comma + encode(row)
                comma = b","
            yield b"]\n"

        return await streamed(pieces())

    async def membership(self, request: Request) -> AnyResponse:
        members = self._catalog.members()
        return json_response(
            {"all_nodes": nodes_of(filter(self._peers.is_up, members)), "cluster_nodes": nodes_of(members)}
        )

    async def cluster(self, request: Request) -> AnyResponse:
        return json_response(await self._status.cluster())

    async def join(self, request: Request) -> AnyResponse:
        """For a node started with `--join`, which has the cluster's secret but no user's password."""
        proof = request.headers.get(JOIN_HEADER.encode(), b"")
        if not any(hmac.compare_digest(proof, join_proof(each).encode()) for each in self._keyring.secrets()):
            raise Unauthorized("The joining node has another COUCHRING_SECRET.")
        if not self._etcd_urls:
            raise Forbidden("That node runs alone. Restart it with --name, --peer-port and --etcd first.")
        return json_response({"etcd": self._etcd_urls})

    async def active_tasks(self, request: Request) -> AnyResponse:
        return json_response(await self._status.active_tasks())

    def _names(self, request: Request) -> Iterator[str]:
        query = parse_row_query(request)
        names = self._catalog.names(DATABASES, *id_range(query), query.descending)
        return islice(names, query.skip, None if query.limit is None else query.skip + query.limit)


async def _asked_names(request: Request) -> Iterator[str]:
    request.require_json()
    keys = (await request.json_object()).get("keys")
    if keys is None:
        raise BadRequest("`keys` member must exist.")
    if not isinstance(keys, list) or not all(isinstance(key, str) for key in keys):
        raise BadRequest("`keys` member must be an array of names.")
    if len(keys) > request.config[MAX_DBS_INFO]:
        raise BadRequest("too_many_keys")
    return iter(keys)
