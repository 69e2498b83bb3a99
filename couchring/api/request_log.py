"""What the log says of requests: which one a line belongs to, and a line for each if that is asked for."""

import logging

from couchring.api.request import Request
from couchring.runtime.work import current_work

_log = logging.getLogger("couchring.access")
_log.setLevel(logging.INFO)


def current_request_id() -> str | None:
    work = current_work.get()
    return work.request_id.decode() if work and work.request_id and not work.ended else None


def log_access(request: Request, status: int, seconds: float) -> None:
    """With no query and no header, since clients put keys, tokens and passwords in those."""
    scope = request.scope
    if scope["raw_path"].rstrip(b"/") == b"/_up":
        return
    fields = {
        "client": scope["client"][0] if scope["client"] else None,
        "user": request.user.name,
        "method": scope["method"],
        "path": scope["raw_path"].decode("ascii", "backslashreplace"),
        "status": status,
        "ms": round(seconds * 1000, 2),
    }
    _log.info("request", extra={"fields": fields})
