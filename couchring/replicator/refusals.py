"""Tells a target's verdict on one revision from trouble with the target. No I/O.

A checkpoint makes passing a revision over final, so trouble must never be taken for a verdict.
"""

import re

_VERDICTS = frozenset(
    {
        "attachment_too_large",
        "bad_content_type",
        "bad_ctype",
        "bad_request",
        "compilation_error",
        "doc_validation",
        "document_too_large",
        "forbidden",
        "illegal_docid",
        "illegal_partition",
        "invalid_design_doc",
        "invalid_json",
        "invalid_replication",
        "partition_overflow",
        "request_entity_too_large",
        "too_large",
        "too_long",
        "unauthorized",
    }
)

_SCRIPT_ERROR = re.compile(r"(Eval|Range|Reference|Syntax|Type|URI)?Error")
"""What a validation function throws when it stumbles over a document."""

_TROUBLE = re.compile(
    r"^(error|not_found|missing_stub|damaged_data|all_dbs_active|function_clause|bad(arg|match)|killed"
    r"|e(io|mfile|nfile|nomem|nospc|rofs|conn\w+)|noproc)$"
    r"|internal|time.?out|timed.?out|unavailable|quorum|nodedown|shutdown|maintenance|rexi|os_process"
    r"|storage|too_many_requests|overload|gateway|workers",
    re.IGNORECASE,
)
"""What CouchDB, couchring and the services in front of them call their own failures."""

TOO_LARGE = 413


def is_verdict(error: object) -> bool:
    """For the `error` of a row of `_bulk_docs`."""
    return isinstance(error, str) and (error in _VERDICTS or is_script_error(error))


def is_trouble(error: object) -> bool:
    return not isinstance(error, str) or _TROUBLE.search(error) is not None


def is_script_error(error: str) -> bool:
    return _SCRIPT_ERROR.fullmatch(error) is not None


def may_be_verdict(status: int, error: str) -> bool:
    """For the answer to a whole request. Without an `error`, a 401 or 403 is from some gate on the way."""
    if status in (400, TOO_LARGE, 414, 415, 422):
        return True
    if status == 409:
        return error == "conflict"
    return is_verdict(error) if status in (401, 403, 412) else status == 500 and is_script_error(error)
