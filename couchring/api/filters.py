"""The `filter` of a changes feed."""

from typing import Any

from msgspec.structs import replace

from couchring.api.request import Request
from couchring.errors import BadRequest
from couchring.partition.shardmap import Database
from couchring.quorum.lead_changes import FeedOptions


async def with_filter(
    request: Request, db: Database, body: dict[str, Any], options: FeedOptions
) -> FeedOptions:
    name = request.query.get("filter")
    if not name:
        return options
    if name == "_design":
        return replace(options, designs_only=True)
    if name == "_doc_ids":
        ids = body["doc_ids"] if "doc_ids" in body else request.json_parameter("doc_ids")
        if not isinstance(ids, list) or not all(isinstance(each, str) for each in ids):
            raise BadRequest("`doc_ids` filter parameter is not a list of doc ids.")
        return replace(options, ids=ids)
    raise BadRequest("unknown builtin filter name")
