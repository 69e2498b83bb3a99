"""The server admin that a node starts with. There is no open mode, so there always is one."""

import logging
from collections.abc import Callable

from couchring.auth.authenticator import Authenticator
from couchring.auth.passwords import PasswordHash
from couchring.cluster.catalog import Catalog
from couchring.cluster.settings import REMOVED_ADMINS, ChangeSetting, Settings
from couchring.cluster.tables import SETTINGS
from couchring.config.auth import ADMINS
from couchring.config.values import Config
from couchring.errors import BadRequest, StartupError, Unavailable
from couchring.runtime.environment import Environment
from couchring.storage.store import Store

log = logging.getLogger(__name__)

Login = tuple[str, str]

_STARTED_NOTE = "admins-started"


class Admins:
    def __init__(
        self,
        config: Config,
        env: Environment,
        store: Store,
        catalog: Catalog,
        settings: Settings,
        authenticator: Authenticator,
    ) -> None:
        self._config, self._env, self._store = config, env, store
        self._catalog, self._settings, self._authenticator = catalog, settings, authenticator

    async def start(self, admin: Login | None, announce: Callable[[Login], None]) -> None:
        """With no admin given or known, make one up and `announce` it."""
        if admin is not None:
            try:
                await self._take_from_environment(*admin)
            except BadRequest as error:
                raise StartupError(f"COUCHDB_USER and COUCHDB_PASSWORD: {error.reason}") from None
            except UnicodeEncodeError:
                raise StartupError("COUCHDB_USER and COUCHDB_PASSWORD must be UTF-8") from None
        elif not self._config.section(ADMINS):
            password = self._env.random.randbytes(12).hex()
            made = {"admin": await self._authenticator.hash_admin("admin", password)}
            if await self._catalog.update(SETTINGS, ADMINS, lambda known: known or made) == made:
                announce(("admin", password))
        await self._store.set_note(_STARTED_NOTE, b"1")

    async def ensure(self, name: str, password: str) -> None:
        """Make this an admin's password on every node. If it is already, open sessions go on."""
        if await self._matches(self._config.text(ADMINS, name), password):
            return
        await self._settings.change_default(ADMINS, name, password)
        if not await self._matches(self._config.text(ADMINS, name), password):
            await self._settings.change(ChangeSetting(ADMINS, name, password))

    async def _take_from_environment(self, name: str, password: str) -> None:
        """Only a new value counts: neither a restart nor a new node undoes a change made through the API."""
        store, note = self._store, f"admin/{name}"
        taken = store.note(note)
        if taken and self._config.section(ADMINS) and await self._matches(taken.decode(), password):
            return
        hashed = await self._authenticator.hash_admin(name, password)
        known = self._settings.defaults().get(ADMINS, {}).get(name)
        assumed = store.note(f"assumed-{note}") or b""
        is_new_node = taken is None and not store.note(_STARTED_NOTE)
        if assumed.startswith(_assumption(hashed, "")) and assumed != _assumption(hashed, known):
            log.info("the admin %r has been changed since COUCHDB_PASSWORD was", name)
        elif is_new_node and known is None and self._was_removed(name):
            log.warning("the admin %r has been removed from the cluster, so COUCHDB_USER is ignored", name)
        elif not is_new_node or known is None:
            await self._settings.set_own(ADMINS, name, None)
            try:
                await self._settings.change_default(ADMINS, name, hashed)
            except Unavailable:
                self._settings.assume_admin(name, hashed)
                await store.set_note(f"assumed-{note}", _assumption(hashed, known))
                return
        elif known != hashed and not await self._matches(known, password):
            log.warning("the cluster has another password for the admin %r than COUCHDB_PASSWORD", name)
        await store.set_note(note, hashed.encode())
        if assumed:
            await store.set_note(f"assumed-{note}", None)

    def _was_removed(self, name: str) -> bool:
        return bool(self._catalog.get(REMOVED_ADMINS, name) and self._config.section(ADMINS))

    async def _matches(self, hashed: str | None, password: str) -> bool:
        stored = PasswordHash.from_admin(hashed) if hashed else None
        if stored is None:
            return False
        return hashed == password or await self._authenticator.passwords.verify(stored, password.encode())


def _assumption(hashed: str, known: str | None) -> bytes:
    """A password that etcd was not there to take, and the cluster's at that time."""
    return f"{hashed}\n{known or ''}".encode()
