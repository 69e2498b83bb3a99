"""`_users` and `_replicator` make themselves when a node starts and finds them missing."""

import asyncio
import contextlib
from collections.abc import Iterable

from couchring.auth.security import default_security
from couchring.cluster.backend import LocalBackend
from couchring.cluster.catalog import Catalog
from couchring.cluster.tables import DATABASES
from couchring.config.auth import AUTHENTICATION_DB
from couchring.config.core import MIN_NODES, N, Q
from couchring.config.values import Config
from couchring.databases.admin import Databases
from couchring.documents.drafts import Draft
from couchring.documents.user import SERVER
from couchring.errors import NoSuchDatabase, PreconditionFailed, Unavailable
from couchring.partition.shardmap import Database
from couchring.quorum.reader import Reader, Want
from couchring.quorum.writer import Writer
from couchring.runtime.tasks import Tasks

NAMES = ("_users", "_replicator")

_GATHER_SECONDS = 2.0
"""Nodes that start together get this long to join, so that the first does not get the only copy."""
_STEP_SECONDS = 0.1
_RETRY_SECONDS = 1.0

_AUTH_DESIGN = "_design/_auth"
_AUTH_REV = "1-" + "0" * 32
"""Every node writes the same revision, and it loses to CouchDB's own when the two are replicated."""
_AUTH_FUNCTION = """function (doc, old, user) {
  // The server itself applies all the rules for users. Wherever else this goes, the gravest one still holds.
  if (Array.isArray(doc.roles) && doc.roles.indexOf('_admin') >= 0) {
    throw {forbidden: 'No system roles (starting with underscore) in users db.'};
  }
}"""


class SystemDatabases:
    def __init__(
        self,
        config: Config,
        catalog: Catalog,
        reader: Reader,
        writer: Writer,
        databases: Databases,
    ) -> None:
        self._config, self._catalog, self._reader = config, catalog, reader
        self._writer, self._databases = writer, databases
        self._tasks = Tasks()
        self._pending = 0
        self._users_in = "_users"

    @property
    def is_alone(self) -> bool:
        return isinstance(self._catalog.backend, LocalBackend)

    async def start(self, create: bool) -> None:
        """Only a node's first worker is to `create` them."""
        self._users_in = self._config[AUTHENTICATION_DB]
        if self.is_alone and create:
            with contextlib.suppress(Unavailable):
                await self._prepare()
        self._prepare_soon(create)
        self._catalog.on_change(DATABASES, self._on_database)
        self._config.on_change(self._on_settings)

    async def stop(self) -> None:
        await self._tasks.stop()

    def missing(self, names: Iterable[str] = NAMES) -> list[str]:
        return [name for name in names if self._catalog.get(DATABASES, name) is None]

    async def create(self, names: Iterable[str] = NAMES) -> None:
        config = self._config
        for name in self.missing(names):
            with contextlib.suppress(PreconditionFailed):
                await self._databases.create(name, config[Q], config[N], default_security(config))

    def is_busy(self) -> bool:
        return self._pending > 0 and len(self._catalog.nodes()) >= self._config[MIN_NODES]

    def _on_database(self, name: str, old: Database | None, new: Database | None) -> None:
        if name in ("_users", self._users_in) and new is not None and (old is None or old.id != new.id):
            self._prepare_soon(create=False)

    def _on_settings(self) -> None:
        if self._users_in != (name := self._config[AUTHENTICATION_DB]):
            self._users_in = name
            self._prepare_soon(create=False)

    def _prepare_soon(self, create: bool) -> None:
        async def keep_trying() -> None:
            try:
                if create:
                    await self._gather()
                while True:
                    with contextlib.suppress(Unavailable):
                        return await self._prepare(create)
                    await asyncio.sleep(_RETRY_SECONDS)
            finally:
                self._pending -= 1

        self._pending += 1
        self._tasks.spawn(keep_trying())

    async def _gather(self) -> None:
        for _ in range(round(_GATHER_SECONDS / _STEP_SECONDS)):
            if not self.missing() or len(self._catalog.nodes()) >= self._config[N]:
                return
            await asyncio.sleep(_STEP_SECONDS)

    async def _prepare(self, create: bool = True) -> None:
        if create:
            await self.create()
        for name in dict.fromkeys(("_users", self._users_in)):
            with contextlib.suppress(NoSuchDatabase):
                await self._add_design(self._catalog.database(name))

    async def _add_design(self, db: Database) -> None:
        """Set-up scripts wait for this design document as the sign that a users database is ready."""
        if (await self._reader.read(db, Want(_AUTH_DESIGN, bare=True))).doc is None:
            fields = {"language": "javascript", "validate_doc_update": _AUTH_FUNCTION}
            draft = Draft(_AUTH_DESIGN, fields, [_AUTH_REV])
            await self._writer.write(db, [draft], SERVER, replicated=True)
