"""Applies the rules in `users` to the reads and writes of a users database, and finds users in it."""

import asyncio
from collections.abc import Callable
from functools import partial
from typing import Any

from msgspec.structs import replace

from couchring.auth import users
from couchring.auth.passwords import PasswordHash, Passwords
from couchring.auth.security import is_database_admin
from couchring.cluster.catalog import Catalog
from couchring.config import auth as settings
from couchring.config.values import Config
from couchring.documents import json
from couchring.documents.drafts import Draft
from couchring.documents.model import DESIGN, Document
from couchring.documents.render import Extras, render
from couchring.documents.user import SERVER, User
from couchring.errors import BadRequest, Conflict, Forbidden, NoSuchDatabase, NotFound
from couchring.partition.shardmap import Database
from couchring.quorum.reader import Reader, Want
from couchring.quorum.writer import Write, Writer
from couchring.runtime.tasks import Tasks

_UPGRADE_PAUSE_SECONDS = 5.0
"""Between upgrades for one user: a refused one, or nodes that differ, must not cost a hash a request."""
_UPGRADES_AT_ONCE = 1000


class UsersDatabase:
    def __init__(
        self, config: Config, catalog: Catalog, reader: Reader, writer: Writer, passwords: Passwords
    ) -> None:
        self._catalog, self._reader, self._writer, self._config = catalog, reader, writer, config
        self._passwords = passwords
        self._upgrading: dict[str, None] = {}
        self._tasks = Tasks()

    async def stop(self) -> None:
        await self._tasks.stop()

    async def check_write(self, write: Write) -> None:
        if not users.is_users_database(write.db.name, self._config):
            return
        places = [at for at in write.standing() if not write.drafts[at].id.startswith(DESIGN)]
        docs = write.reader.read_many(write.db, [Want(write.drafts[at].id) for at in places])
        for at, doc in zip(places, [doc async for doc in docs], strict=True):
            try:
                await self._check_draft(write, write.drafts[at], doc)
            except (BadRequest, Forbidden, NotFound, Conflict) as error:
                write.refused[at] = error
            await asyncio.sleep(0)

    async def _check_draft(self, write: Write, draft: Draft, doc: Document | None) -> None:
        users.check_writer(draft.id, write.user, write.db.security)
        if draft.path and not write.replicated and (doc is None or draft.path[0] not in doc.tree.parents):
            raise Conflict
        # The winner, not the parent: a replicated write picks its parent, or has none, and could so take
        # over an account or get back a role. A first revision of a live document is a conflict at the lead.
        old = json.decode(doc.winner.body) if doc and doc.live and draft.path else None
        draft.fields = dict(await users.hash_password(draft.fields, self._passwords, self._config))
        # As in CouchDB, an admin may keep documents of any shape in a database of another name.
        if write.user.is_admin and write.db.name != "_users":
            return
        new = draft.fields | {"_id": draft.id, "_deleted": draft.deleted}
        users.validate_user(new, old, write.user, write.db.security)

    def guard(self, db: Database, user: User) -> Callable[[Document], Document | None] | None:
        if not users.is_users_database(db.name, self._config) or is_database_admin(user, db.security):
            return None
        return partial(self._visible, db, user)

    def _visible(self, db: Database, user: User, doc: Document) -> Document | None:
        try:
            fields = None if doc.is_local else users.readable_fields(doc.id, user, db.security, self._config)
        except NotFound:
            return None
        if fields is None:
            return doc
        bodies = [
            {key: value for key, value in json.decode(each.body or b"{}").items() if key in fields}
            for each in doc.revisions
        ]
        if not any(bodies):
            return None
        revisions = [
            replace(each, body=each.body and json.encode(body), attachments=())
            for each, body in zip(doc.revisions, bodies, strict=True)
        ]
        return replace(doc, revisions=revisions)

    async def find(self, name: str) -> dict[str, Any] | None:
        found = await self._open(name)
        return None if found is None else json.decode(render(found[1], extras=Extras(conflicts=True)))

    def upgrade_hash(self, name: str, stored: PasswordHash, password: bytes) -> None:
        """In the background. The salt stays, so that sessions go on and racing nodes make one revision."""
        if name not in self._upgrading and len(self._upgrading) < _UPGRADES_AT_ONCE:
            self._upgrading[name] = None
            asyncio.get_running_loop().call_later(_UPGRADE_PAUSE_SECONDS, self._upgrading.pop, name)
            self._tasks.spawn(self._upgrade(name, stored, password))

    async def _upgrade(self, name: str, stored: PasswordHash, password: bytes) -> None:
        hashed = await self._passwords.hash(password, stored.salt)
        if (found := await self._open(name)) is None:
            return
        db, doc = found
        fields = json.decode(doc.winner.body)
        if PasswordHash.from_user(fields) == stored:
            draft = Draft(doc.id, dict(users.with_hash(fields, hashed)), [doc.winner.rev])
            draft.attachments = [replace(each, blob=b"") for each in doc.winner.attachments]
            await self._writer.write_one(db, draft, SERVER)

    async def _open(self, name: str) -> tuple[Database, Document] | None:
        try:
            db = self._catalog.database(self._config[settings.AUTHENTICATION_DB])
            doc = (await self._reader.read(db, Want(users.ID_PREFIX + name))).doc
        except NoSuchDatabase:
            return None
        return (db, doc) if doc is not None and doc.live else None
