"""A request to the API: who makes it, and which database, document and quorum it names."""

from starlette.types import Receive, Scope

from couchring.cluster.catalog import Catalog
from couchring.config.core import (
    R,
    W,
)
from couchring.config.values import Config
from couchring.documents.model import DESIGN, LOCAL
from couchring.documents.user import ANONYMOUS, User
from couchring.http.request import HttpRequest
from couchring.partition.shardmap import Database
from couchring.quorum.quorums import DEFAULT, Quorum, parse_wanted
from couchring.runtime.work import Work


class Request(HttpRequest):
    __slots__ = ("_catalog", "_zone", "copies_read", "kind", "original", "user")

    def __init__(
        self, scope: Scope, receive: Receive, config: Config, work: Work, catalog: Catalog, zone: str
    ) -> None:
        HttpRequest.__init__(self, scope, receive, config, work)
        self._catalog, self._zone = catalog, zone
        self.user: User = ANONYMOUS
        self.copies_read = 0
        """How many answered the read of a document, whatever they said."""
        self.original: Request | None = None
        """What the client sent, if this request is served in its place."""
        self.kind = "server"
        """Of its route, once that is found."""

    def successor(self, scope: Scope, receive: Receive) -> "Request":
        """The request that a rewrite serves in this one's place."""
        successor = Request(scope, receive, self.config, self.work, self._catalog, self._zone)
        successor.original = self.original or self
        return successor

    @property
    def db(self) -> Database:
        return self._catalog.database(self.params["db"])

    @property
    def doc_id(self) -> str:
        params = self.params
        if "id" in params:
            return params["id"]
        return DESIGN + params["design"] if "design" in params else LOCAL + params["local"]

    def quorum(self, name: str, from_body: object = None) -> Quorum:
        """`r` or `w`, with `strict`."""
        wanted = (
            self.query.get(name, self.config[R if name == "r" else W]) if from_body is None else from_body
        )
        if wanted == "quorum" and "strict" not in self.query:
            return DEFAULT
        return Quorum(parse_wanted(name, wanted), self.flag("strict"), self._zone)
