"""For clients that go straight to a document's lead: the `X-Couchring-Route` header and `/{db}/_ring`."""

from couchring.api.request import Request
from couchring.api.route import Handler, Route
from couchring.auth.access import Access
from couchring.cluster.catalog import Catalog
from couchring.cluster.messages import State
from couchring.cluster.peers import Peers
from couchring.cluster.tables import DATABASES, MEMBERS
from couchring.documents.paths import document_in
from couchring.errors import BadRequest
from couchring.http.responses import AnyResponse, Response, json_response
from couchring.partition.shardmap import Database, Shard
from couchring.partition.workers import node_of

HEADER = b"x-couchring-route"


class RingRoutes:
    def __init__(self, peers: Peers, catalog: Catalog) -> None:
        self._peers, self._catalog = peers, catalog

    def routes(self) -> list[Route]:
        return [Route("GET", "/{db}/_ring", self.get_ring, Access.MEMBER)]

    async def routed(self, request: Request, db: Database, handler: Handler) -> AnyResponse:
        """Answer an authorized request that has the header."""
        mode, scope = request.headers[HEADER], request.scope
        if mode not in (b"redirect", b"report"):
            raise BadRequest("X-Couchring-Route must be `redirect` or `report`.")
        doc_id = document_in(request.path)
        urls = {} if doc_id is None else self._urls(db.shard_of(doc_id))
        if not urls:
            return await handler(request)
        lead, url = next(iter(urls.items()))
        headers = [
            (b"x-couchring-epoch", b"%d" % self._epoch(db)),
            (b"x-couchring-lead", url.encode()),
        ]
        # A client that came by TLS is never sent on to a plain port.
        same_scheme = url.encode().partition(b":")[0] == request.url().partition(b":")[0]
        if mode == b"redirect" and node_of(lead) != self._peers.node and same_scheme:
            query = b"?" + scope["query_string"] if scope["query_string"] else b""
            return Response(b"", 307, [(b"location", url.encode() + scope["raw_path"] + query), *headers])
        response = await handler(request)
        response.raw_headers += headers
        return response

    async def get_ring(self, request: Request) -> AnyResponse:
        db = request.db
        shards = [
            {"begin": each.begin, "end": each.end, "urls": [*self._urls(each).values()]} for each in db.shards
        ]
        return json_response({"epoch": self._epoch(db), "partitioned": db.partitioned, "shards": shards})

    def _epoch(self, db: Database) -> int:
        """Of the database's last change, so that changes to other databases cost a client nothing."""
        return self._catalog.mirror.entry(DATABASES.prefix + db.name).epoch

    def _urls(self, shard: Shard) -> dict[str, str]:
        """By node, in the order in which they would lead now."""
        state_of = self._peers.state_of
        nodes = sorted(
            (copy.node for copy in shard.copies if state_of(copy.node) < State.REFILLING), key=state_of
        )
        return {node: member.url for node in nodes if (member := self._catalog.get(MEMBERS, node))}
