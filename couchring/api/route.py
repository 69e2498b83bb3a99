"""A route: its path, its handler, and who may call it. One cannot be made without saying so."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from couchring.api.request import Request
from couchring.auth.access import Access
from couchring.http.responses import AnyResponse

Handler = Callable[[Request], Awaitable[AnyResponse]]


@dataclass(frozen=True)
class Route:
    methods: str
    """Separated by spaces. GET brings HEAD with it, and `*` stands for every method without a route."""
    pattern: str
    """`{name}` matches a segment, and a last `{*name}` one or more. A literal segment is tried first."""
    handler: Handler
    access: Access
