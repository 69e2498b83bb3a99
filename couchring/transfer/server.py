"""The server that a command talks to, through the replicator's HTTP client."""

import os
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeVar
from urllib.parse import quote, unquote

import click
import msgspec

from couchring.config.values import Config
from couchring.documents import json
from couchring.errors import BadRequest
from couchring.replicator.bulk import RevisionHead
from couchring.replicator.endpoint import Endpoint, parse_endpoint
from couchring.replicator.remote import Answer, Remote
from couchring.replicator.spec import Spec, parse_spec
from couchring.terminal import Failed

T = TypeVar("T")

CONFIG = Config({"replicator": {"verify_ssl_certificates": "true", "checkpoint_interval": "5000"}})

allow_stale_option = click.option(
    "--allow-stale", is_flag=True, help="Read whatever copies can be reached, which may lack recent writes."
)

_SILENCE_SECONDS = 120
_NAMES_PER_PAGE = 1000


@dataclass(frozen=True)
class Server:
    root: Endpoint
    strict: bool = False
    """Every request says `strict=true`. couchring then answers from a quorum or fails; CouchDB ignores it."""
    vendor: str = ""
    """What its welcome says of who made it, in lower case."""

    @property
    def url(self) -> str:
        return self.root.url

    @property
    def is_cloudant(self) -> bool:
        return "cloudant" in self.vendor

    def garbles(self, revision: RevisionHead) -> bool:
        """Whether the revision must be read as JSON. couchring escapes what it puts in multipart headers."""
        return revision.breaks_multipart and "couchring" not in self.vendor

    def without_validation(self) -> "Server":
        """For revisions that were judged when they were made, by the rules and the user of that day."""
        return replace(self, root=replace(self.root, headers={"x-couchring-validate": "false"}))

    def with_strict(self, strict: bool) -> "Server":
        return replace(self, strict=strict)

    def endpoint(self, db: str | None) -> Endpoint:
        query = "&".join(filter(None, (self.root.query, "strict=true" * self.strict)))
        return replace(self.root, url=self.url if db is None else f"{self.url}{segment(db)}/", query=query)

    def spec(self, db: str | None, **options: Any) -> Spec:
        """With the database as both source and target, for the caller to change."""
        fields = {"source": self.url, "target": self.url, "connection_timeout": _SILENCE_SECONDS * 1000}
        endpoint = self.endpoint(db)
        return msgspec.structs.replace(parse_spec(fields | options, CONFIG), source=endpoint, target=endpoint)

    def open(self, db: str | None = None, **options: Any) -> Remote:
        """For `async with`. The options are those of a replication."""
        return Remote(self.endpoint(db), self.spec(db, **options), CONFIG)

    async def databases(self) -> AsyncIterator[str]:
        params, last = {"limit": str(_NAMES_PER_PAGE)}, None
        async with self.open() as remote:
            while True:
                page = await get(remote, "_all_dbs", list[str], params)
                for name in page:
                    if name != last:
                        yield name
                # Longer than asked for: an old server, which has sent them all.
                if len(page) != _NAMES_PER_PAGE:
                    return
                last = page[-1]
                params["startkey"] = json.encode(last).decode()


def segment(name: str) -> str:
    """One step of a path, whatever it holds."""
    return quote(name, safe="", errors="surrogateescape").replace(".", "%2E")


async def locate(url: str, variables: str = "COUCHDB") -> tuple[Server, str | None]:
    """The server of a URL, and the name of the database if it has one, which need not exist.

    A server may sit under a path of a proxy, so it is found by asking.
    """
    root = _with_login(_parse(url), variables)
    if root.url.count("/") > 3:
        parent, _, name = root.url[:-1].rpartition("/")
        above = Server(replace(root, url=parent + "/"))
        if _is_welcome(answer := await _greet(above)):
            return replace(above, vendor=_vendor(answer)), unquote(name)
    answer = await _greet(Server(root))
    if answer.status in (401, 403):
        refusal = f"{root.url} refused the login{answer.because()}"
        # A 403, as in a lockout, is not mended by another password.
        advice = f": give the login in the URL, or in {variables}_USER and {variables}_PASSWORD"
        raise Failed(refusal + advice * (answer.status == 401))
    if not _is_welcome(answer):
        raise Failed(
            f"{root.url} is neither a server nor a database{answer.because()}; "
            "write a / in a database's name as %2F"
        )
    return Server(root, vendor=_vendor(answer)), None


async def locate_server(url: str, variables: str = "COUCHDB") -> Server:
    server, db = await locate(url, variables)
    if db is not None:
        raise Failed(f"this takes the URL of a server, such as {server.url}, not that of a database")
    return server


async def locate_database(url: str) -> tuple[Server, str]:
    server, db = await locate(url)
    if db is None:
        raise Failed(f"this takes the URL of a database, such as {server.url}orders")
    return server, db


@asynccontextmanager
async def cluster_at(url: str) -> AsyncIterator[Remote]:
    async with (await locate_server(url)).open(retries_per_request=0) as remote:
        yield remote


async def get(remote: Remote, path: str, shape: type[T], params: Mapping[str, str] | None = None) -> T:
    return (await remote.request("GET", path, params)).read(shape)


async def send(remote: Remote, method: str, path: str, body: object = None) -> None:
    answer = await remote.request(method, path, body=json.encode({} if body is None else body))
    if not answer.ok:
        raise answer.failure()


def _parse(url: str) -> Endpoint:
    try:
        return parse_endpoint("URL", url, None, CONFIG)
    except BadRequest:
        raise Failed(
            "a URL must be like http://NAME:PASSWORD@HOST:5984, with any / ? # or @ in the password "
            "percent-encoded"
        ) from None


def _with_login(endpoint: Endpoint, variables: str) -> Endpoint:
    name, password = endpoint.login or (os.environ.get(f"{variables}_USER", ""), "")
    password = password or os.environ.get(f"{variables}_PASSWORD", "")
    return replace(endpoint, login=(name, password) if name else None)


async def _greet(server: Server) -> Answer:
    async with server.open(retries_per_request=0) as remote:
        return await remote.request("GET", "")


def _vendor(welcome: Answer) -> str:
    fields = welcome.read(dict[str, Any])
    return "cloudant" if "cloudant_build" in fields else str(fields.get("vendor")).lower()


def _is_welcome(answer: Answer) -> bool:
    try:
        fields = msgspec.json.decode(answer.body, type=dict[str, msgspec.Raw])
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        return False
    return answer.ok and "version" in fields and "_id" not in fields
