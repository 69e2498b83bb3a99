"""Counts wrong passwords for each user and client address, on this node."""

import logging
from collections.abc import Callable

from cachetools import FIFOCache

from couchring.auth.accounts import Account
from couchring.config import auth as settings
from couchring.config.values import Config
from couchring.errors import Forbidden

log = logging.getLogger(__name__)


class Lockout:
    def __init__(self, config: Config, now: Callable[[], float]) -> None:
        self._config = config
        self._now = now
        # With the salt in the key, a new password ends a lockout.
        self._failures: FIFOCache[tuple[str, str, str], tuple[float, int]] = FIFOCache(
            config[settings.LOCKOUT_ENTRIES]
        )
        self._admins = config.section(settings.ADMINS)
        config.on_change(self._reconfigure)

    def check(self, account: Account, client: str) -> None:
        if not self._failures or self._config[settings.LOCKOUT_MODE] != "enforce":
            return
        if self._count((account.name, account.salt, client))[1] >= self._config[settings.LOCKOUT_THRESHOLD]:
            raise Forbidden("Account is temporarily locked due to multiple authentication failures")

    def record_failure(self, account: Account, client: str) -> None:
        log.warning("wrong password for %r from %r", account.name, client)
        if self._config[settings.LOCKOUT_MODE] == "off":
            return
        key = account.name, account.salt, client
        since, count = self._count(key)
        self._failures[key] = since, count + 1
        if count + 1 == self._config[settings.LOCKOUT_THRESHOLD]:
            log.warning("%r has reached the lockout threshold from %r", account.name, client)

    def _count(self, key: tuple[str, str, str]) -> tuple[float, int]:
        """When the first of the recent failures was, and how many there are."""
        now = self._now()
        since, count = self._failures.get(key, (now, 0))
        return (since, count) if now - since < self._config[settings.LOCKOUT_LIFETIME] / 1000 else (now, 0)

    def _reconfigure(self) -> None:
        # An admin who is added again with the same password has the same salt, but is a new account.
        admins = self._config.section(settings.ADMINS)
        removed, entries = self._admins.keys() - admins.keys(), self._config[settings.LOCKOUT_ENTRIES]
        if removed or entries != self._failures.maxsize:
            kept = [(key, seen) for key, seen in self._failures.items() if key[0] not in removed]
            self._failures = FIFOCache(entries)
            self._failures.update(kept)
        self._admins = admins
