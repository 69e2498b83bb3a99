"""Compresses an object, then encrypts it or adds a checksum. Either one ties the object to its name."""

import hashlib
import hmac
import secrets
import zlib

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.scrypt import Scrypt

_NONCE_BYTES = 12
_CHECKSUM_BYTES = 32
_FAST = 1


class Sealer:
    def __init__(self, passphrase: bytes | None, salt: bytes) -> None:
        self._cipher, self._naming_key = None, salt
        if passphrase is not None:
            # Among OWASP's equally strong settings, one that needs 32 MiB.
            keys = Scrypt(salt, length=64, n=1 << 15, r=8, p=3).derive(passphrase)
            self._cipher, self._naming_key = AESGCM(keys[:32]), keys[32:]

    def seal(self, name: str, data: bytes) -> bytes:
        packed = zlib.compress(data, _FAST)
        if self._cipher is None:
            return _checksum(name, packed) + packed
        nonce = secrets.token_bytes(_NONCE_BYTES)
        return nonce + self._cipher.encrypt(nonce, packed, name.encode())

    def unseal(self, name: str, sealed: bytes) -> bytes | None:
        """None if it is not what was sealed under this name, with this passphrase."""
        if self._cipher is None:
            packed = sealed[_CHECKSUM_BYTES:]
            return zlib.decompress(packed) if sealed[:_CHECKSUM_BYTES] == _checksum(name, packed) else None
        try:
            packed = self._cipher.decrypt(sealed[:_NONCE_BYTES], sealed[_NONCE_BYTES:], name.encode())
        except (InvalidTag, ValueError):
            return None
        return zlib.decompress(packed)

    def fingerprint(self, data: bytes) -> str:
        """A name that follows from the content, and tells nothing of it to one who lacks the passphrase."""
        return hmac.digest(self._naming_key, data, "sha256")[:16].hex()


def _checksum(name: str, packed: bytes) -> bytes:
    return hashlib.sha256(name.encode() + b"\0" + packed).digest()
