"""Settings of the HTTP listener: addresses, CORS, TLS, and the API for settings."""

from couchring.config.auth import header_text
from couchring.config.erlang import parse_term
from couchring.config.setting import Setting, boolean, free_section, integer, words

MAX_SETTING_BYTES = 16 << 10
"""A value set through the API. The longest in use is an RSA key of under 3 KB."""

LOCKED_SECTIONS = words(
    "daemons, external, feature_flags, httpd_db_handlers, httpd_design_handlers, httpd_global_handlers,"
    "native_query_servers, os_daemons, query_servers"
)
"""In CouchDB these name programs to run. The API refuses them, so that no script thinks it has set one."""

TLS_VERSION_NAMES = ("tlsv1", "tlsv1.1", "tlsv1.2", "tlsv1.3")


def _address(text: str) -> str:
    return "0.0.0.0" if text == "any" else text


def _header_words(text: str) -> tuple[str, ...]:
    return words(header_text(text))


def _names(text: str) -> tuple[str, ...]:
    term = parse_term(text)
    if not (isinstance(term, list) and term and all(isinstance(name, str) for name in term)):
        raise ValueError('a list of names, such as ["one", "two"]')
    return tuple(map(str, term))


def _tls_versions(text: str) -> tuple[str, ...]:
    names = _names(text)
    if not set(names) <= set(TLS_VERSION_NAMES) or max(names) < "tlsv1.2":
        raise ValueError("a list that has 'tlsv1.2' or 'tlsv1.3'")
    return names


PORT = Setting("chttpd", "port", 5984, integer(0, 65535), "The HTTP port, unless `--port` is given.")
BIND_ADDRESS = Setting(
    "chttpd", "bind_address", "127.0.0.1", _address, "The address to listen on, unless `--bind` is given."
)

AUTO_RELOAD_SECONDS = Setting(
    "config",
    "auto_reload_secs",
    0,
    integer(0, 2**31),
    "How often the node looks for changes in its INI file; 0 or `infinity` for never.",
)

SERVER_UUID = Setting("couchdb", "uuid", "", str, "The `uuid` in `GET /`, in place of the cluster's id.")
VENDOR = free_section("vendor", "Fields of `vendor` in `GET /`.")

ENABLE_CORS = Setting(
    "chttpd", "enable_cors", False, boolean, "Answer cross-origin requests.", also_in=("httpd",)
)
CORS_ORIGINS: Setting[tuple[str, ...]] = Setting(
    "cors", "origins", (), _header_words, "The origins that may call, or `*`."
)
CORS_CREDENTIALS = Setting("cors", "credentials", False, boolean, "They may send cookies and passwords.")
CORS_METHODS = Setting(
    "cors",
    "methods",
    words("CONNECT, COPY, DELETE, GET, HEAD, OPTIONS, PATCH, POST, PUT, TRACE"),
    _header_words,
    "The methods that they may use.",
)
CORS_HEADERS = Setting(
    "cors",
    "headers",
    words(
        "accept, accept-language, authorization, content-length, content-range, content-type, destination,"
        "expires, if-match, last-modified, origin, pragma, x-couch-full-commit, x-couch-id, x-couch-persist,"
        "x-couchdb-www-authenticate, x-http-method-override, x-requested-with, x-couchdb-vhost-path"
    ),
    _header_words,
    "The request headers that they may send.",
)
CORS_EXPOSED_HEADERS = Setting(
    "cors",
    "exposed_headers",
    words("accept-ranges, etag, server, x-couch-request-id, x-couch-update-newrev, x-couchdb-body-time"),
    _header_words,
    "The response headers that they may read.",
)
CORS_MAX_AGE = Setting("cors", "max_age", 600, integer(), "Seconds for which a browser keeps a preflight.")

TLS_ENABLE = Setting("ssl", "enable", False, boolean, "Serve HTTPS as well as HTTP.")
TLS_PORT = Setting("ssl", "port", 6984, integer(0, 65535), "The HTTPS port.")
TLS_CERT_FILE = Setting("ssl", "cert_file", "", str, "The server's certificate and its chain, in PEM.")
TLS_KEY_FILE = Setting("ssl", "key_file", "", str, "Its private key, if that is in another file.")
TLS_KEY_PASSWORD = Setting("ssl", "password", "", str, "The password of that key.")
TLS_CA_FILE = Setting("ssl", "cacert_file", "", str, "The authorities that sign clients' certificates.")
TLS_VERIFY_CLIENTS = Setting(
    "ssl", "verify_ssl_certificates", False, boolean, "Ask clients for a certificate, and check it."
)
TLS_REQUIRE_CLIENT_CERT = Setting(
    "ssl", "fail_if_no_peer_cert", False, boolean, "Also refuse a client that has none."
)
TLS_VERSIONS: Setting[tuple[str, ...]] = Setting(
    "ssl",
    "tls_versions",
    ("tlsv1.2", "tlsv1.3"),
    _tls_versions,
    "Such as `['tlsv1.3']`. Versions before 1.2 are never offered.",
)
TLS_CIPHERS: Setting[tuple[str, ...]] = Setting(
    "ssl", "ciphers", (), _names, 'TLS 1.2 suites by their OpenSSL names: `["ECDHE-RSA-AES128-GCM-SHA256"]`.'
)
