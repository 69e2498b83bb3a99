"""`strict=true` on a request that reads more than documents: it is up to date, or it is a 503."""

from couchring.api.request import Request
from couchring.api.route import Route
from couchring.auth.access import authorize
from couchring.cluster.catalog import Catalog
from couchring.cluster.peers import Peers
from couchring.cluster.tables import DATABASES
from couchring.quorum.majority import confirm_catalog, require_copies

_SETTINGS = ("_security", "_revs_limit", "_purged_infos_limit", "_ttl", "_auto_purge")
_DESCRIPTIONS = frozenset({"/_all_dbs", "/{db}", *(f"/{{db}}/{name}" for name in _SETTINGS)})
_SCANS = frozenset(f"/{{db}}/{name}" for name in ("_changes", "_all_docs", "_design_docs", "_local_docs"))


def is_strict(request: Request) -> bool:
    """Any other value is let be, since the parameters of a feed may be meant for its filter function."""
    return request.query.get("strict", "").lower() == "true"


class StrictReads:
    def __init__(self, peers: Peers, catalog: Catalog) -> None:
        self._peers, self._catalog = peers, catalog

    async def confirm(self, request: Request, route: Route) -> None:
        """Before the catalog is consulted, so that a 404 or a 401 is as sure as any other answer."""
        described = route.pattern in _DESCRIPTIONS and request.method in ("GET", "HEAD")
        if not (is_strict(request) and (described or route.pattern in _SCANS)):
            return
        name = request.params.get("db")
        db = None if name is None else self._catalog.get(DATABASES, name)
        # A refusal names shards and nodes, and only a server admin may hear of other databases.
        authorize(route.access, request.user, db.security if db else None, request.config)
        if db is not None:
            require_copies(self._peers, db)
        await confirm_catalog(self._peers, self._catalog, name_a_shard=request.user.is_admin)
