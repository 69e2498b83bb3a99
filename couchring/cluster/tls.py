"""TLS between nodes, and to etcd."""

import asyncio
import logging
import ssl
from contextlib import suppress
from dataclasses import dataclass, field

from couchring.config import core
from couchring.config.values import Config
from couchring.errors import StartupError
from couchring.runtime.environment import TcpNetwork

log = logging.getLogger(__name__)

_HANDSHAKE_TURNS = 3


@dataclass(frozen=True)
class _TlsNetwork(TcpNetwork):
    """Says why a handshake fails, where the peer would otherwise just seem to be down."""

    _told: dict[tuple[str, int], str] = field(default_factory=dict)

    async def connect(self, host: str, port: int, protocol: asyncio.Protocol) -> None:
        try:
            await super().connect(host, port, protocol)
        except ssl.SSLError as error:
            if self._told.get((host, port)) != (cause := _cause(error)):
                self._told[host, port] = cause
                log.warning("no TLS with the peer at %s port %d: %s", host, port, cause)
            raise
        self._told.pop((host, port), None)


def peer_network(config: Config, host: str | None = None) -> TcpNetwork:
    """With a certificate set, both ends show one from the same authority. They still prove the secret.

    `host` is where the others reach this node.
    """
    certificate, key, authority = (
        config[each] for each in (core.PEER_CERT_FILE, core.PEER_KEY_FILE, core.PEER_CA_FILE)
    )
    if not (certificate or key or authority):
        return TcpNetwork()
    if not (certificate and authority):
        raise StartupError("[peer_tls] needs both cert_file and cacert_file")
    server = _context("peer_tls", ssl.Purpose.CLIENT_AUTH, authority, certificate, key)
    server.verify_mode = ssl.CERT_REQUIRED
    client = _context("peer_tls", ssl.Purpose.SERVER_AUTH, authority, certificate, key)
    try:
        if host is not None:
            _rehearse(server, client, host)
    except ssl.SSLError as error:
        raise StartupError(f"[peer_tls] other nodes would refuse {certificate}: {_cause(error)}") from None
    return _TlsNetwork(server, client)


def etcd_context(config: Config) -> ssl.SSLContext | None:
    files = [config[each] for each in (core.ETCD_CA_FILE, core.ETCD_CERT_FILE, core.ETCD_KEY_FILE)]
    return _context("etcd", ssl.Purpose.SERVER_AUTH, *files) if any(files) else None


def _context(
    section: str, purpose: ssl.Purpose, authority: str, certificate: str, key: str
) -> ssl.SSLContext:
    reading = authority
    try:
        context = ssl.create_default_context(purpose, cafile=authority or None)
        if certificate:
            reading = " or ".join(filter(None, (certificate, key)))
            context.load_cert_chain(certificate, key or None, password="")
    except OSError as error:
        raise StartupError(f"[{section}] cannot use {reading}: {error.strerror}") from None
    return context


def _rehearse(server: ssl.SSLContext, client: ssl.SSLContext, host: str) -> None:
    """Shake hands with ourselves, so that a node which nobody could talk to does not become a member."""
    there, back = ssl.MemoryBIO(), ssl.MemoryBIO()
    ends = client.wrap_bio(back, there, server_hostname=host), server.wrap_bio(there, back, server_side=True)
    for end in ends * _HANDSHAKE_TURNS:
        with suppress(ssl.SSLWantReadError):
            end.do_handshake()


def _cause(error: ssl.SSLError) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return error.verify_message
    if getattr(error, "reason", None) == "WRONG_VERSION_NUMBER":
        return "it does not speak TLS"
    return str(error)
