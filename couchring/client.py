"""An httpx transport that sends each document request straight to the node that leads its shard.

    httpx.Client(base_url="http://127.0.0.1:5984", auth=("admin", "secret"), transport=RingTransport())

Any node answers any request, so a map that is out of date costs a hop and never a wrong answer.
"""

from bisect import bisect_right
from collections.abc import Generator, Iterable
from threading import Lock
from typing import Any
from urllib.parse import unquote_plus

import httpx
from cachetools import FIFOCache
from msgspec import DecodeError, Struct, json

from couchring.documents.paths import document_in
from couchring.partition.ring import hash_of
from couchring.runtime.connector import Connector

MAX_CACHED_MAPS = 10_000

_NOT_SENT = (httpx.ConnectError, httpx.ConnectTimeout)
_BODY_HEADERS = ("content-length", "content-type", "content-encoding", "transfer-encoding")

Exchange = Generator[tuple[httpx.Request, bool], httpx.Response, httpx.Response]
"""Yields each request to send and whether to read its answer whole. It gets the response, or the error."""


class _Shard(Struct):
    begin: int
    urls: list[str]


class _Ring(Struct):
    epoch: int
    partitioned: bool
    shards: list[_Shard]
    stale: bool = False

    def urls_for(self, doc_id: str) -> list[str]:
        position = hash_of(doc_id, self.partitioned)
        return self.shards[bisect_right(self.shards, position, key=lambda shard: shard.begin) - 1].urls


class RingTransport(httpx.BaseTransport, httpx.AsyncBaseTransport):
    """For `httpx.Client` or `httpx.AsyncClient`. The options are those of `httpx.HTTPTransport`."""

    def __init__(self, **options: Any) -> None:
        self._sync = httpx.HTTPTransport(**options)
        self._async = Connector(**options)
        self._rings: FIFOCache[httpx.URL, _Ring] = FIFOCache(MAX_CACHED_MAPS)
        # Threads may share a client, and the cache does not lock itself.
        self._rings_lock = Lock()

    def handle_request(self, request: httpx.Request) -> httpx.Response:
        exchange = self._exchange(request)
        try:
            outgoing, whole = next(exchange)
            while True:
                try:
                    response = self._sync.handle_request(outgoing)
                    if whole:
                        response.read()
                except httpx.TransportError as error:
                    outgoing, whole = exchange.throw(error)
                else:
                    outgoing, whole = exchange.send(response)
        except StopIteration:
            return response

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        exchange = self._exchange(request)
        try:
            outgoing, whole = next(exchange)
            while True:
                try:
                    response = await self._async.handle_async_request(outgoing)
                    if whole:
                        await response.aread()
                except httpx.TransportError as error:
                    outgoing, whole = exchange.throw(error)
                else:
                    outgoing, whole = exchange.send(response)
        except StopIteration:
            return response

    def close(self) -> None:
        self._sync.close()

    async def aclose(self) -> None:
        await self._async.aclose()

    def _exchange(self, request: httpx.Request) -> Exchange:
        """The last response that it gets is the caller's."""
        segments = [each for each in request.url.raw_path.partition(b"?")[0].decode().split("/") if each]
        doc_id = document_in([unquote_plus(each) for each in segments])
        ring = None if doc_id is None else (yield from self._ring(request, segments[0]))
        if doc_id is None or ring is None:
            return (yield request, False)
        headers = request.headers.copy()
        headers["x-couchring-route"] = "report"
        nodes = ring.urls_for(doc_id)
        routed = (
            httpx.Request(
                request.method, url, headers=headers, stream=request.stream, extensions=request.extensions
            )
            for url in [*_on_nodes(request.url, nodes), request.url]
        )
        try:
            response = yield from _first_answer(routed, whole=False)
        except httpx.TransportError:
            ring.stale = True
            raise
        news = response.headers.get("x-couchring-epoch"), response.headers.get("x-couchring-lead")
        if response.status_code >= 500 or (news[0] and news != (str(ring.epoch), next(iter(nodes), None))):
            ring.stale = True
        return response

    def _ring(
        self, request: httpx.Request, db: str
    ) -> Generator[tuple[httpx.Request, bool], httpx.Response, _Ring | None]:
        """None if there is no map to be had; the request then goes where it was addressed."""
        url = request.url.copy_with(raw_path=f"/{db}/_ring".encode())
        with self._rings_lock:
            known = self._rings.get(url)
        if known is not None and not known.stale:
            return known
        nodes = dict.fromkeys(node for shard in (known.shards if known else ()) for node in shard.urls)
        headers = [
            (name, value) for name, value in request.headers.raw if name.decode().lower() not in _BODY_HEADERS
        ]
        asks = (
            httpx.Request("GET", each, headers=headers, extensions=request.extensions)
            for each in [url, *_on_nodes(url, nodes)]
        )
        response = yield from _first_answer(asks, whole=True)
        try:
            ring = json.decode(response.content, type=_Ring)
        except DecodeError:
            return None
        with self._rings_lock:
            self._rings[url] = ring
        return ring


def _on_nodes(url: httpx.URL, nodes: Iterable[str]) -> list[httpx.URL]:
    """The same URL on each node, but on none that would take credentials from TLS to plain text."""
    same_scheme = (node for node in map(httpx.URL, nodes) if node.scheme == url.scheme)
    return [url.copy_with(netloc=node.netloc) for node in same_scheme]


def _first_answer(requests: Iterable[httpx.Request], whole: bool) -> Exchange:
    """Go on to the next node only if the request cannot have been carried out, or changes nothing."""
    failure: Exception = httpx.ConnectError("no node to ask")
    for request in requests:
        try:
            return (yield request, whole)
        except httpx.TransportError as error:
            if not isinstance(error, _NOT_SENT) and request.method not in ("GET", "HEAD"):
                raise
            failure = error
    raise failure
