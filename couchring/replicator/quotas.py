"""How many jobs a user may ask for through `_replicate`, and how large. Nodes keep them all in memory."""

from collections.abc import Iterable

from couchring.config.replicator import MAX_ORDER_BYTES, MAX_ORDERS, MAX_USER_ORDER_BYTES, MAX_USER_ORDERS
from couchring.documents.user import User
from couchring.errors import CouchError


def check_quota(user: User, size: int, known: Iterable[tuple[str | None, int]]) -> None:
    """Raise unless one more job fits beside the `known` ones, each a user's name and a size."""
    jobs = [*known, (user.name, size)]
    # The other half is kept for admins.
    share = 1 if user.is_admin else 2
    _check([size for _, size in jobs], MAX_ORDERS // share, MAX_ORDER_BYTES // share, "All users together")
    if not user.is_admin:
        own = [size for name, size in jobs if name == user.name]
        _check(own, MAX_USER_ORDERS, MAX_USER_ORDER_BYTES, "One user")


def _check(sizes: list[int], most: int, most_bytes: int, who: str) -> None:
    if len(sizes) > most or sum(sizes) > most_bytes:
        raise CouchError(
            f"{who} may have {most} jobs from `_replicate`, which may take {most_bytes >> 20} MiB of memory. "
            "Cancel some, or use replication documents.",
            error="too_many_requests",
            status=429,
        )
