"""A connection that is reset as it is made means a server that does not answer."""

import asyncio

import httpx
import pytest

from couchring.client import RingTransport
from couchring.cluster.etcd.client import Etcd
from couchring.cluster.membership import ask_for_etcd
from couchring.errors import Unavailable

URL = "http://127.0.0.1:9"


@pytest.fixture(autouse=True)
def _resetting(monkeypatch):
    async def reset(_transport, _request):
        raise AttributeError("'NoneType' object has no attribute 'getpeername'")

    monkeypatch.setattr(httpx.AsyncHTTPTransport, "handle_async_request", reset)


def test_etcd_is_unavailable():
    async def story():
        etcd = Etcd([URL])
        for call in (etcd.get("key"), anext(etcd.watch("key", 0))):
            with pytest.raises(Unavailable):
                await call
        await etcd.close()

    asyncio.run(story())


def test_a_node_that_joined_before_goes_by_the_urls_that_it_kept():
    assert asyncio.run(ask_for_etcd(URL, [b"secret"], ["http://kept"])) == ["http://kept"]


def test_a_client_gets_the_usual_error():
    async def story():
        async with httpx.AsyncClient(transport=RingTransport()) as http:
            with pytest.raises(httpx.ConnectError):
                await http.get(URL)

    asyncio.run(story())
