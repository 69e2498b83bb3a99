"""From a name to its password hash and roles: `[admins]` first, then the users database, through a cache."""

import asyncio
import logging
import math
from collections.abc import Awaitable, Callable, Mapping
from typing import Any

from msgspec import Struct

from couchring.auth.passwords import PasswordHash
from couchring.config import auth as settings
from couchring.config.values import Config
from couchring.errors import BadRequest, Unavailable
from couchring.runtime.caches import BoundedDict
from couchring.runtime.tasks import Tasks

log = logging.getLogger(__name__)

FindUser = Callable[[str], Awaitable[dict[str, Any] | None]]
"""Reads the document of the user with this name, with `_conflicts` if it has any."""

_ADMIN_WAIT_SECONDS = 0.5
_RETRY_SECONDS = 5.0


class Account(Struct, frozen=True):
    name: str
    roles: tuple[str, ...]
    password: PasswordHash | None
    is_configured: bool = False
    """From `[admins]`, not from a document."""
    conflicted: bool = False
    totp: Any = None

    @property
    def salt(self) -> str:
        return self.password.salt if self.password else ""


class Accounts:
    def __init__(self, config: Config, now: Callable[[], float], find_user: FindUser) -> None:
        self._config = config
        self._now = now
        self._find_user = find_user
        self._tasks = Tasks()
        self._cached: BoundedDict[str, tuple[float, Account | None]] = BoundedDict(settings.CACHED_USERS)
        self._loading: dict[str, asyncio.Task[Account | None]] = {}
        self._source = self._read_source()
        self.on_forget: Callable[[str | None], None] = lambda _: None
        """Called with the name of a user whose account may have changed, or with None for all."""
        self.hits = 0
        self.misses = 0
        config.on_change(self._reconfigure)

    async def get(self, name: str) -> Account | None:
        try:
            until, account = self._cached[name]
        except KeyError:
            until, account = -math.inf, None
        if self._now() < until:
            self.hits += account is None or not account.is_configured
            return account
        if len(name) > settings.MAX_USER_NAME:
            return None
        loading = self._loading.get(name)
        if name not in self._source[0]:
            self.hits += loading is not None
            self.misses += loading is None
        return await asyncio.shield(loading or self._start(name))

    def forget(self, name: str) -> None:
        self._loading.pop(name, None)
        self._cached.pop(name, None)
        self.on_forget(name)

    def forget_all(self) -> None:
        self._cached.clear()
        self._loading.clear()
        self.on_forget(None)

    async def stop(self) -> None:
        await self._tasks.stop()

    def _read_source(self) -> tuple[dict[str, str], str]:
        return self._config.section(settings.ADMINS), self._config[settings.AUTHENTICATION_DB]

    def _reconfigure(self) -> None:
        if self._source != (source := self._read_source()):
            self._source = source
            self.forget_all()

    def _start(self, name: str) -> asyncio.Task[Account | None]:
        task = self._loading[name] = self._tasks.spawn(self._load(name))
        return task

    async def _load(self, name: str) -> Account | None:
        admin = self._admin_password(name)
        seconds = settings.CACHED_USER_SECONDS
        try:
            async with asyncio.timeout(None if admin is None else _ADMIN_WAIT_SECONDS):
                doc = await self._find_user(name)
        except (Unavailable, TimeoutError):
            # An admin must get in to mend the cluster. The document would only have added roles.
            if admin is None:
                raise
            doc, seconds = None, _RETRY_SECONDS
        finally:
            # A read that began before `forget` may have seen the old document, and must not be kept.
            is_current = self._loading.get(name) is asyncio.current_task()
            if is_current:
                del self._loading[name]
        account = _account(name, admin, doc)
        if is_current:
            self._cached[name] = self._now() + seconds, account
        return account

    def _admin_password(self, name: str) -> PasswordHash | None:
        text = self._source[0].get(name)
        try:
            return PasswordHash.from_admin(text) if text else None
        except BadRequest as error:
            log.warning("the admin %r cannot log in: %s", name, error.reason)
            return None


def _account(name: str, admin: PasswordHash | None, doc: Mapping[str, Any] | None) -> Account | None:
    listed = doc.get("roles") if doc else None
    # A document may predate the rules of the users database, as when `authentication_db` is changed.
    roles = tuple(
        role
        for role in (listed if isinstance(listed, list) else ())
        if isinstance(role, str) and role != "_admin"
    )
    if admin is not None:
        return Account(name, ("_admin", *roles), admin, is_configured=True)
    if doc is None:
        return None
    conflicted = bool(doc.get("_conflicts"))
    return Account(name, roles, PasswordHash.from_user(doc), conflicted=conflicted, totp=doc.get("totp"))
