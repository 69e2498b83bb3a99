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
