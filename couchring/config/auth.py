"""Settings and limits of users, sessions and access."""

import re
from collections.abc import Callable
from typing import TypeVar

from couchring.config.erlang import parse_term
from couchring.config.setting import Setting, boolean, free_section, integer, one_of, words

T = TypeVar("T")

CACHED_USERS = 10_000
"""Users, known or not, whose documents and checked passwords a node remembers: a few megabytes."""

CACHED_USER_SECONDS = 30.0
"""A write to a user reaches every live node at once. One that was cut off misses it for this long."""

MAX_USER_NAME = 1024
"""Characters in a name that is looked up. Anonymous clients choose the names that fill the cache."""

INLINE_ITERATIONS = 1000
"""PBKDF2 rounds that take under a millisecond, and so run on the event loop."""

HASHING_THREADS = 2
MAX_WAITING_HASHES = 128
"""Slow password hashes that run, and that may wait: about ten seconds of work. One more gets a 503."""

PASSWORD_RULE_SECONDS = 0.02
"""How long one `password_regexp` pattern may hold the event loop."""

MAX_LOGIN_BYTES = 64 << 10
"""The body of a login, which anyone may send."""

MAX_SECURITY_BYTES = 256 << 10
"""A `_security` object. It is part of the database's entry in the catalog, which every node holds."""

JWKS_TIMEOUT_SECONDS = 5
"""How long a request waits for the keys of a token's provider."""

JWKS_OUTAGE_SECONDS = 24 * 3600
"""How long a provider's keys stay in use once they are due to be fetched again, and cannot be."""

DIGESTS = {"sha": "sha1", "sha224": "sha224", "sha256": "sha256", "sha384": "sha384", "sha512": "sha512"}
"""CouchDB's name for a hash function, to hashlib's."""

HANDLERS = ("cookie", "default", "proxy", "jwt")
CLAIMS = ("alg", "exp", "iat", "iss", "kid", "nbf", "sig", "typ")


def _handlers(text: str) -> tuple[str, ...]:
    names = [
        name.replace("authentification", "authentication").removesuffix("_authentication_handler")
        for name in re.findall(r"\{\s*\w+\s*,\s*(\w+)\s*\}", text)
    ]
    if not names or len(names) != text.count("{") or not set(names) <= set(HANDLERS):
        raise ValueError("a list of {chttpd_auth, X_authentication_handler}, X among " + ", ".join(HANDLERS))
    return tuple(names)


def _digests(text: str) -> tuple[str, ...]:
    if not words(text) or not set(words(text)) <= DIGESTS.keys():
        raise ValueError("a list from " + ", ".join(DIGESTS))
    return words(text)


def _claims(text: str) -> tuple[tuple[str, str | None], ...]:
    """Each claim with the value it must have, if one is given."""
    terms = parse_term(f"[{text}]")
    claims: list[tuple[str, str | None]] = []
    for term in terms if isinstance(terms, list) else ():
        match term:
            case str(name) if name in CLAIMS:
                claims.append((name, None))
            case (str(name), str(value)):
                claims.append((name, value))
            case _:
                raise ValueError(f'a list of {", ".join(CLAIMS)} or {{claim, "value"}}')
    return tuple(claims)


def header_text(text: str) -> str:
    if not (text.isascii() and text.isprintable()):
        raise ValueError("printable ASCII, since it goes in a header")
    return text


def _same_site(text: str) -> str:
    return one_of("none", "lax", "strict")(text.lower()).title()


def _http_url(text: str) -> str:
    if not re.fullmatch(r"https?://[^/@\s]+(/\S*)?", text):
        raise ValueError("a URL that starts with https:// or http://, with no user or password")
    return text


def _auth(key: str, default: T, parse: Callable[[str], T], purpose: str) -> Setting[T]:
    return Setting("chttpd_auth", key, default, parse, purpose, also_in=("couch_httpd_auth",))


ADMINS = free_section("admins", "Server admins: each key is a name, each value a password or its hash.")
JWT_KEYS = free_section(
    "jwt_keys", "Keys that sign tokens: `hmac:KID` in base64, `rsa:KID` and `ec:KID` in PEM with `\\n`."
)

AUTHENTICATION_HANDLERS: Setting[tuple[str, ...]] = Setting(
    "chttpd",
    "authentication_handlers",
    ("cookie", "default"),
    _handlers,
    "The ways to identify a request, in the order they are tried.",
)
REQUIRE_VALID_USER = Setting(
    "chttpd", "require_valid_user", False, boolean, "Refuse every anonymous request but a login."
)
REQUIRE_VALID_USER_EXCEPT_FOR_UP = Setting(
    "chttpd", "require_valid_user_except_for_up", False, boolean, "The same, but leave `/_up` open."
)
ADMIN_ONLY_ALL_DBS = Setting(
    "chttpd", "admin_only_all_dbs", True, boolean, "Only server admins may list the databases."
)
WWW_AUTHENTICATE = Setting(
    "chttpd", "WWW-Authenticate", "", header_text, "The challenge sent with every 401.", also_in=("httpd",)
)
DEFAULT_SECURITY = Setting(
    "couchdb",
    "default_security",
    "admin_only",
    one_of("admin_only", "admin_local", "everyone"),
    "`everyone` or `admin_local` makes new databases public.",
)
USERS_SECURITY_EDITABLE = Setting(
    "couchdb", "users_db_security_editable", False, boolean, "Allow a change of the users' `_security`."
)

AUTHENTICATION_DB = _auth("authentication_db", "_users", str, "The database that holds the users.")
SECRET = _auth("secret", "", str, "Signs cookies and proxy tokens, in place of the cluster's own secret.")
NEXT_SECRET = _auth("next_secret", "", str, "Accepted beside `secret`, which is about to become this.")
PREVIOUS_SECRET = _auth("previous_secret", "", str, "Accepted beside `secret`, which has been this.")
SESSION_SECONDS = _auth("timeout", 600, integer(1), "Seconds until an unused cookie expires.")
PERSISTENT_COOKIES = _auth("allow_persistent_cookies", True, boolean, "Cookies outlive the browser window.")
COOKIE_DOMAIN = _auth("cookie_domain", "", header_text, "The cookie's `Domain`.")
SAME_SITE = _auth("same_site", "", _same_site, "The cookie's `SameSite`: `none`, `lax` or `strict`.")
HASH_ALGORITHMS: Setting[tuple[str, ...]] = _auth(
    "hash_algorithms", ("sha256", "sha"), _digests, "Accepted in cookies and proxy tokens; the first signs."
)
PASSWORD_SCHEME = _auth(
    "password_scheme", "pbkdf2", one_of("pbkdf2", "simple"), "How new passwords are hashed."
)
PBKDF2_PRF = _auth("pbkdf2_prf", "sha256", one_of(*DIGESTS), "The hash function inside PBKDF2.")
ITERATIONS = _auth("iterations", 600_000, integer(1, 2**31 - 1), "PBKDF2 rounds for new passwords.")
MIN_ITERATIONS = _auth("min_iterations", 1, integer(1), "A hash with fewer rounds cannot log in.")
MAX_ITERATIONS = _auth(
    "max_iterations", 5_000_000, integer(1, 2**31 - 1), "A user's hash with more rounds cannot log in."
)
UPGRADE_HASH = _auth("upgrade_hash_on_auth", True, boolean, "At login, redo a hash made with other settings.")
PASSWORD_REGEXP = _auth(
    "password_regexp", "", str, 'Patterns that a new password must match: `[{".{10,}", "Too short."}]`.'
)
PUBLIC_FIELDS: Setting[tuple[str, ...]] = _auth(
    "public_fields", (), words, "Fields of a user document that other users may read."
)
ALLOW_CONFLICTED_USERS = _auth(
    "allow_conflicted_user_docs", False, boolean, "A user whose document has conflicts may log in."
)
PROXY_USE_SECRET = _auth("proxy_use_secret", False, boolean, "A proxy must sign the name that it sends.")
PROXY_NAME_HEADER = _auth("x_auth_username", "X-Auth-CouchDB-UserName", header_text, "The proxy's user name.")
PROXY_ROLES_HEADER = _auth("x_auth_roles", "X-Auth-CouchDB-Roles", header_text, "The proxy's list of roles.")
PROXY_TOKEN_HEADER = _auth("x_auth_token", "X-Auth-CouchDB-Token", header_text, "The proxy's signature.")

LOCKOUT_MODE = Setting(
    "chttpd_auth_lockout",
    "mode",
    "enforce",
    one_of("enforce", "warn", "off"),
    "What follows repeated wrong passwords: a 403, a log line, or nothing.",
)
LOCKOUT_THRESHOLD = Setting(
    "chttpd_auth_lockout", "threshold", 5, integer(1), "Wrong passwords for one user from one address."
)
LOCKOUT_LIFETIME = Setting(
    "chttpd_auth_lockout", "max_lifetime", 300_000, integer(1), "Milliseconds for which they are counted."
)
LOCKOUT_ENTRIES = Setting(
    "chttpd_auth_lockout", "max_objects", 10_000, integer(1), "Pairs of user and address that are tracked."
)

REQUIRED_CLAIMS: Setting[tuple[tuple[str, str | None], ...]] = Setting(
    "jwt_auth",
    "required_claims",
    (("exp", None),),
    _claims,
    'Claims that a token must have, and that are checked: `exp, {iss, "me"}`.',
)
JWKS_URL = Setting(
    "jwt_auth", "jwks_url", "", _http_url, "Where a provider publishes its keys, for ids not in `[jwt_keys]`."
)
JWKS_REFRESH = Setting(
    "jwt_auth", "jwks_refresh", 300, integer(1), "Seconds after which those keys are fetched again."
)
JWKS_COOLDOWN = Setting(
    "jwt_auth", "jwks_cooldown", 10, integer(1, 3600), "The least seconds between two fetches by one node."
)
ROLES_CLAIM_NAME = Setting("jwt_auth", "roles_claim_name", "_couchdb.roles", str, "The claim with the roles.")
ROLES_CLAIM_PATH = Setting(
    "jwt_auth", "roles_claim_path", "", str, "A dotted path to the roles, in place of that; `\\.` is a dot."
)
