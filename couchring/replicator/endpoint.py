"""A source or a target: where it is, and apart from that, what it takes to get in."""

import base64
import binascii
import re
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote

import httpx

from couchring.config.replicator import ENDPOINT_PROTOCOLS, PROXY_PROTOCOLS
from couchring.config.values import Config
from couchring.errors import BadRequest

_HEADER_NAME = re.compile(r"[-!#$%&'*+.^_`|~0-9A-Za-z]+")
_HEADER_VALUE = re.compile(r"[\t\x20-\x7e]*")

_OUR_HEADERS = ("accept", "accept-encoding", "content-length", "content-type", "transfer-encoding")
"""These describe one request, so a job's own values would break the protocol."""


@dataclass(frozen=True)
class Endpoint:
    """Only `url` and `proxy_url` may be shown, and they are all that `repr` shows."""

    url: str
    """Without credentials or query, and ending in a slash."""
    query: str = field(default="", repr=False)
    login: tuple[str, str] | None = field(default=None, repr=False)
    headers: dict[str, str] = field(default_factory=dict, repr=False)
    proxy_url: str | None = None
    proxy_login: tuple[str, str] | None = field(default=None, repr=False)

    def request_headers(self) -> dict[str, str]:
        if self.login is None:
            return self.headers
        return self.headers | {
            "authorization": "Basic " + base64.b64encode(":".join(self.login).encode()).decode()
        }

    @property
    def database(self) -> str:
        """The name that the address gives. A proxy may know the database by another."""
        return database_in(self.url)

    def identity(self) -> list[Any]:
        """What a replication id depends on. A new password, or a move to HTTPS, keeps the checkpoints."""
        url = httpx.URL(self.url)
        port = None if url.port == 5984 else url.port
        return [self.login and self.login[0], url.host, port, url.path, self.query, self.headers]


def parse_endpoint(role: str, value: Any, proxy: Any, config: Config) -> Endpoint:
    """Read the `source` or `target` of a replication. No error repeats it, as it may hold a password."""
    if value is None:
        raise BadRequest(f"`{role}` is missing")
    fields = value if isinstance(value, dict) else {"url": value}
    url = _url(role, fields.get("url"), config[ENDPOINT_PROTOCOLS])
    headers = _headers(role, fields.get("headers", {}))
    header_login = _take_basic_header(headers)
    via = _url("proxy", proxy, config[PROXY_PROTOCOLS]) if proxy else None
    return Endpoint(
        url=_bare(url).removesuffix("/") + "/",
        query=url.query.decode(),
        login=_auth_login(role, fields.get("auth", {})) or _url_login(url) or header_login,
        headers=headers,
        proxy_url=None if via is None else _bare(via),
        proxy_login=None if via is None else _url_login(via),
    )


def shown_url(value: Any) -> str | None:
    """The address in a `source` or `target` that may be invalid; None if a password could hide in it."""
    try:
        url = _url("", value.get("url") if isinstance(value, dict) else value, ("http", "https"))
    except BadRequest:
        return None
    return _bare(url).removesuffix("/") + "/"


def database_in(url: str) -> str:
    return unquote(url.rstrip("/").rpartition("/")[2])


def _url(role: str, text: Any, allowed: tuple[str, ...]) -> httpx.URL:
    if not isinstance(text, str):
        raise BadRequest(f"`{role}` must be a URL")
    schemes = [scheme for scheme in ("http", "https") if scheme in allowed]
    try:
        url = httpx.URL(text)
        valid = bool(url.host) and 0 < (80 if url.port is None else url.port) < 65536
    except (httpx.InvalidURL, ValueError):
        raise BadRequest(f"`{role}` has an invalid URL") from None
    if url.scheme not in schemes:
        raise BadRequest(f"`{role}` must be a full URL that starts with {' or '.join(schemes)}")
    # No database name has an @. It means that a / ? or # in a password made the rest look like a path.
    if not valid or b"@" in url.raw_path or url.fragment:
        raise BadRequest(f"`{role}` has an invalid URL; percent-encode any / ? # or @ in its password")
    return url


def _bare(url: httpx.URL) -> str:
    return f"{url.scheme}://{url.netloc.decode()}{url.raw_path.partition(b'?')[0].decode()}"


def _url_login(url: httpx.URL) -> tuple[str, str] | None:
    return (url.username, url.password) if url.userinfo else None


def _auth_login(role: str, auth: Any) -> tuple[str, str] | None:
    match auth:
        case {"iam": _}:
            raise BadRequest(
                f"`auth.iam` of `{role}` is not supported; use `auth.basic`, or an Authorization header"
            )
        case {"basic": {"username": str(name), "password": str(password)}}:
            return name, password
        case dict() if not auth.get("basic"):
            return None
        case {"basic": dict(basic)} if all(value is None for value in basic.values()):
            return None
    raise BadRequest(f'`auth` of `{role}` must be like {{"basic": {{"username": "...", "password": "..."}}}}')


def _headers(role: str, given: Any) -> dict[str, str]:
    if not isinstance(given, dict) or not all(
        _HEADER_NAME.fullmatch(name) and isinstance(value, str) and _HEADER_VALUE.fullmatch(value)
        for name, value in given.items()
    ):
        raise BadRequest(
            f"`headers` of `{role}` must be an object of header names and one-line ASCII strings"
        )
    return {name.lower(): value.strip() for name, value in given.items() if name.lower() not in _OUR_HEADERS}


def _take_basic_header(headers: dict[str, str]) -> tuple[str, str] | None:
    """Make a Basic header a login, so that a job has the same id wherever its credentials are written."""
    scheme, _, encoded = headers.get("authorization", "").partition(" ")
    if scheme.lower() != "basic":
        return None
    try:
        name, _, password = base64.b64decode(encoded).decode().partition(":")
    except (binascii.Error, UnicodeError):
        return None
    del headers["authorization"]
    return name, password
