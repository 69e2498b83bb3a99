"""Cloudant's way to guard a database, which couchring lacks. Copied as it is, it would guard nothing."""

from typing import Any

from couchring.auth.security import is_member, validate_security
from couchring.documents.user import ANONYMOUS

_GRANTS, _COUCHDB_ONLY = "cloudant", "couchdb_auth_only"


def marked(security: dict[str, Any]) -> dict[str, Any]:
    """For one read from Cloudant, where an empty object lets in only the account's owner."""
    return security if _COUCHDB_ONLY in security else {_GRANTS: {}} | security


def guarded(security: dict[str, Any]) -> tuple[dict[str, Any], str | None]:
    """The `_security` to set here, and what its owner must be told about it."""
    keys = [key for key in (_GRANTS, _COUCHDB_ONLY) if key in security]
    if not keys:
        return security, None
    if is_member(ANONYMOUS, validate_security(security)):
        return security | {"members": {"roles": ["_admin"]}}, (
            f"is closed to all but admins: its _security names no members, and Cloudant's `{keys[0]}` "
            "has no effect here; add members to let others in"
        )
    if security.get(_GRANTS) and security.get(_COUCHDB_ONLY) is not True:
        return security, "is open to its members and admins: the grants under `cloudant` have no effect here"
    return security, None
