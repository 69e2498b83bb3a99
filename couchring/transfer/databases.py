"""What a database is apart from its documents, read from one server and made on another."""

from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from couchring.auth.security import admins_only
from couchring.config.core import MAX_Q
from couchring.config.replicator import DATABASE_HEADER
from couchring.errors import CouchError
from couchring.replicator.remote import Remote
from couchring.replicator.rules import is_replicator_database
from couchring.terminal import Failed, warn
from couchring.transfer import cloudant
from couchring.transfer.server import Server, get, segment, send

DERIVED = ("_global_changes",)
"""CouchDB's own record of which databases changed. It means nothing on another server."""

_LIMITS = ("_revs_limit", "_purged_infos_limit")
_RULES = ("_ttl", "_auto_purge")


class Description(Struct, kw_only=True):
    """Part of the backup format: a field may be added, with a default."""

    name: str
    q: int | None = None
    partitioned: bool = False
    security: dict[str, Any]
    limits: dict[str, int] = {}
    rules: dict[str, dict[str, Any]] = {}
    """For expiry and tombstones, by endpoint."""
    access: dict[str, Any] | None = None
    """The `_security` of a database with access by document. `security` then lets in only admins, since a
    release that does not know this field restores a database in which members see everything."""

    @property
    def actual_security(self) -> dict[str, Any]:
        return self.security if self.access is None else self.access


class _Cluster(Struct):
    q: int | None = None


class _Props(Struct):
    partitioned: bool = False
    access: bool = False


class RemoteInfo(Struct):
    doc_count: int
    doc_del_count: int = 0
    update_seq: Any = None
    purge_seq: Any = 0
    instance_start_time: Any = "0"
    cluster: _Cluster | None = None
    props: _Props | None = None
    instance: str = ""
    """Differs for a database that is made anew under the name, on couchring and on CouchDB 3.3 or later."""

    @property
    def purges(self) -> int:
        count = str(self.purge_seq).partition("-")[0]
        return int(count) if count.isascii() and count.isdigit() else 0

    @property
    def documents(self) -> int:
        return self.doc_count + self.doc_del_count

    @property
    def partitioned(self) -> bool:
        return self.props is not None and self.props.partitioned

    @property
    def by_document(self) -> bool:
        return self.props is not None and self.props.access


async def info_of(db: Remote) -> RemoteInfo | None:
    answer = await db.request("GET", "")
    if answer.status == 404:
        return None
    info = answer.read(RemoteInfo)
    return replace(info, instance=answer.headers.get(DATABASE_HEADER, str(info.instance_start_time)))


async def existing(db: Remote) -> RemoteInfo:
    if (info := await info_of(db)) is None:
        raise Failed(f"there is no database at {db.url}")
    return info


async def describe(server: Server, db: Remote, name: str, info: RemoteInfo) -> Description:
    security = await get(db, "_security", dict[str, Any])
    description = Description(
        name=name,
        q=info.cluster.q if info.cluster else None,
        partitioned=info.partitioned,
        security=cloudant.marked(security) if server.is_cloudant else security,
    )
    if info.by_document:
        description.security, description.access = admins_only(), security
    for path in _LIMITS + _RULES:
        answer = await db.request("GET", path)
        # A server that lacks the endpoint takes it for a document's id.
        if answer.status in (400, 404, 405):
            continue
        if path in _LIMITS:
            description.limits[path] = answer.read(int)
        elif rule := answer.read(dict[str, Any]):
            description.rules[path] = rule
    return description


def guarded(description: Description) -> tuple[Description, str | None]:
    """With a `_security` that is as closed here as it was there, and a sentence if its owner must know."""
    security, remark = cloudant.guarded(description.security)
    return replace(description, security=security), remark and f"{description.name} {remark}"


def held(description: Description) -> Description:
    """Replication jobs start as soon as they are in a replicator database, so they wait in another.

    Nothing hides their passwords there, hence only admins get in.
    """
    if not is_replicator_database(description.name):
        return description
    name = description.name.removesuffix("_replicator") + "held_replicator"
    return Description(name=name, q=description.q, security=admins_only(), limits=description.limits)


def is_system(name: str) -> bool:
    """A server writes to these by itself, so they are never quite empty nor quite like another's."""
    return name.rpartition("/")[2] in ("_users", "_replicator")


async def create(
    server: Server, description: Description, q: int | None = None, n: int | None = None
) -> bool:
    """Make the database if it is missing, and close it before any document is in it.

    False if it is `_users`, and keeps a `_security` of its own.
    """
    asked = {"q": q or min(description.q or 0, MAX_Q), "n": n, "partitioned": description.partitioned}
    # Closed from its first moment, whatever the server's default. That of `_users` may be for good.
    asked["admin_only"] = description.name != "_users"
    asked["access"] = description.access is not None
    params = {name: str(value).lower() for name, value in asked.items() if value}
    async with server.open() as root, server.open(description.name) as db:
        if (info := await info_of(db)) is None:
            answer = await root.request("PUT", segment(description.name), params)
            if not answer.ok and answer.status != 412:
                raise answer.failure()
        elif info.partitioned != description.partitioned:
            raise Failed(f"{db.url} exists and is {'' if info.partitioned else 'not '}partitioned; delete it")
        if description.access is not None or (info and info.by_document):
            # A server that does not know the parameter ignores it.
            check_access(db, info or await existing(db), description)
        secured = await _secure(db, description)
        for path in _LIMITS:
            if (limit := description.limits.get(path)) and await get(db, path, int) != limit:
                await send(db, "PUT", path, limit)
    return secured


def check_access(db: Remote, info: RemoteInfo, description: Description) -> None:
    if info.by_document != (description.access is not None):
        has = "has" if info.by_document else "does not have"
        raise Failed(f"{db.url} {has} access by document, unlike the original")


async def _secure(db: Remote, description: Description) -> bool:
    security = description.actual_security
    if await get(db, "_security", dict[str, Any]) != security:
        try:
            await send(db, "PUT", "_security", security)
        except CouchError as error:
            # Servers lock this one by default. The users must arrive all the same.
            if error.status != 403 or description.name != "_users":
                raise
            warn(f"{db.url} keeps its _security; set [couchdb] users_db_security_editable = true to copy it")
            return False
    return True


async def apply_rules(db: Remote, description: Description) -> None:
    """After the documents, which must not begin to expire while they are still arriving."""
    for path in _RULES:
        if path in description.rules:
            await send(db, "PUT", path, description.rules[path])
