"""`GET /{db}/_verify`: whether the copies of each shard hold the same documents."""

import re

from couchring.api.request import Request
from couchring.api.route import Route
from couchring.auth.access import Access
from couchring.cluster.peers import Peers
from couchring.errors import BadRequest
from couchring.handoff.comparison import compare_copies
from couchring.http.responses import AnyResponse, json_response
from couchring.partition.ring import overlap

_RANGE = re.compile(r"([0-9a-fA-F]{8})-([0-9a-fA-F]{8})")


class VerifyRoutes:
    def __init__(self, peers: Peers) -> None:
        self._peers = peers

    def routes(self) -> list[Route]:
        return [Route("GET", "/{db}/_verify", self.verify, Access.SERVER_ADMIN)]

    async def verify(self, request: Request) -> AnyResponse:
        db, edges = request.db, _RANGE.fullmatch(request.query.get("range", "00000000-ffffffff"))
        if edges is None or int(edges[1], 16) > int(edges[2], 16):
            raise BadRequest("`range` must be a range of hashes, such as 00000000-7fffffff.")
        shards = [
            shard for shard in db.shards if overlap(shard.range, (int(edges[1], 16), int(edges[2], 16)))
        ]
        attachments = request.flag("attachments")
        return json_response(
            {"shards": [await compare_copies(self._peers, db, each, attachments) for each in shards]}
        )
