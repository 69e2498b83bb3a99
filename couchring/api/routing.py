"""For clients that go straight to a document's lead: the `X-Couchring-Route` header and `/{db}/_ring`."""

from couchring.api.request import Request
from couchring.api.responses import AnyResponse, Response, json_response
from couchring.api.router import Handler, Route
from couchring.auth.access import Access
from couchring.cluster.messages import State
from couchring.cluster.site import Site
from couchring.cluster.tables import DATABASES, MEMBERS
from couchring.documents.paths import document_in
from couchring.errors import BadRequest
from couchring.partition.shardmap import Database, Shard

HEADER = b"x-couchring-route"


def _epoch(site: Site, db: Database) -> int:
    """Of the database's last change, so that changes to other databases cost a client nothing."""
    return site.catalog.mirror.entry(DATABASES.prefix + db.name).epoch


def _urls(site: Site, shard: Shard) -> dict[str, str]:
    """By node, in the order in which they would lead now."""
    state_of = site.peers.state_of
    nodes = sorted(
        (copy.node for copy in shard.copies if state_of(copy.node) < State.REFILLING), key=state_of
    )
    return {node: member.url for node in nodes if (member := site.catalog.get(MEMBERS, node))}


async def routed(request: Request, db: Database, handler: Handler) -> AnyResponse:
    """Answer an authorized request that has the header."""
    site, mode, scope = request.services.site, request.headers[HEADER], request.scope
    if mode not in (b"redirect", b"report"):
        raise BadRequest("X-Couchring-Route must be `redirect` or `report`.")
    doc_id = document_in(request.path)
    urls = {} if doc_id is None else _urls(site, db.shard_of(doc_id))
    if not urls:
        return await handler(request)
    lead, url = next(iter(urls.items()))
    headers = [(b"x-couchring-epoch", b"%d" % _epoch(site, db)), (b"x-couchring-lead", url.encode())]
    # A client that came by TLS is never sent on to a plain port.
    same_scheme = url.encode().partition(b":")[0] == request.url().partition(b":")[0]
    if mode == b"redirect" and lead != site.name and same_scheme:
        query = b"?" + scope["query_string"] if scope["query_string"] else b""
        return Response(b"", 307, [(b"location", url.encode() + scope["raw_path"] + query), *headers])
    response = await handler(request)
    response.raw_headers += headers
    return response


async def get_ring(request: Request) -> AnyResponse:
    site, db = request.services.site, request.db
    shards = [
        {"begin": each.begin, "end": each.end, "urls": [*_urls(site, each).values()]} for each in db.shards
    ]
    return json_response({"epoch": _epoch(site, db), "partitioned": db.partitioned, "shards": shards})


ROUTES = [Route("GET", "/{db}/_ring", get_ring, Access.MEMBER)]
