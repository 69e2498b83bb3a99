"""The `filter` of a changes feed."""

from typing import Any
from urllib.parse import unquote

from msgspec.structs import replace

from couchring.api.designs.functions import DesignFunctions
from couchring.api.documents.reading import DocumentReads
from couchring.api.request import Request
from couchring.config.core import MAX_FEED_IDS
from couchring.config.mango import MAX_REQUEST_BYTES
from couchring.documents import json
from couchring.errors import BadRequest, Forbidden, TooLarge
from couchring.feeds.filters import ByFunction, BySelector
from couchring.feeds.lead_changes import FeedOptions
from couchring.mango.fields import parse_fields
from couchring.mango.matcher import compile_selector
from couchring.partition.shardmap import Database


class FeedFilters:
    def __init__(self, reads: DocumentReads, functions: DesignFunctions) -> None:
        self._reads = reads
        self._functions = functions

    async def with_filter(
        self, request: Request, db: Database, body: dict[str, Any], options: FeedOptions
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
            if len(ids) > MAX_FEED_IDS:
                raise TooLarge(f"`doc_ids` may list at most {MAX_FEED_IDS} ids.")
            return replace(options, ids=ids)
        if name == "_selector":
            return self._by_selector(request, db, body, options)
        if name == "_view":
            return replace(options, filter=(await self._by_view(request, db)).described())
        if name.startswith("_"):
            raise BadRequest("unknown builtin filter name")
        return replace(options, filter=(await self._by_function(request, db, name, body)).described())

    def _by_selector(
        self, request: Request, db: Database, body: dict[str, Any], options: FeedOptions
    ) -> FeedOptions:
        if request.method != "POST":
            raise BadRequest("Selector must be specified in POST payload")
        selector, fields = body.get("selector"), body.get("fields", [])
        if not isinstance(selector, dict):
            raise BadRequest("Selector error: expected a JSON object")
        if not isinstance(fields, list):
            raise BadRequest("Selector error: fields must be JSON array")
        if len(json.encode([selector, fields])) > MAX_REQUEST_BYTES:
            raise TooLarge(f"A selector and its fields may have at most {MAX_REQUEST_BYTES} bytes.")
        try:
            compile_selector(selector)
            parse_fields(fields)
        except BadRequest as error:
            raise BadRequest(error.reason) from None
        if self._reads.guard_of(request, db):
            # Which documents match would give away, bit by bit, the fields that the guard hides.
            raise Forbidden("Only admins may filter this database's changes with a selector.")
        how = BySelector(json.encode(selector), request.says("conflicts"))
        return replace(options, filter=how.described(), fields=fields)

    async def _by_view(self, request: Request, db: Database) -> ByFunction:
        if not request.query.get("view"):
            raise BadRequest("`view` filter parameter is not provided.")
        design_name, name = _two_names(
            request.query["view"], "`view` must be of the form `designname/viewname`"
        )
        design = await self._functions.open_design(request, db, design_name, "views", name)
        return ByFunction(design.id, design.rev, name, None, request.says("conflicts"))

    async def _by_function(
        self, request: Request, db: Database, text: str, body: dict[str, Any]
    ) -> ByFunction:
        design_name, name = _two_names(text, "`filter` must be of the form `designname/filtername`")
        design = await self._functions.open_design(request, db, design_name, "filters", name)
        described = await self._functions.full_request_object(request, db)
        if request.method == "POST":
            described["body"] = body
        return ByFunction(design.id, design.rev, name, json.encode(described), request.says("conflicts"))


def _two_names(text: str, complaint: str) -> list[str]:
    """A slash in either name is escaped once more than the rest of the parameter."""
    names = [unquote(part) for part in text.split("/") if part]
    if len(names) != 2:
        raise BadRequest(complaint)
    return names
