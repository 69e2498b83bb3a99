"""One-time codes (RFC 6238), for users whose document has a `totp` object."""

import base64
import hmac
from typing import Any

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.twofactor.totp import TOTP

_STEP_SECONDS = 30
_ALGORITHMS: dict[str, hashes.SHA1 | hashes.SHA256 | hashes.SHA512] = {
    "sha": hashes.SHA1(),
    "sha256": hashes.SHA256(),
    "sha512": hashes.SHA512(),
}


def accepts(totp: Any, token: str, now: float) -> bool:
    """The codes before and after the current one pass too. An object that cannot be used accepts nothing."""
    try:
        key = base64.b32decode(totp["key"] + "=" * (-len(totp["key"]) % 8), casefold=True)
        algorithm = _ALGORITHMS[totp.get("algorithm", "sha")]
        codes = TOTP(key, totp.get("length", 6), algorithm, _STEP_SECONDS, enforce_key_length=False)
    except (KeyError, TypeError, ValueError):
        return False
    times = (now - _STEP_SECONDS, now, now + _STEP_SECONDS)
    return any(hmac.compare_digest(codes.generate(max(time, 0)), token.encode()) for time in times)
