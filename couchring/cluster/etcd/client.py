"""The few calls of etcd's v3 JSON gateway that the catalog needs."""

import ssl
from base64 import b64decode, b64encode
from collections.abc import AsyncIterator, Sequence
from functools import lru_cache
from typing import Any, Protocol

import httpx
from msgspec import DecodeError, Struct

from couchring.documents import json
from couchring.errors import Unavailable
from couchring.runtime.connector import Connector
from couchring.storage.disk import prefix_end

CALL_SECONDS = 3.0
"""Longer than an etcd election."""
MAX_OPERATIONS = 100
"""In one transaction. etcd's own default limit is 128."""
_PAGE_KEYS = 1000
_STALE_TOKEN = ("invalid auth token", "revision of auth store is old")
"""A token lapses with time, and at a restart of etcd or a change to its users."""
_COMPACTED = "required revision has been compacted"
_NO_SPACE = "database space exceeded"
_TIMEOUTS = {"timeout": httpx.Timeout(CALL_SECONDS).as_dict()}
_FAILURES = (httpx.HTTPError, DecodeError)


class Pair(Struct):
    key: str
    value: bytes | None
    revision: int
    """Of its last change; 0 for a key that does not exist."""


class Compacted(Exception):
    """etcd has forgotten the revision that was asked for."""


class OutOfSpace(Unavailable):
    """etcd has reached its quota. It answers reads, and refuses every change until its alarm is disarmed."""

    def __init__(self) -> None:
        super().__init__(
            "The catalog cannot be changed, because etcd is out of space (database space exceeded). "
            "Compact and defragment etcd, then run `etcdctl alarm disarm`."
        )


class EtcdApi(Protocol):
    """Every call raises Unavailable when no member answers."""

    @property
    def url(self) -> str:
        """The member in use."""

    @property
    def urls(self) -> list[str]: ...

    async def get(self, key: str) -> tuple[Pair, int]:
        """The key, and the store's revision."""

    async def list_prefix(self, prefix: str, at: int = 0) -> tuple[list[Pair], int]:
        """As they are, or as they were `at` a revision, which raises Compacted if that is forgotten."""

    async def transact(
        self, unchanged: Sequence[Pair], changes: Sequence[Pair], lease: int = 0
    ) -> int | None:
        """Make the changes if each of `unchanged` still has its revision; return the new one, or None."""

    async def delete_prefix(self, prefix: str) -> None: ...

    def watch(self, prefix: str, after: int) -> AsyncIterator[list[Pair]]: ...

    async def lease(self, lease: int, seconds: int) -> int:
        """Renew the lease, or grant a new one if it is 0 or has lapsed."""

    async def version(self) -> str:
        """Empty if the member does not say. A proxy may pass on only the gateway's paths."""

    async def close(self) -> None: ...


class Etcd:
    def __init__(
        self, urls: Sequence[str], tls: ssl.SSLContext | None = None, login: tuple[str, str] | None = None
    ) -> None:
        self._urls = [url.rstrip("/") for url in urls]
        self._login = login
        # A member without a leader then ends a watch, where it would leave it hanging.
        headers = {"Grpc-Metadata-Hasleader": "true"}
        secure = any(url.startswith("https:") for url in urls)
        self._transport = transport = Connector(verify=tls or secure, trust_env=False)
        self._http = httpx.AsyncClient(timeout=CALL_SECONDS, headers=headers, transport=transport)

    async def get(self, key: str) -> tuple[Pair, int]:
        answer = await self._call("kv/range", {"key": _text(key)})
        found = answer.get("kvs")
        return _pair(found[0]) if found else Pair(key, None, 0), _revision(answer)

    async def list_prefix(self, prefix: str, at: int = 0) -> tuple[list[Pair], int]:
        pairs: list[Pair] = []
        request: dict[str, Any] = {**_span(prefix), "limit": _PAGE_KEYS, "revision": at}
        while True:
            try:
                answer = await self._call("kv/range", request)
            except Compacted:
                if at:
                    raise
                return await self.list_prefix(prefix)
            pairs += map(_pair, answer.get("kvs", ()))
            request["revision"] = request["revision"] or _revision(answer)
            if not answer.get("more"):
                return pairs, request["revision"]
            request["key"] = _text(pairs[-1].key + "\0")

    async def transact(
        self, unchanged: Sequence[Pair], changes: Sequence[Pair], lease: int = 0
    ) -> int | None:
        compare = [
            {"key": _text(pair.key), "target": "MOD", "result": "EQUAL", "mod_revision": pair.revision}
            for pair in unchanged
        ]
        success = [
            {"request_delete_range": {"key": _text(pair.key)}}
            if pair.value is None
            else {"request_put": {"key": _text(pair.key), "value": pair.value, "lease": str(lease)}}
            for pair in changes
        ]
        answer = await self._call("kv/txn", {"compare": compare, "success": success})
        return _revision(answer) if answer.get("succeeded") else None

    async def delete_prefix(self, prefix: str) -> None:
        await self._call("kv/deleterange", _span(prefix))

    async def watch(self, prefix: str, after: int) -> AsyncIterator[list[Pair]]:
        request = json.encode({"create_request": {**_span(prefix), "start_revision": after + 1}})
        url, timeout = self._urls[0], httpx.Timeout(CALL_SECONDS, read=None)
        try:
            async with self._http.stream(
                "POST", f"{url}/v3/watch", content=request, timeout=timeout
            ) as reply:
                async for line in reply.aiter_lines():
                    result = json.decode(line).get("result") if line else {}
                    if result is None or (result.get("canceled") and not result.get("compact_revision")):
                        break
                    if result.get("compact_revision"):
                        raise Compacted
                    if events := result.get("events"):
                        yield [_pair(event["kv"], event.get("type") == "DELETE") for event in events]
        except _FAILURES:
            pass
        raise Unavailable(f"etcd at {url} ended the watch")

    async def lease(self, lease: int, seconds: int) -> int:
        if lease and (await self._call("lease/keepalive", {"ID": str(lease)})).get("result", {}).get("TTL"):
            return lease
        return int((await self._call("lease/grant", {"TTL": seconds}))["ID"])

    async def version(self) -> str:
        # `maintenance/status` would need etcd's root user.
        try:
            return str(json.decode((await self._http.get(f"{self.url}/version")).content)["etcdserver"])
        except (*_FAILURES, KeyError, TypeError):
            return ""

    async def close(self) -> None:
        await self._http.aclose()

    @property
    def url(self) -> str:
        return self._urls[0]

    @property
    def urls(self) -> list[str]:
        return sorted(self._urls)

    async def _call(self, path: str, request: dict[str, Any]) -> Any:
        """Try each member in turn. Every change is a compare-and-swap, so sending it twice is safe."""
        cause = ""
        for url in list(self._urls):
            try:
                return await self._post(url, path, request)
            except OutOfSpace:
                raise
            except (*_FAILURES, Unavailable) as error:
                cause = f"{url}: {str(error) or type(error).__name__}"
            if self._urls[0] == url:
                self._urls.append(self._urls.pop(0))
        raise Unavailable(f"The catalog cannot be changed, because etcd does not answer ({cause}).")

    async def _post(self, url: str, path: str, request: dict[str, Any]) -> Any:
        if self._login and "authorization" in self._http.headers:
            try:
                return await self._send(url, path, request)
            except Unavailable as refusal:
                if not any(words in refusal.reason for words in _STALE_TOKEN):
                    raise
                self._http.headers.pop("authorization", None)
        if self._login:
            login = {"name": self._login[0], "password": self._login[1]}
            self._http.headers["authorization"] = (await self._send(url, "auth/authenticate", login))["token"]
        return await self._send(url, path, request)

    async def _send(self, url: str, path: str, request: dict[str, Any]) -> Any:
        # A third of a call's time would go on the client's cookies, redirects and merging of options.
        headers, body = self._http.headers, json.encode(request)
        asked = httpx.Request("POST", _url(url, path), headers=headers, content=body, extensions=_TIMEOUTS)
        if asked.url.userinfo:
            asked = next(httpx.BasicAuth(asked.url.username, asked.url.password).auth_flow(asked))
        reply = await self._transport.handle_async_request(asked)
        try:
            await reply.aread()
        finally:
            await reply.aclose()
        if reply.status_code == 404 and not reply.content.startswith(b"{"):
            raise Unavailable(
                "its JSON gateway is off, or this is not etcd's client port; "
                "start etcd with --enable-grpc-gateway, or `enable-grpc-gateway: true` in its file"
            )
        answer = json.decode(reply.content)
        if reply.status_code != 200 or not isinstance(answer, dict):
            if _COMPACTED in reply.text:
                raise Compacted
            raise OutOfSpace() if _NO_SPACE in reply.text else Unavailable(reply.text[:200])
        return answer


@lru_cache(maxsize=64)
def _url(member: str, path: str) -> httpx.URL:
    return httpx.URL(f"{member}/v3/{path}")


def _text(key: str) -> str:
    return b64encode(key.encode()).decode()


def _span(prefix: str) -> dict[str, str]:
    return {"key": _text(prefix), "range_end": b64encode(prefix_end(prefix.encode())).decode()}


def _pair(found: dict[str, str], deleted: bool = False) -> Pair:
    value = None if deleted else b64decode(found.get("value", ""))
    return Pair(b64decode(found["key"]).decode(), value, int(found["mod_revision"]))


def _revision(answer: dict[str, Any]) -> int:
    return int(answer["header"]["revision"])
