"""What a node takes from the world around it. A simulation hands in its own.

Sleeping and timing out go through asyncio, so the event loop is the monotonic clock.
"""

import asyncio
import hashlib
import random
import ssl
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol


class Listener(Protocol):
    def close(self) -> None: ...


class Network(Protocol):
    async def listen(self, host: str, port: int, accept: Callable[[], asyncio.Protocol]) -> Listener: ...

    async def connect(self, host: str, port: int, protocol: asyncio.Protocol) -> None:
        """Raises OSError when nothing answers."""


@dataclass(frozen=True)
class TcpNetwork:
    server_tls: ssl.SSLContext | None = None
    client_tls: ssl.SSLContext | None = None

    async def listen(self, host: str, port: int, accept: Callable[[], asyncio.Protocol]) -> Listener:
        return await asyncio.get_running_loop().create_server(
            accept, host, port, reuse_address=True, ssl=self.server_tls
        )

    async def connect(self, host: str, port: int, protocol: asyncio.Protocol) -> None:
        await asyncio.get_running_loop().create_connection(lambda: protocol, host, port, ssl=self.client_tls)


@dataclass(frozen=True)
class UnixNetwork:
    """Sockets in a folder, each named after a host. There are no ports."""

    folder: Path

    async def listen(self, host: str, port: int, accept: Callable[[], asyncio.Protocol]) -> Listener:
        return await asyncio.get_running_loop().create_unix_server(accept, self._path(host))

    async def connect(self, host: str, port: int, protocol: asyncio.Protocol) -> None:
        await asyncio.get_running_loop().create_unix_connection(lambda: protocol, self._path(host))

    def _path(self, host: str) -> str:
        # The path of a socket may have only about a hundred bytes.
        return str(self.folder / hashlib.blake2b(host.encode(), digest_size=6).hexdigest())


def _scrypt(secret: bytes, salt: bytes) -> bytes:
    return hashlib.scrypt(secret, salt=salt, n=1 << 14, r=8, p=3, dklen=32)


@dataclass(frozen=True)
class Environment:
    now: Callable[[], float] = time.time
    """Wall time, in seconds. It may jump."""
    random: "random.Random" = field(default_factory=random.SystemRandom)
    network: Network = field(default_factory=TcpNetwork)
    siblings: Network | None = None
    """Between the workers of one node, if it has several. A worker's name is its address there."""
    slow_hash: Callable[[bytes, bytes], bytes] = _scrypt
    """Of a secret and a salt. It holds the loop, so it is for a node's start."""
    disk_used: Callable[[], float] = lambda: 0.0
    """How full the disk of the data directory is, in percent."""
