"""HTTP to one database on any server that speaks CouchDB's protocol, with retries and errors fit to show."""

import asyncio
import functools
import logging
import ssl
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Any, Self, TypeVar
from urllib.parse import quote, urlencode

import httpcore
import httpx
import msgspec

from couchring import __version__
from couchring.config import replicator as settings
from couchring.config.replicator import CLUSTER_HEADER
from couchring.config.values import Config
from couchring.errors import CouchError
from couchring.replicator.endpoint import Endpoint
from couchring.replicator.pacing import Backoff, Logins, login_of, retry_after
from couchring.replicator.refusals import is_script_error
from couchring.replicator.sockets import SocketTransport
from couchring.replicator.spec import Spec

log = logging.getLogger(__name__)
T = TypeVar("T")

_REASON_CHARACTERS = 500


class ReplicationError(CouchError):
    """A job cannot go on. The reason never holds credentials."""

    status = 502
    error = "replication_failed"


class Passing(ReplicationError):
    """A failure of the network or the server that may be over in a moment."""

    error = "http_request_failed"


class Throttled(Passing):
    """The server asks for fewer requests. That is no failure, and uses up no retry."""


class Oversized(ReplicationError):
    """An answer is longer than its reader is willing to hold."""


class _Complaint(msgspec.Struct):
    error: Any = ""
    reason: Any = ""


@dataclass(frozen=True)
class Answer:
    request: str
    """Method and address, fit to show."""
    status: int
    headers: httpx.Headers
    body: bytes

    @property
    def ok(self) -> bool:
        return 200 <= self.status < 300

    def read(self, shape: type[T]) -> T:
        """The body of a success. Anything else raises."""
        if not self.ok:
            raise self.failure()
        try:
            return msgspec.json.decode(self.body, type=shape)
        except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
            raise ReplicationError(f"{self.request} did not answer as CouchDB does: {error}") from None

    def complaint(self) -> tuple[str, str]:
        """The server's `error` and `reason`. Other bodies are not repeated: they could be anything."""
        try:
            said = msgspec.json.decode(self.body, type=_Complaint)
        except (msgspec.DecodeError, UnicodeError, RecursionError):
            return "", ""
        return str(said.error)[:_REASON_CHARACTERS], str(said.reason)[:_REASON_CHARACTERS]

    def because(self) -> str:
        """The server's reason, to end a sentence with."""
        reason = self.complaint()[1]
        return f" ({reason})" if reason else ""

    def failure(self) -> ReplicationError:
        text = " ".join(
            filter(
                None, (f"{self.request} answered {self.status}", ": ".join(filter(None, self.complaint())))
            )
        )
        if self.status == 429:
            return Throttled(text)
        if self.status == 408 or (self.status >= 500 and self.status != 501):
            return Passing(text)
        names = {400: "bad_request", 401: "unauthorized", 403: "forbidden", 404: "not_found"}
        if self.status in names:
            return ReplicationError(text, error=names[self.status], status=self.status)
        return ReplicationError(text)


class OpenedDatabase(msgspec.Struct):
    update_seq: Any
    instance_start_time: Any = "0"
    db_name: Any = None


class Remote:
    """Uses httpx's transport, not its client, which logs addresses and takes proxies from the environment."""

    def __init__(self, endpoint: Endpoint, spec: Spec, config: Config, logins: Logins | None = None) -> None:
        """`logins` is shared with whatever else may use the same login."""
        self._logins, self._login = logins or Logins(), login_of(endpoint)
        self._backoff = Backoff()
        self.url = endpoint.url
        self.cluster_id: str | None = None
        """Once open: the couchring cluster that has the database, if it says so."""
        self._query = endpoint.query
        self._headers = {"user-agent": f"couchring-replicator/{__version__}"} | endpoint.request_headers()
        self._retries = spec.retries_per_request
        self._seconds = spec.connection_timeout / 1000
        # A waiting feed takes one connection for itself.
        self._transport = SocketTransport(_tls(config), max(2, spec.http_connections), _proxy(endpoint))

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._transport.aclose()

    async def open(self, create: Mapping[str, str] | None = None) -> OpenedDatabase:
        """Check that the database is there and lets us in. `create` has the parameters to make it with."""
        answer = await self.persist(self._try_login)
        if answer.status in (301, 302, 307, 308):
            self._follow(answer.headers.get("location", ""))
            answer = await self.request("GET", "")
        if answer.status == 404 and create is not None:
            answer = await self.request("PUT", "", create)
            if answer.ok or answer.status == 412:
                answer = await self.request("GET", "")
        if answer.status in (401, 403):
            error = "unauthorized" if answer.status == 401 else "forbidden"
            reason = f"{error} to access or create database {self.url}{answer.because()}"
            raise ReplicationError(reason, error=error, status=answer.status)
        if answer.status == 404:
            raise ReplicationError(f"could not open {self.url}", error="db_not_found", status=404)
        self.cluster_id = answer.headers.get(CLUSTER_HEADER)
        return answer.read(OpenedDatabase)

    async def _try_login(self) -> Answer:
        await self.ready()
        async with self._logins.trial(self._login):
            return await self.request_once("GET", "", None, None, {})

    async def request(
        self,
        method: str,
        path: str,
        params: Mapping[str, str] | None = None,
        body: bytes | None = None,
        *,
        limit: int = settings.LISTING_BYTES,
    ) -> Answer:
        """Send JSON and read the whole answer, trying again while the failure may be a passing one."""
        headers = {} if body is None else {"content-type": "application/json"}
        return await self.persist(lambda: self.request_once(method, path, params, body, headers, limit=limit))

    async def persist(self, attempt: Callable[[], Awaitable[T]]) -> T:
        pause, retries = settings.FIRST_RETRY_SECONDS, self._retries
        while True:
            try:
                return await attempt()
            except Throttled:
                # The next request to that server waits out the pause.
                continue
            except Passing:
                if not retries:
                    raise
            await asyncio.sleep(pause)
            pause, retries = min(pause * 2, settings.LONGEST_RETRY_SECONDS), retries - 1

    async def ready(self) -> None:
        """Wait out the pause that the server has asked for. Every request does so by itself."""
        await self._backoff.wait()

    async def request_once(
        self,
        method: str,
        path: str,
        params: Mapping[str, str] | None,
        body: bytes | AsyncIterator[bytes] | None,
        headers: Mapping[str, str],
        *,
        limit: int = settings.LISTING_BYTES,
    ) -> Answer:
        async with self.stream(method, path, params, body, headers) as response:
            return await self.read_whole(method, path, response, limit)

    @asynccontextmanager
    async def stream(
        self,
        method: str,
        path: str,
        params: Mapping[str, str] | None,
        body: bytes | AsyncIterator[bytes] | None,
        headers: Mapping[str, str],
    ) -> AsyncIterator[httpx.Response]:
        await self.ready()
        self._check_login()
        query = "&".join(filter(None, (self._query, urlencode(params or {}, quote_via=quote))))
        try:
            request = httpx.Request(
                method,
                self.url + path + (query and "?" + query),
                headers={**self._headers, "accept": "application/json", **headers},
                content=body,
            )
            extra = int(request.headers.get("content-length", 0)) / settings.STORED_BYTES_PER_SECOND
            timeout = httpx.Timeout(self._seconds, read=self._seconds + extra, pool=None)
            request.extensions["timeout"] = timeout.as_dict()
            response = await self._transport.handle_async_request(request)
            try:
                self._heed(method, response)
                yield response
            finally:
                await response.aclose()
        except httpx.InvalidURL:
            raise ReplicationError(f"{method} {self.url}{path} has too long an address") from None
        except (httpx.RequestError, OSError) as error:
            raise self.broken(method, path, error) from None

    def pardon(self, answer: Answer) -> None:
        """The answer has turned out not to be about the login, though it may be a 401."""
        if answer.status == 401 and not answer.request.startswith("PUT ") and self._login:
            self._logins.pardon(self._login)

    def _check_login(self) -> None:
        if self._login and (seconds := self._logins.barred_for(self._login, time.monotonic())):
            reason = (
                f"unauthorized to access database {self.url}; the login is not tried again for "
                f"{seconds:.0f} s, as more failures would lock the user out"
            )
            raise ReplicationError(reason, error="unauthorized", status=401)

    def _heed(self, method: str, response: httpx.Response) -> None:
        if response.status_code == 429:
            if self._backoff.slow_down(retry_after(response.headers, time.time())):
                log.warning("%s answers 429, too many requests; slowing down", self.url)
        elif response.is_success:
            self._backoff.speed_up()
        # A PUT also gets 401 from a validation function, and for a database that only an admin may create.
        elif response.status_code == 401 and method != "PUT" and self._login:
            self._logins.refused(self._login, time.monotonic())

    async def read_whole(self, method: str, path: str, response: httpx.Response, limit: int) -> Answer:
        request = f"{method} {self.url}{path}"
        chunks: list[bytes] = []
        size = 0
        async for chunk in response.aiter_bytes():
            chunks.append(chunk)
            size += len(chunk)
            if size > limit:
                raise Oversized(f"{request} answered with more than {limit} bytes")
        answer = Answer(request, response.status_code, response.headers, b"".join(chunks))
        # A validation function that stumbles over a document gives a 500, and would do so again.
        stumbled = method == "PUT" and answer.status == 500 and is_script_error(answer.complaint()[0])
        if not answer.ok and isinstance(failure := answer.failure(), Passing) and not stumbled:
            raise failure
        return answer

    def broken(self, method: str, path: str, error: Exception) -> Passing:
        # A protocol error quotes the bytes it stumbled on: our own headers, or some other service's banner.
        detail = "" if isinstance(error, httpx.ProtocolError) else str(error)
        return Passing(f"{method} {self.url}{path} failed: {type(error).__name__} {detail}".strip())

    def _follow(self, location: str) -> None:
        """Credentials are for the host that the user named, and never go from HTTPS back to HTTP."""
        old = httpx.URL(self.url)
        try:
            new = old.join(location)
        except httpx.InvalidURL:
            return
        if new.host != old.host or new.scheme not in (old.scheme, "https"):
            raise ReplicationError(
                f"{self.url} redirects to another host or to plain HTTP; name that address instead"
            )
        self.url = str(new.copy_with(userinfo=b"", query=None, fragment=None)).removesuffix("/") + "/"


def document_path(doc_id: str) -> str:
    prefix = next((prefix for prefix in ("_design/", "_local/") if doc_id.startswith(prefix)), "")
    name = quote(doc_id.removeprefix(prefix), safe="")
    # As they are, these two would be taken for steps in the path.
    return prefix + (name.replace(".", "%2E") if name in (".", "..") else name)


def _proxy(endpoint: Endpoint) -> httpcore.Proxy | None:
    if endpoint.proxy_url is None:
        return None
    login = endpoint.proxy_login
    return httpcore.Proxy(endpoint.proxy_url, auth=login and (login[0].encode(), login[1].encode()))


def _tls(config: Config) -> ssl.SSLContext:
    files = (settings.TRUSTED_CERTIFICATES, settings.CERT_FILE, settings.KEY_FILE, settings.KEY_PASSWORD)
    try:
        return _tls_context(config[settings.VERIFY_CERTIFICATES], *(config[setting] for setting in files))
    except OSError as error:
        raise ReplicationError(
            f"cannot load the certificates named in [replicator]: {error}", status=500
        ) from None


@functools.lru_cache(maxsize=1)
def _tls_context(verify: bool, trusted: str, cert: str, key: str, password: str) -> ssl.SSLContext:
    """Kept, as loading the authorities holds the event loop for tens of milliseconds."""
    if verify:
        context = ssl.create_default_context(cafile=trusted or None)
    else:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE
    if cert:
        # With None for a password, OpenSSL would ask for one at the terminal.
        context.load_cert_chain(cert, key or None, password)
    return context
