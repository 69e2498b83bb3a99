"""The one family of exceptions. Each knows its HTTP status and CouchDB's name for it."""

from typing import Any


class CouchError(Exception):
    """A failure that a client or an operator is told about, with a reason that names the cause."""

    status = 500
    error = "internal_server_error"

    def __init__(self, reason: Any, *, error: str | None = None, status: int | None = None) -> None:
        super().__init__(reason)
        # Usually text, but a design function may throw any JSON value.
        self.reason = reason
        if error is not None:
            self.error = error
        if status is not None:
            self.status = status


class BadRequest(CouchError):
    status = 400
    error = "bad_request"


class InvalidDesign(BadRequest):
    error = "invalid_design_doc"


class QueryParseError(BadRequest):
    error = "query_parse_error"


class Unauthorized(CouchError):
    status = 401
    error = "unauthorized"


class Forbidden(CouchError):
    status = 403
    error = "forbidden"


class NotFound(CouchError):
    status = 404
    error = "not_found"


class NoSuchDatabase(NotFound):
    def __init__(self) -> None:
        super().__init__("Database does not exist.")


class MethodNotAllowed(CouchError):
    status = 405
    error = "method_not_allowed"


class Conflict(CouchError):
    status = 409
    error = "conflict"

    def __init__(self, reason: str = "Document update conflict.") -> None:
        super().__init__(reason)


class PreconditionFailed(CouchError):
    status = 412
    error = "precondition_failed"


class TooLarge(CouchError):
    status = 413
    error = "too_large"


class UnsupportedMediaType(CouchError):
    status = 415
    error = "bad_content_type"


class Unavailable(CouchError):
    """Something the request needs is down. The same request may work later."""

    status = 503
    error = "service_unavailable"


class Interrupted(Unavailable):
    """The cluster changed under a call, which may or may not have been carried out."""


class PeerDown(Interrupted):
    """The link to a node broke, or there is none."""


class DiskError(Interrupted):
    """The disk refused a write. Another copy's may not."""

    status = 507
    error = "insufficient_storage"


class DiskDamaged(DiskError):
    """A file does not match its checksum."""

    status = 500
    error = "damaged_data"


class InsufficientStorage(Unavailable):
    """The disk monitor has stopped this kind of work, while the disk still takes writes."""

    status = 507
    error = "insufficient_storage"


class Misrouted(Unavailable):
    """A node refused work, untouched, because the sender's shard map or choice of lead is out of date."""


class StartupError(CouchError):
    """The node cannot start as configured."""


def _family(root: type[CouchError]) -> dict[str, type[CouchError]]:
    found = {root.__name__: root}
    for child in root.__subclasses__():
        found |= _family(child)
    return found


Packed = tuple[str, int, str, Any]
"""An error as it crosses to another process: class name, status, error, reason."""


def pack(error: CouchError) -> Packed:
    return type(error).__name__, error.status, error.error, error.reason


def unpack(packed: Packed) -> CouchError:
    name, status, error, reason = packed
    kind = _family(CouchError).get(name, CouchError)
    rebuilt = kind.__new__(kind)
    CouchError.__init__(rebuilt, reason, error=error, status=status)
    return rebuilt
