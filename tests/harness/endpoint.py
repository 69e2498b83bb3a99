"""HTTP clients for anything that speaks the API: a node or a balancer."""

import uuid
from collections.abc import Iterable
from typing import Any
from urllib.parse import quote

import httpx

from tests.harness.checks import PATIENCE_SECONDS, ok

ADMIN = ("admin", "test-password")

Credentials = tuple[str, str] | None


def _options(base_url: str, auth: Credentials) -> dict[str, Any]:
    return {
        "base_url": base_url,
        "auth": auth,
        "timeout": PATIENCE_SECONDS,
        "trust_env": False,
        # Loading certificates takes 20 ms a client, and these speak plain HTTP.
        "verify": False,
        # Shorter than a node keeps an idle connection, so that no request meets one as it closes.
        "limits": httpx.Limits(keepalive_expiry=2),
    }


class Endpoint:
    def __init__(self, port: int) -> None:
        self.port = port
        self.url = f"http://127.0.0.1:{port}"
        self.admin_url = f"http://{ADMIN[0]}:{ADMIN[1]}@127.0.0.1:{port}"
        self._clients: list[httpx.Client] = []
        self._databases: dict[tuple[str, Credentials], Database] = {}
        self.http = self.client(ADMIN)
        """The admin's client: `node.http.get("/_all_dbs")`."""

    def client(self, auth: Credentials = None, **options: Any) -> httpx.Client:
        """A new client with its own cookies, anonymous unless told. The harness closes it."""
        self._clients.append(httpx.Client(**_options(self.url, auth) | options))
        return self._clients[-1]

    def async_client(self, auth: Credentials = ADMIN, **options: Any) -> httpx.AsyncClient:
        """For `async with`."""
        return httpx.AsyncClient(**_options(self.url, auth) | options)

    def db(self, name: str, auth: Credentials = ADMIN) -> "Database":
        """A client for that database, whether or not it exists."""
        known = self._databases.get((name, auth))
        if known is None or known.is_closed:
            known = self._databases[name, auth] = Database(self, name, auth)
        return known

    def create_db(self, name: str | None = None, **parameters: Any) -> "Database":
        """`create_db(q=4, partitioned=True)`. Without a name, it gets one that no other test has."""
        db = self.db(name or f"db-{uuid.uuid4().hex[:12]}")
        ok(self.http.put(db.path, params=parameters), 201)
        return db

    def close_clients(self) -> None:
        for client in [*self._clients, *self._databases.values()]:
            client.close()


class Database(httpx.Client):
    """An httpx client whose paths start at one database: `db.get("_all_docs")`, `db.get("")`."""

    def __init__(self, endpoint: Endpoint, name: str, auth: Credentials) -> None:
        self.endpoint = endpoint
        self.name = name
        self.path = "/" + quote(name, safe="")
        self.url = endpoint.url + self.path
        self.admin_url = endpoint.admin_url + self.path
        self._credentials = auth
        super().__init__(**_options(self.url, auth))

    def via(self, endpoint: Endpoint) -> "Database":
        """The same database through another node."""
        return endpoint.db(self.name, self._credentials)

    def as_user(self, auth: Credentials) -> "Database":
        return self.endpoint.db(self.name, auth)

    def save(self, doc: dict[str, Any], **parameters: Any) -> str:
        """Write the document, expect 201, and return its new revision."""
        __tracebackhide__ = True
        return ok(self.post("", json=doc, params=parameters), 201)["rev"]

    def save_all(self, docs: Iterable[dict[str, Any]], **parameters: Any) -> dict[str, str]:
        """Write the documents in one request, expect all to succeed, and return their revisions by id."""
        __tracebackhide__ = True
        results = ok(self.post("_bulk_docs", json={"docs": list(docs)}, params=parameters), 201)
        failed = [result for result in results if "error" in result]
        assert not failed, failed[:5]
        return {result["id"]: result["rev"] for result in results}

    def revisions(self) -> dict[str, str]:
        """The winning revision of every document in `_all_docs`, by id."""
        return {row["id"]: row["value"]["rev"] for row in ok(self.get("_all_docs"))["rows"]}

    def drop(self) -> None:
        __tracebackhide__ = True
        ok(self.endpoint.http.delete(self.path), 200)
