"""JSON Web Tokens: the signature, the required claims, and the user they name."""

import base64
import re
from functools import lru_cache
from typing import Any

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.ec import EllipticCurvePublicKey
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPublicKey
from cryptography.hazmat.primitives.serialization import load_pem_public_key
from jwt.algorithms import get_default_algorithms

from couchring.auth.provider_keys import DEFAULT_KID, ProviderKeys
from couchring.config import auth as settings
from couchring.config.setting import words
from couchring.config.values import Config
from couchring.documents import json
from couchring.documents.user import User
from couchring.errors import BadRequest, NotFound, Unauthorized

# The algorithm picks the kind of key, so a public key can never be used as an HMAC secret.
_KEY_KINDS = {"HS": "hmac", "RS": "rsa", "ES": "ec"}
_ALGORITHMS = {name: each for name, each in get_default_algorithms().items() if name[:2] in _KEY_KINDS}
_UNESCAPED_DOT = re.compile(r"(?<!\\)\.")

_Claims = tuple[tuple[str, str | None], ...]


async def read_token(token: bytes, config: Config, now: float, provider: ProviderKeys) -> User:
    try:
        header_text, claims_text, signature = (
            base64.b64decode(part + b"=" * (-len(part) % 4), b"-_", validate=True)
            for part in token.split(b".")
        )
        header, claims = json.parse(header_text), json.parse(claims_text)
    except (ValueError, BadRequest):
        raise BadRequest("Malformed token") from None
    if not (isinstance(header, dict) and isinstance(claims, dict)):
        raise BadRequest("Not an object")
    algorithm, kid = header.get("alg"), str(header.get("kid", DEFAULT_KID))
    if not isinstance(algorithm, str) or algorithm not in _ALGORITHMS:
        raise BadRequest(f"{'Missing' if algorithm is None else 'Invalid'} alg header parameter")
    kind, required, key = _KEY_KINDS[algorithm[:2]], config[settings.REQUIRED_CLAIMS], None
    if (text := config.text(settings.JWT_KEYS, f"{kind}:{kid}")) is not None:
        key = _load_key(kind, text)
    elif kind != "hmac" and config[settings.JWKS_URL]:
        required = _required_of_provider(required, claims)
        key = await provider.find(kid, algorithm)
    if key is None:
        raise BadRequest("Unknown kid")
    _check_signature(algorithm, key, token.rpartition(b".")[0], signature)
    for name, expected in required:
        if name != "sig":
            _check_claim(name, expected, header if name in ("alg", "kid", "typ") else claims, now)
    if not isinstance(claims.get("sub"), str):
        raise Unauthorized("Token missing sub claim.")
    return User(claims["sub"], _roles(claims, config), "jwt")


def _required_of_provider(required: _Claims, claims: dict[str, Any]) -> _Claims:
    """A provider signs tokens for other applications too, and often for other issuers, with the same keys."""
    if not {"iss", "aud"} <= {name for name, expected in required if expected}:
        raise Unauthorized("With jwks_url, [jwt_auth] required_claims must give the values of iss and aud.")
    return (*required, *((name, None) for name in ("exp", "nbf") if name == "exp" or name in claims))


def _check_signature(algorithm: str, key: object, signed: bytes, signature: bytes) -> None:
    if isinstance(key, EllipticCurvePublicKey):
        signature = _fit_to_curve(signature, key)
    if not _ALGORITHMS[algorithm].verify(signed, key, signature):
        raise BadRequest("Bad HMAC" if isinstance(key, bytes) else "Bad signature")


@lru_cache(maxsize=64)
def _load_key(kind: str, text: str) -> object:
    try:
        if kind == "hmac":
            return base64.b64decode(text, validate=True)
        key = load_pem_public_key(text.replace("\\n", "\n").encode())
    except (ValueError, UnsupportedAlgorithm):
        raise BadRequest("Not a valid key") from None
    if not isinstance(key, RSAPublicKey if kind == "rsa" else EllipticCurvePublicKey):
        raise BadRequest(f"not an {kind.upper()} public key")
    return key


def _fit_to_curve(signature: bytes, key: EllipticCurvePublicKey) -> bytes:
    """CouchDB's own tokens pad the two numbers to the size of the hash, not of the curve."""
    half, size = len(signature) // 2, (key.curve.key_size + 7) // 8
    return b"".join(part.lstrip(b"\0").rjust(size, b"\0") for part in (signature[:half], signature[half:]))


def _check_claim(name: str, expected: str | None, holder: dict[str, Any], now: float) -> None:
    what = f"{name} header parameter" if name == "typ" else f"{name} claim"
    if name not in holder:
        raise BadRequest(f"Missing {what}")
    value = holder[name]
    if name in ("exp", "nbf", "iat"):
        valid = type(value) in (int, float)
    elif name == "typ":
        valid = value == (expected or "JWT")
    else:
        valid = expected is None or expected in (value if isinstance(value, list) else [value])
    if not valid:
        raise BadRequest(f"Invalid {what}")
    if name == "exp" and value <= now:
        raise Unauthorized("exp not in future")
    if name == "nbf" and value > now:
        raise Unauthorized("nbf not in past")


def _roles(claims: dict[str, Any], config: Config) -> tuple[str, ...]:
    roles: Any = claims.get(config[settings.ROLES_CLAIM_NAME], [])
    if path := config[settings.ROLES_CLAIM_PATH]:
        roles = claims
        for step in _UNESCAPED_DOT.split(path):
            key = step.replace("\\.", ".")
            if not isinstance(roles, dict) or key not in roles:
                raise NotFound(f"missing json key: {key}")
            roles = roles[key]
    if isinstance(roles, str):
        return words(roles)
    if not (isinstance(roles, list) and all(isinstance(role, str) for role in roles)):
        raise BadRequest("Malformed token")
    return tuple(roles)
