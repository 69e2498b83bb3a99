"""What members may call in a database with access by document. A route that is not listed here is closed."""

from enum import Enum

from couchring.api.request import Request
from couchring.api.route import Route
from couchring.auth.access import Access, authorize, viewer_of
from couchring.auth.accounts import Accounts
from couchring.documents.user import User
from couchring.errors import BadRequest, Forbidden
from couchring.partition.shardmap import Database

PREVIEW = "as_user"
"""The `handler` of a user in whose place a server admin reads."""


class Filtering(Enum):
    """How a route keeps to what the member may see."""

    BY_DOCUMENT = "It reads through `DocumentReads`, and its edits name their author to the lead."
    BY_INDEX = "It passes the viewer to the leads, which read only that viewer's documents."
    BY_REWRITING = "It only makes another request, which is judged by its own route."
    NO_DOCUMENTS = "It says nothing about any document."


_DOCUMENTS = ("/{id}", "/_design/{design}")
_SCOPES = ("", "/_partition/{partition}")
_LISTINGS = ("/_all_docs", "/_design_docs", "/_local_docs")
_SETTINGS = ("/_security", "/_revs_limit", "/_purged_infos_limit", "/_ttl", "/_auto_purge")

_DECLARED: dict[Filtering, list[tuple[str, list[str]]]] = {
    Filtering.BY_DOCUMENT: [
        ("POST", ["", "/_bulk_docs", "/_bulk_get", "/_revs_diff", "/_missing_revs"]),
        ("GET PUT DELETE COPY", [*_DOCUMENTS, "/_local/{local}"]),
        ("POST PATCH", [*_DOCUMENTS]),
        ("POST", [each + "/_resolve" for each in _DOCUMENTS]),
        ("GET PUT DELETE", [each + "/{*name}" for each in _DOCUMENTS]),
        (
            "*",
            [
                f"/_design/{{design}}/{kind}{tail}"
                for kind in ("_show", "_update")
                for tail in ("", "/{name}", "/{name}/{*id}")
            ],
        ),
    ],
    Filtering.BY_INDEX: [
        ("GET", [*_SCOPES, "/_conflicts"]),
        ("GET POST", [*_LISTINGS, "/_partition/{partition}/_all_docs", "/_changes"]),
        ("POST", [each + "/queries" for each in _LISTINGS]),
        ("POST", [scope + query for scope in _SCOPES for query in ("/_find", "/_aggregate")]),
        (
            "GET POST",
            [
                f"{scope}/_design/{{design}}/{kind}/{{index}}"
                for scope in _SCOPES
                for kind in ("_search", "_nouveau")
            ],
        ),
    ],
    Filtering.BY_REWRITING: [("*", ["/_design/{design}/_rewrite", "/_design/{design}/_rewrite/{*rest}"])],
    Filtering.NO_DOCUMENTS: [
        ("GET", [*_SETTINGS, "/_shards", "/_shards/{*id}", "/_ring", "/_partition"]),
        ("POST", ["/_ensure_full_commit"]),
        ("*", ["/_local", "/_local/{local}/{*name}"]),
    ],
}

FILTERING = {
    (method, "/{db}" + tail): how
    for how, groups in _DECLARED.items()
    for methods, tails in groups
    for method in methods.split()
    for tail in tails
}


async def admit_viewer(request: Request, route: Route, db: Database, accounts: Accounts) -> None:
    """Refuse a member a route that is closed. With `as_user`, an admin's request becomes that user's."""
    declared = {FILTERING.get((method, route.pattern)) for method in route.methods.split()}
    if "as_user" in request.query or "as_roles" in request.query:
        authorize(Access.SERVER_ADMIN, request.user, None, request.config)
        if Filtering.BY_REWRITING in declared or not (request.method in ("GET", "HEAD") or route.is_query):
            raise BadRequest("`as_user` is only for requests that read.")
        request.user = await _previewed(request, accounts)
        authorize(route.access, request.user, db.security, request.config)
    if None in declared and viewer_of(db, request.user):
        raise Forbidden("In a database with access by document, this is for admins only.")


async def _previewed(request: Request, accounts: Accounts) -> User:
    name = request.query.get("as_user")
    if not name:
        raise BadRequest("`as_user` must be the name of a user.")
    if "as_roles" in request.query:
        roles = request.json_parameter("as_roles")
        if not isinstance(roles, list) or not all(isinstance(each, str) for each in roles):
            raise BadRequest("`as_roles` must be a JSON array of roles.")
        return User(name, tuple(roles), PREVIEW)
    if (account := await accounts.get(name)) is None:
        raise BadRequest("There is no such user. For one who logs in with a token, give `as_roles` too.")
    return User(name, account.roles, PREVIEW)
