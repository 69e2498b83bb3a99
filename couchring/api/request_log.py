"""What the log says of requests: which one a line belongs to, and a line for each if that is asked for."""

import logging
from contextvars import ContextVar

from couchring.api.request import Request

under_way: ContextVar[list[bytes]] = ContextVar("under_way")
"""The request's id, in a list that is emptied at its end: work that it started may long outlive it."""

_log = logging.getLogger("couchring.access")
_log.setLevel(logging.INFO)


def current_request_id() -> str | None:
    ids = under_way.get(None)
    return ids[0].decode() if ids else None


def log_access(request: Request, status: int, seconds: float) -> None:
    """With no query and no header, since clients put keys, tokens and passwords in those."""
    scope = request.scope
    fields = {
        "client": scope["client"][0] if scope["client"] else None,
        "user": request.user.name,
        "method": scope["method"],
        "path": scope["raw_path"].decode("ascii", "backslashreplace"),
        "status": status,
        "ms": round(seconds * 1000, 2),
    }
    _log.info("request", extra={"fields": fields})
