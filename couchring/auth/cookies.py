"""The `AuthSession` cookie, in CouchDB's format: name, time and a signature, in base64url."""

import base64
import hmac
import re
from email.utils import formatdate

from msgspec import Struct

from couchring.config import auth as settings
from couchring.config.values import Config
from couchring.errors import BadRequest

_COOKIE = re.compile(rb'(?:^|[;,])\s*AuthSession="?([^;,"\s]*)')
_LAST_DATE = 253402300799
"""The end of the year 9999, the last that a cookie's date can name."""


class Session(Struct, frozen=True):
    name: str
    issued: int
    signed: bytes
    signature: bytes

    def is_signed_by(self, key: bytes, config: Config) -> bool:
        for digest in config[settings.HASH_ALGORITHMS]:
            if hmac.compare_digest(hmac.digest(key, self.signed, settings.DIGESTS[digest]), self.signature):
                return True
        return False


def read_session(cookie_header: bytes) -> Session | None:
    """What the cookie claims. Nothing is checked yet."""
    match = _COOKIE.search(cookie_header)
    if match is None or not match[1]:
        return None
    try:
        name, issued, signature = base64.urlsafe_b64decode(match[1] + b"==").split(b":", 2)
        return Session(name.decode(), int(issued[:16], 16), name + b":" + issued, signature)
    except ValueError:
        raise BadRequest("Malformed AuthSession cookie. Please clear your cookies.") from None


def issue(name: str, key: bytes, now: float, config: Config, secure: bool) -> bytes:
    """The value of a `Set-Cookie` header that starts or prolongs a session."""
    signed = b"%b:%X" % (name.encode(), int(now))
    signature = hmac.digest(key, signed, settings.DIGESTS[config[settings.HASH_ALGORITHMS][0]])
    value = base64.urlsafe_b64encode(signed + b":" + signature).rstrip(b"=").decode()
    lifetime = ""
    if config[settings.PERSISTENT_COOKIES]:
        seconds = config[settings.SESSION_SECONDS]
        lifetime = f"; Expires={formatdate(min(now + seconds, _LAST_DATE), usegmt=True)}; Max-Age={seconds}"
    return _header(value, lifetime, config, secure)


def clear(config: Config, secure: bool) -> bytes:
    return _header("", "", config, secure)


def _header(value: str, lifetime: str, config: Config, secure: bool) -> bytes:
    header = f"AuthSession={value}; Version=1{lifetime}"
    if secure:
        header += "; Secure"
    if domain := config[settings.COOKIE_DOMAIN]:
        header += f"; Domain={domain}"
    header += "; Path=/; HttpOnly"
    if same_site := config[settings.SAME_SITE]:
        header += f"; SameSite={same_site}"
    return header.encode()
