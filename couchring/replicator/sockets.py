"""Connections on which an answer can still be read after the request could not be sent.

A server may refuse an upload as soon as it sees the size, and hang up. The event loop's own transports
close at the first failed write and drop what has arrived, so the refusal would look like an outage.
"""

import asyncio
import select
import socket
import ssl
from collections.abc import Iterable
from typing import Any

import anyio
import httpcore
import httpx
from anyio.abc import ByteStream
from anyio.streams.tls import TLSAttribute, TLSStream

_BROKEN = (OSError, anyio.BrokenResourceError, anyio.ClosedResourceError)


class SocketTransport(httpx.AsyncHTTPTransport):
    def __init__(self, tls: ssl.SSLContext, connections: int, proxy: httpcore.Proxy | None) -> None:
        # httpx has no parameter for httpcore's network backend, so the pool is made here in its place.
        self._pool = httpcore.AsyncConnectionPool(
            tls, proxy, connections, keepalive_expiry=2, network_backend=_Backend()
        )


class _Socket(ByteStream):
    def __init__(self, raw: socket.socket) -> None:
        self.raw = raw

    async def receive(self, max_bytes: int = 1 << 16) -> bytes:
        # A socket that is always ready would otherwise keep the loop to itself.
        await asyncio.sleep(0)
        if data := await asyncio.get_running_loop().sock_recv(self.raw, max_bytes):
            return data
        raise anyio.EndOfStream

    async def send(self, item: bytes) -> None:
        await asyncio.get_running_loop().sock_sendall(self.raw, item)

    async def send_eof(self) -> None:
        self.raw.shutdown(socket.SHUT_WR)

    async def aclose(self) -> None:
        self.raw.close()

    def is_readable(self) -> bool:
        if self.raw.fileno() < 0:
            return True
        poll = select.poll()
        poll.register(self.raw, select.POLLIN)
        return bool(poll.poll(0))


class _Stream(httpcore.AsyncNetworkStream):
    def __init__(self, sock: _Socket, stream: ByteStream) -> None:
        self._socket, self._stream = sock, stream

    async def read(self, max_bytes: int, timeout: float | None = None) -> bytes:
        try:
            async with asyncio.timeout(timeout):
                return await self._stream.receive(max_bytes)
        except anyio.EndOfStream:
            return b""
        except TimeoutError:
            raise httpcore.ReadTimeout from None
        except _BROKEN as error:
            raise httpcore.ReadError(error) from None

    async def write(self, buffer: bytes, timeout: float | None = None) -> None:
        """After a WriteError, httpcore stops sending and reads the answer."""
        try:
            async with asyncio.timeout(timeout):
                if buffer:
                    await self._stream.send(buffer)
        except TimeoutError:
            # The server may have answered, and only stopped reading.
            raise (httpcore.WriteError if self._socket.is_readable() else httpcore.WriteTimeout) from None
        except _BROKEN as error:
            raise httpcore.WriteError(error) from None

    async def aclose(self) -> None:
        await self._socket.aclose()

    async def start_tls(
        self, ssl_context: ssl.SSLContext, server_hostname: str | None = None, timeout: float | None = None
    ) -> "_Stream":
        try:
            async with asyncio.timeout(timeout):
                secured = await TLSStream.wrap(
                    self._stream, hostname=server_hostname, ssl_context=ssl_context, standard_compatible=False
                )
        except BaseException as error:
            self._socket.raw.close()
            if isinstance(error, (*_BROKEN, anyio.EndOfStream)):
                raise _not_connected(error) from None
            raise
        return _Stream(self._socket, secured)

    def get_extra_info(self, info: str) -> Any:
        if info == "is_readable":
            return self._socket.is_readable()
        return self._stream.extra(TLSAttribute.ssl_object, None) if info == "ssl_object" else None


class _Backend(httpcore.AsyncNetworkBackend):
    async def connect_tcp(
        self,
        host: str,
        port: int,
        timeout: float | None = None,
        local_address: str | None = None,
        socket_options: Iterable[Any] | None = None,
    ) -> _Stream:
        try:
            async with asyncio.timeout(timeout):
                found = await asyncio.get_running_loop().getaddrinfo(host, port, type=socket.SOCK_STREAM)
            share = timeout and timeout / len(found)
            for family, *_, address in found[:-1]:
                try:
                    return await _connect(family, address, share)
                except OSError:
                    continue
            return await _connect(found[-1][0], found[-1][-1], share)
        except (OSError, UnicodeError) as error:
            raise _not_connected(error) from None


async def _connect(family: int, address: Any, timeout: float | None) -> _Stream:
    raw = socket.socket(family, socket.SOCK_STREAM)
    try:
        raw.setblocking(False)
        raw.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        async with asyncio.timeout(timeout):
            await asyncio.get_running_loop().sock_connect(raw, address)
    except BaseException:
        raw.close()
        raise
    sock = _Socket(raw)
    return _Stream(sock, sock)


def _not_connected(error: BaseException) -> Exception:
    return httpcore.ConnectTimeout() if isinstance(error, TimeoutError) else httpcore.ConnectError(error)
