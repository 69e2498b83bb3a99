import asyncio

import httpx
import pytest

from couchring.cluster.etcd import Etcd
from couchring.errors import Unavailable


def test_a_connection_that_is_reset_as_it_is_made_means_that_etcd_does_not_answer(monkeypatch):
    async def reset(_transport, _request):
        raise AttributeError("'NoneType' object has no attribute 'getpeername'")

    async def story():
        etcd = Etcd(["http://127.0.0.1:9"])
        for call in (etcd.get("key"), anext(etcd.watch("key", 0))):
            with pytest.raises(Unavailable):
                await call
        await etcd.close()

    monkeypatch.setattr(httpx.AsyncHTTPTransport, "handle_async_request", reset)
    asyncio.run(story())
