"""A private database for each user, as CouchDB's `couch_peruser` makes.

The catalog holds how far the users' feed has been dealt with. That record changes in one commit with the
databases, so any node can go on where another stopped, and of two that try at once only one succeeds.
"""

import asyncio
import logging
from collections.abc import Iterator

from msgspec import Struct
from msgspec.structs import replace

from couchring.auth.security import admins_only, with_owner, without_user
from couchring.auth.users import ID_PREFIX
from couchring.cluster.catalog import Catalog
from couchring.cluster.etcd.client import MAX_OPERATIONS
from couchring.cluster.mirror import Entry
from couchring.cluster.peers import Peers
from couchring.cluster.problems import WHOLE_CLUSTER, Problems
from couchring.cluster.tables import DATABASES, Table
from couchring.config import per_user as settings
from couchring.config.auth import AUTHENTICATION_DB
from couchring.config.core import MAX_DATABASE_NAME, N
from couchring.config.values import Config
from couchring.databases.admin import Databases
from couchring.documents import json
from couchring.errors import CouchError, Unavailable
from couchring.feeds.changes import Feeds
from couchring.feeds.lead_changes import FeedOptions
from couchring.feeds.tokens import parse_token
from couchring.partition.shardmap import Database
from couchring.quorum.quorums import Quorum
from couchring.quorum.reader import Reader, Want
from couchring.runtime.tasks import Tasks, report, within

log = logging.getLogger(__name__)

PROBLEM = "user_databases_waiting"

_USERS_PER_COMMIT = (MAX_OPERATIONS - 1) // 2
"""A deletion takes two changes, and the progress one."""
_BYTES_PER_COMMIT = 512 << 10
"""With one more record of the largest size, this stays under etcd's limit on a request."""
_STANDBY_SECONDS = 2.0
"""How long a node leaves the work to each node whose name sorts before its own."""
_RETRY_SECONDS = 1.0
_QUIET_FAILURES = 10
_MAJORITY = Quorum(strict=True)


class PerUserProgress(Struct, frozen=True):
    users_id: str
    """The id of the users database. One that is made anew is read from its start."""
    since: str = "0"
    unconfirmed: tuple[str, ...] = ()
    """Users who seem deleted, while too few copies answer to prove it. They hold up no other user."""


PROGRESS = Table("peruser", PerUserProgress)
"""Named by the prefix and the users database, so that nodes whose settings differ do not undo each other."""


class UserDatabases:
    def __init__(
        self,
        config: Config,
        peers: Peers,
        catalog: Catalog,
        problems: Problems,
        reader: Reader,
        feeds: Feeds,
        databases: Databases,
    ) -> None:
        self._config, self._peers, self._catalog, self._problems = config, peers, catalog, problems
        self._reader, self._feeds, self._databases = reader, feeds, databases
        self._tasks = Tasks()
        self._started = False
        self._following: tuple[str, str] | None = None
        """The id of the users database, and the prefix."""
        self._follower: asyncio.Task[None] | None = None
        config.on_change(self._reconsider)
        catalog.on_change(DATABASES, self._on_database)

    def start(self) -> None:
        self._started = True
        self._reconsider()

    async def stop(self) -> None:
        self._started = False
        await self._tasks.stop()

    def _on_database(self, name: str, _old: Database | None, _new: Database | None) -> None:
        if name == self._config[AUTHENTICATION_DB]:
            self._reconsider()

    def _reconsider(self) -> None:
        config, users = self._config, None
        if self._started and config[settings.PER_USER]:
            users = self._catalog.get(DATABASES, config[AUTHENTICATION_DB])
        prefix = config[settings.PER_USER_PREFIX]
        wanted = None if users is None else (users.id, prefix)
        if wanted != self._following:
            if self._follower is not None:
                self._follower.cancel()
                self._problems.clear(PROBLEM, WHOLE_CLUSTER)
            self._following = wanted
            self._follower = None if users is None else self._tasks.spawn(self._follow(users, prefix))

    async def _follow(self, users: Database, prefix: str) -> None:
        record, failures = f"{prefix}:{users.name}", 0
        while True:
            try:
                await self._stand_by(record)
                while (changed := await self._advance(users, prefix, record)) is None:
                    failures = 0
            except CouchError as error:
                report(error)
                failures += 1
                if failures > _QUIET_FAILURES:
                    message = f"Users are waiting for their databases: {error.reason}"
                    self._problems.report(PROBLEM, WHOLE_CLUSTER, message)
                await asyncio.sleep(_RETRY_SECONDS)
                continue
            failures = 0
            self._problems.clear(PROBLEM, WHOLE_CLUSTER)
            progress = self._catalog.get(PROGRESS, record)
            await within(_RETRY_SECONDS if progress and progress.unconfirmed else None, changed)

    async def _stand_by(self, record: str) -> None:
        """Wait while another node is at work. One that is up may yet be older, or have this turned off."""
        while ahead := sum(node < self._peers.name for node in self._peers.up()):
            before = self._catalog.get(PROGRESS, record)
            await asyncio.sleep(ahead * _STANDBY_SECONDS)
            if self._catalog.get(PROGRESS, record) == before:
                return

    async def _advance(self, users: Database, prefix: str, record: str) -> asyncio.Event | None:
        """Deal with one batch of users. If there is none, return what is set when there may be."""
        stored = self._catalog.get(PROGRESS, record)
        before = stored if stored and stored.users_id == users.id else PerUserProgress(users.id)
        feed = self._feeds.open(users, parse_token(before.since), FeedOptions(), _USERS_PER_COMMIT)
        ids = [json.decode(b"{" + row)["id"] async for rows in feed.read(watch=True) for _, row in rows]
        names = [each.removeprefix(ID_PREFIX) for each in ids if each.startswith(ID_PREFIX)]
        exists, unconfirmed = await self._look_up(users, [*before.unconfirmed, *names], prefix)
        if not ids and unconfirmed == before.unconfirmed:
            return feed.changed
        changes = [self._changes_for(name, _database_of(name, prefix), exists[name]) for name in exists]
        *earlier, last = _commits(changes)
        for batch in earlier:
            if not await self._commit(batch, record, stored, stored):
                return None
        await self._commit(last, record, stored, PerUserProgress(users.id, feed.token, unconfirmed))
        return None

    async def _commit(
        self, changes: list[Entry], record: str, old: PerUserProgress | None, new: PerUserProgress | None
    ) -> bool:
        """Unless another node has gone on meanwhile, and so may have seen later states of these users."""
        catalog = self._catalog
        changes = [*changes, catalog.change(PROGRESS, record, new)]
        if catalog.get(PROGRESS, record) == old and await catalog.commit(changes):
            return True
        await self._stand_by(record)
        return False

    async def _look_up(
        self, users: Database, names: list[str], prefix: str
    ) -> tuple[dict[str, bool], tuple[str, ...]]:
        """Whether each user exists or is proven deleted, and those whose deletion cannot be proven yet.

        A document that is merely missing, as after a purge or the loss of a disk, proves nothing.
        """
        names = list(dict.fromkeys(names))
        wants = [Want(ID_PREFIX + name, bare=True) for name in names]
        docs = [doc async for doc in self._reader.read_many(users, wants)]
        exists: dict[str, bool] = {}
        unconfirmed: list[str] = []
        for name, want, doc in zip(names, wants, docs, strict=True):
            if len(_database_of(name, prefix)) > MAX_DATABASE_NAME:
                if doc is not None and doc.live:
                    log.warning("the user %.200r gets no database, since its name would be too long", name)
                continue
            if doc is not None and not doc.live:
                try:
                    doc = (await self._reader.read(users, want, _MAJORITY)).doc
                except Unavailable:
                    if len(unconfirmed) == _USERS_PER_COMMIT:
                        raise
                    unconfirmed.append(name)
                    continue
            if doc is not None and doc.tree.leaves:
                exists[name] = doc.live
        return exists, tuple(unconfirmed)

    def _changes_for(self, user: str, name: str, exists: bool) -> list[Entry]:
        catalog, config = self._catalog, self._config
        db = catalog.get(DATABASES, name)
        if db is None:
            if not exists:
                return []
            q, security = config[settings.PER_USER_Q], with_owner(admins_only(), user)
            made = self._databases.lay_out(name, q, config[N], security, False)
            return [catalog.change(DATABASES, name, made)]
        security = with_owner(db.security, user) if exists else without_user(db.security, user)
        if security == db.security:
            # So a deletion that is read a second time spares a database that is no longer that user's.
            return []
        if not exists and config[settings.PER_USER_DELETE]:
            return self._databases.deletion(db)
        return [catalog.change(DATABASES, name, replace(db, security=security))]


def _database_of(user: str, prefix: str) -> str:
    return prefix + user.encode().hex()


def _commits(changes: list[list[Entry]]) -> Iterator[list[Entry]]:
    """At least one. Users can make their own `_security` large, which must not block all who follow."""
    batch: list[Entry] = []
    size = 0
    for together in changes:
        if size > _BYTES_PER_COMMIT or len(batch) + len(together) >= MAX_OPERATIONS:
            yield batch
            batch, size = [], 0
        batch += together
        size += sum(len(change.value or b"") for change in together)
    yield batch
