"""A route: its path, its handler, and who may call it. One cannot be made without saying so."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import cached_property

from couchring.api.request import Request
from couchring.auth.access import Access
from couchring.http.responses import AnyResponse

Handler = Callable[[Request], Awaitable[AnyResponse]]

_QUERIES = frozenset(
    {"_all_dbs", "_dbs_info", "_all_docs", "_design_docs", "_local_docs", "_conflicts", "_changes"}
    | {"_bulk_get", "_revs_diff", "_missing_revs", "_find", "_view", "_search", "_nouveau", "_list", "_show"}
    | {"_aggregate"}
)

_KINDS = {
    "bulk_write": "_bulk_docs _purge",
    "bulk_read": "_bulk_get _revs_diff _missing_revs",
    "listing": "_all_docs _design_docs _local_docs _conflicts",
    "changes": "_changes _db_updates",
    "view": "_view",
    "find": "_find _explain _aggregate",
    "search": "_search _nouveau",
    "function": "_show _list _update _rewrite",
}
_KIND_OF_SEGMENT = {segment: kind for kind, segments in _KINDS.items() for segment in segments.split()}
_DOCUMENTS = ("/{db}/{id}", "/{db}/_design/{design}", "/{db}/_local/{local}")


@dataclass(frozen=True)
class Route:
    methods: str
    """Separated by spaces. GET brings HEAD with it, and `*` stands for every method without a route."""
    pattern: str
    """`{name}` matches a segment, and a last `{*name}` one or more. A literal segment is tried first."""
    handler: Handler
    access: Access

    @cached_property
    def is_query(self) -> bool:
        """It only reads, and may take long. So it is cancelled when its client goes or an admin stops it."""
        return not _QUERIES.isdisjoint(self.pattern.split("/"))

    def kind_of(self, request: Request) -> str:
        """One of a few names, by which the metrics tell requests apart."""
        kind = self._kind
        if kind in ("document", "attachment"):
            return kind + ("_read" if request.method in ("GET", "HEAD") else "_write")
        if kind == "changes" and request.query.get("feed", "normal") != "normal":
            return "feed"
        return "document_write" if self.pattern == "/{db}" and request.method == "POST" else kind

    @cached_property
    def _kind(self) -> str:
        pattern = self.pattern
        if kind := next(filter(None, map(_KIND_OF_SEGMENT.get, pattern.split("/"))), None):
            return kind
        if pattern in _DOCUMENTS:
            return "document"
        if pattern.removesuffix("/{*name}") in _DOCUMENTS:
            return "attachment"
        return "database" if pattern.startswith("/{db}") else "server"
