"""The httpx transport for the connections that a node or a command makes."""

import httpx


class Connector(httpx.AsyncHTTPTransport):
    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        try:
            return await super().handle_async_request(request)
        except AttributeError:
            # On uvloop, anyio raises this for a connection that is reset as soon as it is made.
            raise httpx.ConnectError("The connection was reset.", request=request) from None
