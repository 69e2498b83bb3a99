"""Connections on which an answer can still be read after the request could not be sent.

A server may refuse an upload as soon as it sees the size, and hang up. The event loop's own transports
close at the first failed write and drop what has arrived, so the refusal would look like an outage.
"""

import asyncio
import select
import socket
import ssl
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import httpcore
import httpx

T = TypeVar("T")

_READ_BYTES = 1 << 16


class SocketTransport(httpx.AsyncHTTPTransport):
    def __init__(self, tls: ssl.SSLContext, connections: int, proxy: httpcore.Proxy | None) -> None:
        # httpx has no parameter for httpcore's network backend, so the pool is made here in its place.
        self._pool = httpcore.AsyncConnectionPool(
            tls, proxy, connections, keepalive_expiry=2, network_backend=_Backend()
        )


class _Socket:
    def __init__(self, raw: socket.socket) -> None:
        self.raw = raw

    async def receive(self, max_bytes: int) -> bytes:
        # A socket that is always ready would otherwise keep the loop to itself.
        await asyncio.sleep(0)
        return await asyncio.get_running_loop().sock_recv(self.raw, max_bytes)

    async def send(self, data: bytes) -> None:
        await asyncio.get_running_loop().sock_sendall(self.raw, data)

    def is_readable(self) -> bool:
        if self.raw.fileno() < 0:
            return True
        poll = select.poll()
        poll.register(self.raw, select.POLLIN)
        return bool(poll.poll(0))


class _Tls:
    """TLS over a socket, or over the TLS to a proxy. A failed write leaves it able to read."""

    def __init__(self, below: "_Socket | _Tls", context: ssl.SSLContext, hostname: str | None) -> None:
        self._below, self._incoming, self._outgoing = below, ssl.MemoryBIO(), ssl.MemoryBIO()
        self.session = context.wrap_bio(self._incoming, self._outgoing, server_hostname=hostname)

    async def handshake(self) -> None:
        await self._drive(self.session.do_handshake)

    async def receive(self, max_bytes: int) -> bytes:
        try:
            return await self._drive(lambda: self.session.read(max_bytes))
        except (ssl.SSLEOFError, ssl.SSLZeroReturnError):
            # Many servers close without TLS's farewell. HTTP's own framing shows an answer that is cut short.
            return b""

    async def send(self, data: bytes) -> None:
        await self._drive(lambda: self.session.write(data))

    async def _drive(self, step: Callable[[], T]) -> T:
        while True:
            try:
                result = step()
            except ssl.SSLWantReadError:
                await self._flush()
                if data := await self._below.receive(_READ_BYTES):
                    self._incoming.write(data)
                else:
                    self._incoming.write_eof()
            else:
                await self._flush()
                return result

    async def _flush(self) -> None:
        if self._outgoing.pending:
            await self._below.send(self._outgoing.read())


class _Stream(httpcore.AsyncNetworkStream):
    def __init__(self, sock: _Socket, stream: _Socket | _Tls) -> None:
        self._socket, self._stream = sock, stream

    async def read(self, max_bytes: int, timeout: float | None = None) -> bytes:
        try:
            async with asyncio.timeout(timeout):
                return await self._stream.receive(max_bytes)
        except TimeoutError:
            raise httpcore.ReadTimeout from None
        except OSError as error:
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
        except OSError as error:
            raise httpcore.WriteError(error) from None

    async def aclose(self) -> None:
        self._socket.raw.close()

    async def start_tls(
        self, ssl_context: ssl.SSLContext, server_hostname: str | None = None, timeout: float | None = None
    ) -> "_Stream":
        try:
            async with asyncio.timeout(timeout):
                secured = _Tls(self._stream, ssl_context, server_hostname)
                await secured.handshake()
        except BaseException as error:
            self._socket.raw.close()
            if isinstance(error, OSError):
                raise _not_connected(error) from None
            raise
        return _Stream(self._socket, secured)

    def get_extra_info(self, info: str) -> Any:
        if info == "is_readable":
            return self._socket.is_readable()
        return self._stream.session if info == "ssl_object" and isinstance(self._stream, _Tls) else None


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
