"""A database's `_security` object: what it may hold, and whom it names."""

from collections.abc import Mapping
from typing import Any

from couchring.config import auth as settings
from couchring.config.values import Config
from couchring.documents.user import User
from couchring.errors import BadRequest

Security = Mapping[str, Any]

_MAX_DEPTH = 32
"""Every node must be able to decode the catalog, from however deep a stack."""


def default_security(config: Config) -> dict[str, Any]:
    """For a new database."""
    return admins_only() if config[settings.DEFAULT_SECURITY] == "admin_only" else {}


def admins_only() -> dict[str, Any]:
    return {"members": {"roles": ["_admin"]}, "admins": {"roles": ["_admin"]}}


def with_owner(security: Security, name: str) -> dict[str, Any]:
    """With the user among the admins and the members."""
    groups = _groups(security)
    for field, group in groups.items():
        if name not in group.get("names", ()):
            groups[field] = group | {"names": [name, *group.get("names", ())]}
    return {**security, **groups}


def without_user(security: Security, name: str) -> dict[str, Any]:
    """A database that loses its last member is closed, since with no members it would be public."""
    changed = {
        field: group | {"names": [each for each in group["names"] if each != name]}
        for field, group in _groups(security).items()
        if name in group.get("names", ())
    }
    if (members := changed.get("members")) and not (members["names"] or members.get("roles")):
        members["roles"] = ["_admin"]
    return {**security, **changed}


def _groups(security: Security) -> dict[str, dict[str, list[str]]]:
    return {
        "admins": security.get("admins", {}),
        "members": security.get("members", security.get("readers", {})),
    }


def validate_security(security: object) -> dict[str, Any]:
    """Other fields are the application's own: validation functions read them."""
    if not isinstance(security, dict):
        raise BadRequest("The security object must be a JSON object")
    for field in ("admins", "members", "readers"):
        group = security.get(field, {})
        if not isinstance(group, dict):
            raise BadRequest(f"{field} must be a JSON object with names and roles")
        for kind in ("names", "roles"):
            listed = group.get(kind, [])
            if not (isinstance(listed, list) and all(isinstance(entry, str) for entry in listed)):
                raise BadRequest(f"{field}.{kind} must be a JSON list of strings")
    if _depth(security) > _MAX_DEPTH:
        raise BadRequest(f"The security object is nested more than {_MAX_DEPTH} levels deep")
    return security


def _depth(value: object) -> int:
    level, depth = [value], 0
    while level := [each for each in level if isinstance(each, dict | list)]:
        level = [item for each in level for item in (each.values() if isinstance(each, dict) else each)]
        depth += 1
    return depth


def is_database_admin(user: User, security: Security) -> bool:
    return user.is_admin or _names(security.get("admins", {}), user)


def is_member(user: User, security: Security) -> bool:
    """A database that lists no members is public."""
    if is_database_admin(user, security):
        return True
    # `readers` is the name from before CouchDB 1.1.
    members = security.get("members", security.get("readers", {}))
    return not (members.get("names") or members.get("roles")) or _names(members, user)


def _names(group: Mapping[str, list[str]], user: User) -> bool:
    roles = group.get("roles", ())
    return user.name in group.get("names", ()) or any(role in roles for role in user.roles)
