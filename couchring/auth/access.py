"""Who may call a route. Every route names one `Access`."""

from collections.abc import Mapping, Sequence
from enum import Enum, auto

from couchring.auth.security import Security, is_database_admin, is_member
from couchring.auth.users import is_users_database
from couchring.config import auth as settings
from couchring.config.values import Config
from couchring.documents.audience import Viewer
from couchring.documents.user import User
from couchring.errors import Forbidden, Unauthorized
from couchring.partition.shardmap import Database

# What is not named here is closed, so that a new kind of query does not open the users by oversight.
_OPEN_IN_USERS = frozenset(
    {"_bulk_docs", "_bulk_get", "_ensure_full_commit", "_local", "_missing_revs", "_revs_diff"}
    | {"_revs_limit", "_security", "_shards"}
)


class Access(Enum):
    LOGIN = auto()
    """Open even under `require_valid_user`."""
    UP = auto()
    """Open, but for `require_valid_user` without `require_valid_user_except_for_up`."""
    ANYONE = auto()
    """Open, but for `require_valid_user`."""
    USER = auto()
    """Anyone with a name."""
    ALL_DBS = auto()
    """Server admins, or anyone if `admin_only_all_dbs` is off."""
    METRICS = auto()
    """Server admins and the role `_metrics`."""
    MEMBER = auto()
    DB_ADMIN = auto()
    SERVER_ADMIN = auto()

    @property
    def needs_security(self) -> bool:
        return self is Access.MEMBER or self is Access.DB_ADMIN


def authorize(access: Access, user: User, security: Security | None, config: Config) -> None:
    """Raise unless the user may call the route.

    `security` is None where there is no such database. The handler then answers 404, as CouchDB does.
    """
    if user.is_admin:
        return
    if user.name is None and _needs_a_name(access, config):
        raise Unauthorized("Authentication required.")
    match access:
        case Access.LOGIN | Access.UP | Access.ANYONE:
            pass
        case Access.MEMBER | Access.DB_ADMIN:
            if security is not None:
                require_member(user, security)
                if access is Access.DB_ADMIN and not is_database_admin(user, security):
                    raise Unauthorized("You are not a server or db admin.")
        case Access.USER:
            if user.name is None:
                raise Unauthorized("You are not an authenticated user")
        case Access.METRICS:
            if "_metrics" not in user.roles:
                raise Unauthorized("You are not a server admin or read-only metrics user")
        case Access.ALL_DBS if not config[settings.ADMIN_ONLY_ALL_DBS]:
            pass
        case _:
            raise Unauthorized("You are not a server admin.")


def authorize_listing(db: str, path: Sequence[str], user: User, security: Security, config: Config) -> None:
    """System databases hold secrets. A member may read one document at a time there, where a guard sees it.

    `path` is what follows the database's name.
    """
    if user.is_admin or not path:
        return
    if db in ("_users", "_replicator") and path[0] in ("_all_docs", "_changes"):
        raise Unauthorized("You are not a server admin.")
    if is_database_admin(user, security):
        return
    # Which documents a selector matches would spell out the passwords that the guard hides.
    if db.rpartition("/")[2] == "_replicator" and (
        path[0] == "_changes" or "_find" in path or "_aggregate" in path
    ):
        raise Forbidden("Only administrators can query a replicator database.")
    if not is_users_database(db, config):
        return
    if path[0] == "_design":
        allowed = len(path) < 3 or path[2] in ("_show", "_update", "_rewrite")
    else:
        allowed = not path[0].startswith("_") or path[0] in _OPEN_IN_USERS
    if not allowed:
        raise Forbidden("Only administrators can list or query the users database.")


def viewer_of(db: Database, user: User) -> Viewer | None:
    """None for a user from whom the database hides no document by its `_access`."""
    return Viewer.of(user) if db.access_key and not is_database_admin(user, db.security) else None


def require_member(user: User, security: Security) -> None:
    if is_member(user, security):
        return
    if user.name is None:
        raise Unauthorized("You are not authorized to access this db.")
    raise Forbidden("You are not allowed to access this db.")


def require_database_admin(user: User, security: Security) -> None:
    """For what a route lets members try but only admins do, such as writing a design document."""
    if not is_database_admin(user, security):
        refusal = Unauthorized if user.name is None else Forbidden
        raise refusal("You are not a db or server admin.")


def challenge(headers: Mapping[bytes, bytes], config: Config) -> bytes | None:
    """The `WWW-Authenticate` of a 401. There is none by default, since it makes a browser open a dialog."""
    if asked := headers.get(b"x-couchdb-www-authenticate"):
        return asked
    if configured := config[settings.WWW_AUTHENTICATE]:
        return configured.encode()
    return b'Basic realm="server"' if config[settings.REQUIRE_VALID_USER] else None


def _needs_a_name(access: Access, config: Config) -> bool:
    if config[settings.REQUIRE_VALID_USER_EXCEPT_FOR_UP]:
        return access is not Access.LOGIN and access is not Access.UP
    return config[settings.REQUIRE_VALID_USER] and access is not Access.LOGIN
