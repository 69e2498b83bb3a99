"""TLS between nodes, and to etcd."""

import ssl

from couchring.config import core
from couchring.config.values import Config
from couchring.environment import TcpNetwork
from couchring.errors import StartupError


def peer_network(config: Config) -> TcpNetwork:
    """With a certificate set, both ends show one from the same authority. They still prove the secret."""
    certificate, key, authority = (
        config[each] for each in (core.PEER_CERT_FILE, core.PEER_KEY_FILE, core.PEER_CA_FILE)
    )
    if not (certificate or key or authority):
        return TcpNetwork()
    if not (certificate and authority):
        raise StartupError("[peer_tls] needs both cert_file and cacert_file")
    server = _context("peer_tls", ssl.Purpose.CLIENT_AUTH, authority, certificate, key)
    server.verify_mode = ssl.CERT_REQUIRED
    return TcpNetwork(server, _context("peer_tls", ssl.Purpose.SERVER_AUTH, authority, certificate, key))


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
