"""Users and access on one node, put together."""

import asyncio
from collections.abc import Callable
from typing import Any

from couchring.auth import users
from couchring.auth.admins import Admins
from couchring.auth.admins import Login as Login
from couchring.auth.authenticator import Authenticator
from couchring.auth.provider_keys import ProviderKeys
from couchring.auth.system_databases import SystemDatabases
from couchring.auth.users_database import UsersDatabase
from couchring.cluster.catalog import Catalog
from couchring.cluster.keyring import Keyring
from couchring.cluster.peers import Peers
from couchring.cluster.problems import Problems
from couchring.cluster.settings import Settings
from couchring.cluster.tables import DATABASES
from couchring.config.auth import AUTHENTICATION_DB
from couchring.config.values import Config
from couchring.databases.admin import Databases
from couchring.partition.shardmap import Database
from couchring.quorum.notices import Notices
from couchring.quorum.reader import Reader
from couchring.quorum.writer import Writer
from couchring.runtime.environment import Environment
from couchring.storage.store import Store


class Auth:
    def __init__(
        self,
        config: Config,
        env: Environment,
        store: Store,
        peers: Peers,
        catalog: Catalog,
        notices: Notices,
        reader: Reader,
        writer: Writer,
        databases: Databases,
        problems: Problems,
        keyring: Keyring,
    ) -> None:
        self._config, self._peers = config, peers
        provider = ProviderKeys(config, asyncio.get_running_loop().time, problems)
        self.authenticator = Authenticator(config, env.now, keyring, self._find_user, provider)
        self.authenticator.lockout.share_with_siblings(peers)
        self.settings = Settings(config, store, peers, catalog, self.authenticator.hash_admin)
        self.admins = Admins(config, env, store, catalog, self.settings, self.authenticator)
        self.system_databases = SystemDatabases(config, catalog, reader, writer, databases)
        self.users = UsersDatabase(config, catalog, reader, writer, self.authenticator.passwords)
        self.authenticator.on_outdated_hash = self.users.upgrade_hash
        notices.watch(self._user_ids, self._forget, self.authenticator.accounts.forget_all)
        catalog.on_change(DATABASES, self._on_database)

    async def start(self, admin: Login | None, announce: Callable[[Login], None]) -> None:
        """After `settings.start`, which comes before the node meets its peers."""
        if self._peers.is_first:
            await self.admins.start(admin, announce)
        else:
            await self.settings.follow_first_worker()
        await self.system_databases.start(create=self._peers.is_first)

    async def stop(self) -> None:
        await self.system_databases.stop()
        await self.users.stop()
        await self.authenticator.stop()

    async def _find_user(self, name: str) -> dict[str, Any] | None:
        return await self.users.find(name)

    def _user_ids(self, db: str, ids: list[str]) -> list[str]:
        if not users.is_users_database(db, self._config):
            return []
        return [doc_id for doc_id in ids if doc_id.startswith(users.ID_PREFIX)]

    def _forget(self, _db: str, ids: list[str]) -> None:
        for doc_id in ids:
            self.authenticator.forget_user(doc_id.removeprefix(users.ID_PREFIX))

    def _on_database(self, name: str, old: Database | None, new: Database | None) -> None:
        if name == self._config[AUTHENTICATION_DB] and (old and old.id) != (new and new.id):
            self.authenticator.accounts.forget_all()
