"""Finds out who makes a request, by the handlers that `[chttpd] authentication_handlers` lists."""

import binascii
import hmac
from collections.abc import Callable, Mapping
from functools import lru_cache
from ipaddress import ip_address

from msgspec import Struct

from couchring.auth import cookies, tokens, totp
from couchring.auth.accounts import Account, Accounts, FindUser
from couchring.auth.lockout import Lockout
from couchring.auth.passwords import PasswordHash, Passwords
from couchring.auth.provider_keys import ProviderKeys
from couchring.cluster.keyring import Keyring
from couchring.config import auth as settings
from couchring.config.setting import words
from couchring.config.values import Config
from couchring.documents.user import ANONYMOUS, User
from couchring.errors import BadRequest, Forbidden, Unauthorized

INCORRECT = "Name or password is incorrect."

_REFRESH_AFTER = 0.1
"""The share of a cookie's life after which a response brings a new one."""

Headers = Mapping[bytes, bytes]
"""With lower-case names."""


class Caller(Struct, frozen=True):
    user: User
    set_cookie: bytes | None = None
    """For a `Set-Cookie` header, unless the response has its own."""


_NOBODY = Caller(ANONYMOUS)


def client_address(headers: Headers, peer: str) -> str:
    """Behind a balancer on a private network, the address that the balancer saw.

    Otherwise one client's wrong guesses would lock a user out for every client of that balancer.
    """
    forwarded = headers.get(b"x-forwarded-for")
    if forwarded is None or not _is_private(peer):
        return peer
    return forwarded.rpartition(b",")[2].strip()[:64].decode("latin-1")


@lru_cache(maxsize=256)
def _is_private(address: str) -> bool:
    try:
        return ip_address(address).is_private
    except ValueError:
        return False


class Authenticator:
    def __init__(
        self,
        config: Config,
        now: Callable[[], float],
        keyring: Keyring,
        find_user: FindUser,
        provider: ProviderKeys,
    ) -> None:
        self._config = config
        self._now = now
        self._keyring = keyring
        self._provider = provider
        self.lockout = Lockout(config, now)
        self.accounts = Accounts(config, now, find_user)
        self.passwords = Passwords(config)
        self.on_outdated_hash: Callable[[str, PasswordHash, bytes], None] = lambda *_: None
        """Called with a user's name, hash and password when other settings made the hash."""

    async def identify(self, headers: Headers, client: str, secure: bool = False) -> Caller:
        """Wrong credentials raise; none, or an expired cookie, are anonymous. `secure` means HTTPS."""
        authorization = headers.get(b"authorization", b"")
        for handler in self._config[settings.AUTHENTICATION_HANDLERS]:
            identity = None
            if handler == "cookie":
                if cookie := headers.get(b"cookie"):
                    identity = await self._by_cookie(cookie, secure)
            elif handler == "default":
                if authorization[:6].lower() == b"basic ":
                    identity = await self._by_basic(authorization[6:], client_address(headers, client))
            elif handler == "jwt":
                if authorization[:7].lower() == b"bearer ":
                    token, now = authorization[7:], self._now()
                    identity = Caller(await tokens.read_token(token, self._config, now, self._provider))
            else:
                identity = self._by_proxy(headers)
            if identity is not None:
                return identity
        return _NOBODY

    async def login(
        self, name: str, password: str, client: str, secure: bool = False, token: str = ""
    ) -> Caller:
        """Start a session. `token` is the one-time code of a user who has a second factor."""
        account = await self._check_password(name, password.encode(), client)
        if account.totp is not None and not totp.accepts(account.totp, token, self._now()):
            await self.lockout.record_failure(account, client)
            raise Unauthorized(INCORRECT)
        return Caller(User(name, account.roles, "cookie"), self._cookie(account, secure))

    def forget_user(self, name: str) -> None:
        self.accounts.forget(name)

    async def hash_admin(self, name: str, password: str) -> str:
        """The text for `[admins]`: the same on every node of a cluster."""
        return await self.passwords.hash_admin(name, password, self._keyring.salting_key())

    async def stop(self) -> None:
        await self.accounts.stop()
        await self._provider.stop()

    async def _by_basic(self, encoded: bytes, client: str) -> Caller | None:
        try:
            name, colon, password = binascii.a2b_base64(encoded.strip(), strict_mode=True).partition(b":")
        except binascii.Error:
            raise BadRequest("Authorization header has invalid base64 value") from None
        # A page sends "_:_" to make the browser drop the password that it remembers.
        if not colon or name == password == b"_":
            return None
        try:
            text = name.decode()
        except UnicodeDecodeError:
            raise Unauthorized("The name in the Authorization header is not UTF-8.") from None
        account = await self._check_password(text, password, client)
        if account.totp is not None:
            raise Unauthorized(INCORRECT)
        return Caller(User(text, account.roles, "default"))

    async def _by_cookie(self, header: bytes, secure: bool) -> Caller | None:
        session = cookies.read_session(header)
        if session is None:
            return None
        age = (self._now() - session.issued) / self._config[settings.SESSION_SECONDS]
        account = await self.accounts.get(session.name) if age < 1 else None
        if account is None or account.password is None:
            return None
        current, *others = self._cookie_keys(account)
        is_current = session.is_signed_by(current, self._config)
        if not is_current and not any(session.is_signed_by(key, self._config) for key in others):
            return None
        self._refuse_conflicts(account)
        fresh = self._cookie(account, secure) if age > _REFRESH_AFTER or not is_current else None
        return Caller(User(account.name, account.roles, "cookie"), fresh)

    def _by_proxy(self, headers: Headers) -> Caller | None:
        config = self._config
        name = headers.get(config[settings.PROXY_NAME_HEADER].lower().encode())
        if not name:
            return None
        if config[settings.PROXY_USE_SECRET]:
            token = headers.get(config[settings.PROXY_TOKEN_HEADER].lower().encode(), b"")
            digests = (settings.DIGESTS[digest] for digest in config[settings.HASH_ALGORITHMS])
            expected = (
                hmac.digest(key, name, digest).hex().encode() for digest in digests for key in self._secrets()
            )
            if not any(hmac.compare_digest(each, token) for each in expected):
                return None
        roles = headers.get(config[settings.PROXY_ROLES_HEADER].lower().encode(), b"")
        try:
            return Caller(User(name.decode(), words(roles.decode()), "proxy"))
        except UnicodeDecodeError:
            raise BadRequest("The proxy's user name and roles must be UTF-8") from None

    async def _check_password(self, name: str, password: bytes, client: str) -> Account:
        account = await self.accounts.get(name)
        if account is None or account.password is None:
            raise Unauthorized(INCORRECT)
        self._refuse_conflicts(account)
        self.lockout.check(account, client)
        stored = account.password
        if not account.is_configured:
            self._check_iterations(stored)
        right = self.passwords.recall(stored, password)
        if right is None:
            right = await self.passwords.verify(stored, password, client)
            # Guesses that were sent together must not all get an answer.
            self.lockout.check(account, client)
        if not right:
            await self.lockout.record_failure(account, client)
            raise Unauthorized(INCORRECT)
        if not account.is_configured and self._config[settings.UPGRADE_HASH]:
            self._upgrade(name, stored, password)
        return account

    def _upgrade(self, name: str, stored: PasswordHash, password: bytes) -> None:
        if not stored.is_current(self._config):
            self.on_outdated_hash(name, stored, password)

    def _check_iterations(self, stored: PasswordHash) -> None:
        """Users write their own documents, and so choose how long a check of their password takes."""
        if stored.scheme == "simple":
            return
        if stored.iterations < self._config[settings.MIN_ITERATIONS]:
            raise Forbidden("Iteration count is too low for this server")
        if stored.iterations > max(self._config[settings.MAX_ITERATIONS], self._config[settings.ITERATIONS]):
            raise Forbidden("Iteration count is too high for this server")

    def _refuse_conflicts(self, account: Account) -> None:
        if account.conflicted and not self._config[settings.ALLOW_CONFLICTED_USERS]:
            raise Unauthorized(
                "User document conflicts must be resolved before the document is used"
                " for authentication purposes."
            )

    def _secrets(self) -> list[bytes]:
        """All that are accepted, the one that signs first."""
        config = self._config
        own, coming, previous = (
            config[each].encode()
            for each in (settings.SECRET, settings.NEXT_SECRET, settings.PREVIOUS_SECRET)
        )
        # A next secret with no previous one is the first of its own that the cluster gets.
        needs_cluster = not own or (coming and not previous)
        of_cluster = self._keyring.signing_keys(config[settings.SESSION_SECONDS]) if needs_cluster else []
        return [each for each in (own, *of_cluster, coming, previous) if each]

    def _cookie_keys(self, account: Account) -> list[bytes]:
        """With the salt in it, a new password ends the user's sessions."""
        return [secret + account.salt.encode() for secret in self._secrets()]

    def _cookie(self, account: Account, secure: bool) -> bytes:
        return cookies.issue(account.name, self._cookie_keys(account)[0], self._now(), self._config, secure)
