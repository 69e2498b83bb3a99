"""CouchDB's password hashes, as text in `[admins]` and as fields of a user document."""

import asyncio
import hashlib
import hmac
import re
import secrets
from collections import Counter
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self

from msgspec import Struct
from msgspec.structs import replace

from couchring.config import auth as settings
from couchring.config.values import Config
from couchring.errors import BadRequest, Unavailable
from couchring.runtime.caches import BoundedDict
from couchring.runtime.fairness import FairSemaphore, Owner
from couchring.runtime.work import current_owner

SCHEMES = ("simple", "pbkdf2", "simple+pbkdf2")
FIELDS = ("password_scheme", "pbkdf2_prf", "salt", "iterations", "derived_key", "password_sha")

_ADMIN_PREFIX = re.compile(r"-hashed-|-pbkdf2(:\w+)?-")
_ADMIN_SIMPLE = re.compile(r"-hashed-([0-9a-f]{40}),([^,]+)")
_ADMIN_PBKDF2 = re.compile(r"-pbkdf2(?::(\w+))?-([0-9a-f]+),([^,]+),([1-9][0-9]{0,8})")

# OpenSSL releases the GIL for the whole of a PBKDF2, so these threads do not slow the event loop.
# They are not the loop's default pool, where a burst of logins would hold up the disk's fsync.
_threads = ThreadPoolExecutor(settings.HASHING_THREADS, thread_name_prefix="password")


class PasswordHash(Struct, frozen=True, cache_hash=True):
    scheme: str
    prf: str
    iterations: int
    salt: str
    key: str

    @classmethod
    def from_admin(cls, text: str) -> Self | None:
        """None for a password in the clear."""
        if not _ADMIN_PREFIX.match(text):
            return None
        if match := _ADMIN_SIMPLE.fullmatch(text):
            return cls("simple", "sha", 1, match[2], match[1])
        if (match := _ADMIN_PBKDF2.fullmatch(text)) and (prf := match[1] or "sha") in settings.DIGESTS:
            return cls("pbkdf2", prf, int(match[4]), match[3], match[2])
        raise BadRequest("a hashed password must be -pbkdf2:PRF-KEY,SALT,ITERATIONS or -hashed-KEY,SALT")

    @classmethod
    def from_user(cls, doc: Mapping[str, Any]) -> Self | None:
        """None if the document has no hash that a password could match."""
        scheme, salt = doc.get("password_scheme", "simple"), doc.get("salt", "")
        prf, iterations, key = doc.get("pbkdf2_prf", "sha"), doc.get("iterations"), doc.get("derived_key")
        if scheme == "simple":
            prf, iterations, key = "sha", 1, doc.get("password_sha")
        if not (isinstance(salt, str) and isinstance(key, str) and isinstance(prf, str)):
            return None
        if scheme not in SCHEMES or prf not in settings.DIGESTS or type(iterations) is not int:
            return None
        return cls(scheme, prf, iterations, salt, key)

    def to_admin(self) -> str:
        if self.scheme == "simple":
            return f"-hashed-{self.key},{self.salt}"
        return f"-pbkdf2:{self.prf}-{self.key},{self.salt},{self.iterations}"

    def to_user(self) -> dict[str, Any]:
        if self.scheme == "simple":
            return {"password_scheme": self.scheme, "salt": self.salt, "password_sha": self.key}
        return {
            "password_scheme": self.scheme,
            "pbkdf2_prf": self.prf,
            "salt": self.salt,
            "iterations": self.iterations,
            "derived_key": self.key,
        }

    def is_current(self, config: Config) -> bool:
        """Whether a new password would be hashed the same way."""
        return replace(self, key="") == _recipe(config, self.salt)


def _recipe(config: Config, salt: str) -> PasswordHash:
    if config[settings.PASSWORD_SCHEME] == "simple":
        return PasswordHash("simple", "sha", 1, salt, "")
    return PasswordHash("pbkdf2", config[settings.PBKDF2_PRF], config[settings.ITERATIONS], salt, "")


def _derive(recipe: PasswordHash, password: bytes) -> str:
    salt = recipe.salt.encode()
    if recipe.scheme != "pbkdf2":
        password = hashlib.sha1(password + salt).hexdigest().encode()
    if recipe.scheme == "simple":
        return password.decode()
    return hashlib.pbkdf2_hmac(settings.DIGESTS[recipe.prf], password, salt, recipe.iterations).hex()


class Passwords:
    """Makes and checks hashes. Once a password has passed the slow check, a fast one stands in for it."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._fast_key = secrets.token_bytes(32)
        self._passed: BoundedDict[PasswordHash, bytes] = BoundedDict(settings.CACHED_USERS)
        self._running: dict[tuple[PasswordHash, bytes], asyncio.Future[str]] = {}
        self._free_threads = FairSemaphore(settings.HASHING_THREADS)
        self._asking: Counter[Owner] = Counter()
        self.slow_hashes = 0
        self.fast_hashes = 0

    async def hash(self, password: bytes, salt: str | None = None) -> PasswordHash:
        recipe = _recipe(self._config, salt or secrets.token_hex(16))
        return replace(recipe, key=await self._slow(recipe, password, current_owner()))

    async def hash_admin(self, name: str, password: str, secret: bytes) -> str:
        """The text for `[admins]`; a hash is returned as it is.

        A cookie is signed with the salt, so nodes that are given one password must arrive at one salt, and
        a new password must change it. It is therefore itself a slow hash of the password.
        """
        if ":" in name:
            raise BadRequest("an admin's name cannot have a colon, which ends the name in a login")
        if PasswordHash.from_admin(password):
            return password
        first = await self.hash(password.encode(), hmac.digest(secret, name.encode(), "sha256").hex())
        return (await self.hash(password.encode(), first.key[:32])).to_admin()

    def recall(self, stored: PasswordHash, password: bytes) -> bool | None:
        """Whether the password is right, or None if only `verify` can tell."""
        try:
            return hmac.compare_digest(self._passed[stored], self._fast(password))
        except KeyError:
            return None

    async def verify(self, stored: PasswordHash, password: bytes, client: str = "") -> bool:
        """Client addresses take turns, and so do the accounts that one address tries."""
        derived = await self._slow(stored, password, (client, stored.salt))
        if not hmac.compare_digest(derived.encode(), stored.key.encode()):
            return False
        self._passed[stored] = self._fast(password)
        return True

    def _fast(self, password: bytes) -> bytes:
        self.fast_hashes += 1
        return hashlib.blake2s(password, key=self._fast_key).digest()

    async def _slow(self, recipe: PasswordHash, password: bytes, owner: Owner) -> str:
        if recipe.iterations <= settings.INLINE_ITERATIONS:
            self.slow_hashes += 1
            return _derive(recipe, password)
        # A client that opens fifty connections at once costs one hash.
        work = recipe, password
        running = self._running.get(work)
        if running is None:
            if len(self._running) >= settings.MAX_WAITING_HASHES and owner in self._asking:
                raise Unavailable("Too many passwords are waiting to be checked. Try again shortly.")
            self.slow_hashes += 1
            self._asking[owner] += 1
            running = self._running[work] = asyncio.create_task(self._in_turn(recipe, password, owner))
        return await asyncio.shield(running)

    async def _in_turn(self, recipe: PasswordHash, password: bytes, owner: Owner) -> str:
        try:
            async with self._free_threads.held(owner):
                return await asyncio.get_running_loop().run_in_executor(_threads, _derive, recipe, password)
        finally:
            del self._running[recipe, password]
            self._asking[owner] -= 1
            if not self._asking[owner]:
                del self._asking[owner]
