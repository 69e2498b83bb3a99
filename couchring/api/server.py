"""The server as a whole: `/`, `/_up`, `/_uuids`, and its lists of databases, nodes and tasks."""

import hmac
from collections.abc import AsyncIterator, Iterator
from itertools import islice

from couchring import COUCHDB_VERSION, __version__
from couchring.api.databases import describe
from couchring.api.listings import id_range
from couchring.api.request import Request
from couchring.api.responses import AnyResponse, json_response, streamed
from couchring.api.router import Route
from couchring.api.row_query import parse_row_query
from couchring.auth.access import Access
from couchring.cluster.membership import JOIN_HEADER, JOIN_PATH, join_proof
from couchring.cluster.messages import State
from couchring.cluster.tables import DATABASES
from couchring.config.core import MAINTENANCE_MODE, MAX_DBS_INFO, MAX_UUIDS, PAGE_ROWS
from couchring.documents.json import encode
from couchring.errors import BadRequest, Forbidden, NoSuchDatabase, Unauthorized

FEATURES = ["access-ready", "partitioned", "quickjs", "reshard", "scheduler"]


async def welcome(request: Request) -> AnyResponse:
    site = request.services.site
    vendor = {"name": "couchring", "version": __version__} | site.config.section("vendor")
    uuid = site.config.text("couchdb", "uuid") or site.catalog.identity.id
    about = {"couchdb": "Welcome", "version": COUCHDB_VERSION, "git_sha": __version__, "uuid": uuid}
    return json_response(about | {"features": FEATURES, "vendor": vendor})


async def up(request: Request) -> AnyResponse:
    site = request.services.site
    mode = site.config[MAINTENANCE_MODE]
    if mode != "false" or site.peers.state is State.LEAVING:
        return json_response({"status": "nolb" if mode == "nolb" else "maintenance_mode"}, 404)
    return json_response({"status": "ok", "seeds": {}})


async def uuids(request: Request) -> AnyResponse:
    text = request.query.get("count", "1")
    if not (text.isascii() and text.isdigit()):
        raise BadRequest("count must be a positive integer")
    if len(text) > 18 or int(text) > request.services.site.config[MAX_UUIDS]:
        raise BadRequest("count parameter too large")
    ids = request.services.coordinator.ids
    response = json_response(
        {"uuids": [ids.new() for _ in range(int(text))]}, 200, [(b"pragma", b"no-cache")]
    )
    response.headers["cache-control"] = "no-cache, must-revalidate"
    response.headers["etag"] = f'"{request.services.site.env.random.getrandbits(128):032x}"'
    return response


def _names(request: Request) -> Iterator[str]:
    query = parse_row_query(request)
    names = request.services.site.catalog.names(DATABASES, *id_range(query), query.descending)
    return islice(names, query.skip, None if query.limit is None else query.skip + query.limit)


async def all_dbs(request: Request) -> AnyResponse:
    names = _names(request)

    async def pieces() -> AsyncIterator[bytes]:
        opening = b"["
        while page := list(islice(names, PAGE_ROWS)):
            yield opening + encode(page)[1:-1]
            opening = b","
        yield b"]\n" if opening == b"," else b"[]\n"

    return await streamed(pieces())


async def dbs_info(request: Request) -> AnyResponse:
    asked = request.method == "POST"
    names = await _asked_names(request) if asked else _names(request)

    async def pieces() -> AsyncIterator[bytes]:
        yield b"["
        comma = b""
        for name in names:
            try:
                row = {
                    "key": name,
                    "info": await describe(request, request.services.site.catalog.database(name)),
                }
            except NoSuchDatabase:
                if not asked:
                    continue
                row = {"key": name, "error": "not_found"}
            yield comma + encode(row)
            comma = b","
        yield b"]\n"

    return await streamed(pieces())


async def _asked_names(request: Request) -> Iterator[str]:
    request.require_json()
    keys = (await request.json_object()).get("keys")
    if keys is None:
        raise BadRequest("`keys` member must exist.")
    if not isinstance(keys, list) or not all(isinstance(key, str) for key in keys):
        raise BadRequest("`keys` member must be an array of names.")
    if len(keys) > request.services.site.config[MAX_DBS_INFO]:
        raise BadRequest("too_many_keys")
    return iter(keys)


async def membership(request: Request) -> AnyResponse:
    site = request.services.site
    members = list(site.catalog.members())
    return json_response({"all_nodes": list(filter(site.peers.is_up, members)), "cluster_nodes": members})


async def cluster(request: Request) -> AnyResponse:
    return json_response(await request.services.coordinator.status.cluster())


async def join(request: Request) -> AnyResponse:
    """For a node started with `--join`, which has the cluster's secret but no user's password."""
    services = request.services
    proof = request.headers.get(JOIN_HEADER.encode(), b"")
    if not hmac.compare_digest(proof, join_proof(services.secret).encode()):
        raise Unauthorized("The joining node has another COUCHRING_SECRET.")
    if not services.etcd_urls:
        raise Forbidden("That node runs alone. Restart it with --name, --peer-port and --etcd first.")
    return json_response({"etcd": services.etcd_urls})


async def active_tasks(request: Request) -> AnyResponse:
    return json_response(await request.services.coordinator.status.active_tasks())


ROUTES = [
    Route("GET", "/", welcome, Access.ANYONE),
    Route("GET", "/_up", up, Access.UP),
    Route("GET", "/_uuids", uuids, Access.ANYONE),
    Route("GET", "/_all_dbs", all_dbs, Access.ALL_DBS),
    Route("GET POST", "/_dbs_info", dbs_info, Access.ALL_DBS),
    Route("GET", "/_membership", membership, Access.SERVER_ADMIN),
    Route("GET", "/_cluster", cluster, Access.SERVER_ADMIN),
    Route("GET", JOIN_PATH, join, Access.LOGIN),
    Route("GET", "/_active_tasks", active_tasks, Access.SERVER_ADMIN),
]
