"""The TLS context of the HTTPS listener, from the `[ssl]` settings."""

import ssl
from collections.abc import Iterator
from contextlib import contextmanager

from couchring.config import http as settings
from couchring.config.values import Config
from couchring.errors import StartupError


def server_context(config: Config) -> ssl.SSLContext:
    certificate = config[settings.TLS_CERT_FILE]
    if not certificate:
        raise StartupError("[ssl] enable is true, so [ssl] cert_file must name a certificate")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    versions = config[settings.TLS_VERSIONS]
    context.minimum_version = ssl.TLSVersion.TLSv1_2 if "tlsv1.2" in versions else ssl.TLSVersion.TLSv1_3
    context.maximum_version = ssl.TLSVersion.TLSv1_3 if "tlsv1.3" in versions else ssl.TLSVersion.TLSv1_2
    key = config[settings.TLS_KEY_FILE] or certificate
    with _naming(f"cert_file {certificate} with key_file {key} and its password"):
        # With no password at all, OpenSSL would ask for one at the terminal.
        context.load_cert_chain(certificate, key, config[settings.TLS_KEY_PASSWORD])
    if ciphers := config[settings.TLS_CIPHERS]:
        with _naming("ciphers"):
            context.set_ciphers(":".join(ciphers))
    if config[settings.TLS_VERIFY_CLIENTS]:
        authorities = config[settings.TLS_CA_FILE]
        if not authorities:
            raise StartupError("[ssl] verify_ssl_certificates is true, so [ssl] cacert_file must be set")
        with _naming(f"cacert_file {authorities}"):
            context.load_verify_locations(authorities)
        required = config[settings.TLS_REQUIRE_CLIENT_CERT]
        context.verify_mode = ssl.CERT_REQUIRED if required else ssl.CERT_OPTIONAL
    return context


@contextmanager
def _naming(what: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StartupError(f"cannot use [ssl] {what}: {error.strerror or error}") from None
