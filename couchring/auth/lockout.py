"""Counts wrong passwords for each user and client address, on all the workers of this node together."""

import logging
from collections.abc import Callable

from cachetools import FIFOCache

from couchring.auth.accounts import Account
from couchring.cluster.messages import Call
from couchring.cluster.peers import Peers
from couchring.config import auth as settings
from couchring.config.values import Config
from couchring.errors import Forbidden
from couchring.partition.workers import node_of

log = logging.getLogger(__name__)


class WrongPasswords(Call[None]):
    """To the other workers of the sender's node."""

    wire_name = "WrongPasswords"
    failures: list[tuple[tuple[str, str, str], tuple[float, int]]]
    """By name, salt and client: when the first was, and how many."""
    are_new: bool
    """Otherwise they are all that the sender knows, for a worker that has just started."""


class Lockout:
    def __init__(self, config: Config, now: Callable[[], float]) -> None:
        self._config = config
        self._now = now
        # With the salt in the key, a new password ends a lockout.
        self._failures: FIFOCache[tuple[str, str, str], tuple[float, int]] = FIFOCache(
            config[settings.LOCKOUT_ENTRIES]
        )
        self._admins = config.section(settings.ADMINS)
        self._peers: Peers | None = None
        config.on_change(self._reconfigure)

    def share_with_siblings(self, peers: Peers) -> None:
        def on_link(worker: str) -> None:
            if self._failures and node_of(worker) == peers.node:
                peers.notify(worker, WrongPasswords(list(self._failures.items()), False))

        self._peers = peers
        peers.serve(WrongPasswords, self._on_wrong_passwords)
        peers.on_link(on_link)

    def check(self, account: Account, client: str) -> None:
        if not self._failures or self._config[settings.LOCKOUT_MODE] != "enforce":
            return
        if self._count((account.name, account.salt, client))[1] >= self._config[settings.LOCKOUT_THRESHOLD]:
            raise Forbidden("Account is temporarily locked due to multiple authentication failures")

    async def record_failure(self, account: Account, client: str) -> None:
        """Returns once every worker has counted it, since the next guess may go to any."""
        log.warning("wrong password for %r from %r", account.name, client)
        if self._config[settings.LOCKOUT_MODE] == "off":
            return
        key = account.name, account.salt, client
        since, count = self._count(key)
        self._failures[key] = since, count + 1
        if count + 1 == self._config[settings.LOCKOUT_THRESHOLD]:
            log.warning("%r has reached the lockout threshold from %r", account.name, client)
        if self._peers is not None and (siblings := self._peers.siblings()):
            await self._peers.tell(siblings, WrongPasswords([(key, (since, 1))], True))

    def _on_wrong_passwords(self, call: WrongPasswords, _sender: str) -> None:
        for key, (their_since, theirs) in call.failures:
            since, count = self._count(key)
            if call.are_new:
                self._failures[key] = min(since, their_since), count + theirs
            elif theirs > count:
                self._failures[key] = their_since, theirs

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
