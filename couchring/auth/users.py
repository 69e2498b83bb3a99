"""The rules of a users database: what a user document may hold, and who may write and read it."""

from collections.abc import Mapping
from typing import Any

import regex

from couchring.auth import passwords
from couchring.auth.security import Security, is_database_admin
from couchring.config import auth as settings
from couchring.config.erlang import parse_term
from couchring.config.values import Config
from couchring.documents.user import User
from couchring.errors import BadRequest, Forbidden, NotFound

ID_PREFIX = "org.couchdb.user:"

Doc = Mapping[str, Any]
"""A whole document, with `_id`."""

_UNMET = "Password does not conform to requirements."


def is_users_database(name: str, config: Config) -> bool:
    return name == "_users" or name.endswith("/_users") or name == config[settings.AUTHENTICATION_DB]


def owns(user: User, doc_id: str) -> bool:
    return user.name is not None and doc_id == ID_PREFIX + user.name


def check_writer(doc_id: str, user: User, security: Security) -> None:
    """Anonymous clients may try any id, since that is how they sign up. To a user, others do not exist."""
    if not (user.name is None or owns(user, doc_id) or is_database_admin(user, security)):
        raise NotFound("missing")


def validate_user(new: Doc, old: Doc | None, user: User, security: Security) -> None:
    """`old` is the current revision, or None if there is none or it is deleted."""
    is_admin = is_database_admin(user, security)
    if new.get("_deleted") is True:
        if not (user.is_admin or owns(user, new["_id"])):
            raise Forbidden("Only admins may delete other user docs.")
        return
    _validate_shape(new)
    if old is not None and old.get("name") != new["name"]:
        raise Forbidden("Usernames can not be changed.")
    _validate_hash(new)
    if not is_admin:
        _validate_own_change(new, old, user)
    if any(role.startswith("_") and role != "_metrics" for role in new["roles"]):
        raise Forbidden("No system roles (starting with underscore) in users db.")
    if new["name"].startswith("_"):
        raise Forbidden("Username may not start with underscore.")
    if ":" in new["name"]:
        raise Forbidden("Character `:` is not allowed in usernames.")


def _validate_shape(doc: Doc) -> None:
    if doc.get("type") != "user":
        raise Forbidden("doc.type must be user")
    if not doc.get("name"):
        raise Forbidden("doc.name is required")
    if not isinstance(doc["name"], str) or len(doc["name"]) > settings.MAX_USER_NAME:
        raise Forbidden(f"doc.name must be a string of at most {settings.MAX_USER_NAME} characters")
    if doc.get("roles") is None:
        raise Forbidden("doc.roles must exist")
    if not isinstance(doc["roles"], list):
        raise Forbidden("doc.roles must be an array")
    if not all(isinstance(role, str) for role in doc["roles"]):
        raise Forbidden("doc.roles can only contain strings")
    if doc["_id"] != ID_PREFIX + doc["name"]:
        raise Forbidden("Doc ID must be of the form org.couchdb.user:name")


def _validate_hash(doc: Doc) -> None:
    if doc.get("password_sha") and not doc.get("salt"):
        raise Forbidden("Users with password_sha must have a salt.")
    scheme = doc.get("password_scheme")
    if scheme and scheme not in passwords.SCHEMES:
        raise Forbidden(f"Password scheme `{scheme}` not supported.")
    if scheme == "pbkdf2":
        if type(doc.get("iterations")) is not int:
            raise Forbidden("iterations must be a number.")
        if not isinstance(doc.get("derived_key"), str):
            raise Forbidden("derived_key must be a string.")


def _validate_own_change(new: Doc, old: Doc | None, user: User) -> None:
    if old is None:
        if new["roles"]:
            raise Forbidden("Only _admin may set roles")
        return
    if user.name != new["name"]:
        raise Forbidden("You may only update your own user document.")
    held = old.get("roles")
    if sorted(new["roles"]) != sorted(held if isinstance(held, list) else [], key=str):
        raise Forbidden("Only _admin may edit roles")


async def hash_password(doc: Doc, hasher: passwords.Passwords, config: Config) -> Doc:
    """The document as it is stored: the same one, unless it has a `password`, which gives way to a hash."""
    password = doc.get("password")
    if password is None:
        return doc
    if not isinstance(password, str):
        raise Forbidden("doc.password must be a string")
    check_requirements(password, config)
    salt = doc.get("salt") if doc.get("preserve_salt") is True else None
    return with_hash(doc, await hasher.hash(password.encode(), salt if isinstance(salt, str) else None))


def with_hash(doc: Doc, hashed: passwords.PasswordHash) -> Doc:
    dropped = ("password", "preserve_salt", *passwords.FIELDS)
    return {key: value for key, value in doc.items() if key not in dropped} | hashed.to_user()


def check_requirements(password: str, config: Config) -> None:
    try:
        for pattern, hint in _requirements(config[settings.PASSWORD_REGEXP] or "[]"):
            if not regex.search(pattern, password, timeout=settings.PASSWORD_RULE_SECONDS):
                raise BadRequest(f"{_UNMET} {hint}".strip())
    except TimeoutError:
        raise BadRequest(f"{_UNMET} It took too long to check.") from None
    except (ValueError, regex.error):
        raise Forbidden("Server cannot hash passwords at this time.") from None


def _requirements(text: str) -> list[tuple[str, str]]:
    terms = parse_term(text)
    if not isinstance(terms, list):
        raise ValueError("a list")
    requirements = []
    for term in terms:
        match term:
            case (str(pattern), str(hint)):
                requirements.append((pattern, hint))
            case str(pattern) | (str(pattern),):
                requirements.append((pattern, ""))
            case _:
                raise ValueError("a pattern, or a pattern and a hint")
    return requirements


def readable_fields(doc_id: str, user: User, security: Security, config: Config) -> tuple[str, ...] | None:
    """The fields of a document that the user may read, or None for all. Raises if there are none."""
    if owns(user, doc_id) or is_database_admin(user, security):
        return None
    if doc_id.startswith("_design/"):
        raise Forbidden("Only administrators can view design docs in the users database.")
    if not config[settings.PUBLIC_FIELDS]:
        raise NotFound("missing")
    return config[settings.PUBLIC_FIELDS]
