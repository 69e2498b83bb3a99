"""The jobs that replication documents ask for.

Every node follows every replicator database, so that it can take a job over the moment its runner is gone.
"""

import asyncio
import logging
from dataclasses import dataclass
from functools import partial
from typing import Any

from couchring.cluster.catalog import Catalog
from couchring.cluster.peers import Peers
from couchring.cluster.tables import DATABASES
from couchring.config.core import MAX_DOCUMENT_ID_LENGTH, PAGE_ROWS
from couchring.config.replicator import UPDATE_DOCS
from couchring.config.values import Config
from couchring.documents import json
from couchring.documents.drafts import parse_draft
from couchring.documents.render import render
from couchring.documents.user import SERVER
from couchring.errors import BadRequest, Conflict, CouchError, NoSuchDatabase, Unavailable
from couchring.feeds.consumers import Consumer, presumed
from couchring.partition.shardmap import Database
from couchring.query.listing import Lister, Listing
from couchring.quorum.notices import Notices
from couchring.quorum.reader import Reader, Want
from couchring.quorum.writer import Writer
from couchring.replicator.consumers import as_consumer, document_name
from couchring.replicator.placement import candidates, runner
from couchring.replicator.rules import FINAL_STATES, STATE, is_replication, is_replicator_database
from couchring.replicator.scheduler import Duplicate, ScheduledJob, Scheduler, timestamp
from couchring.replicator.spec import Spec, parse_spec, replication_id
from couchring.runtime.environment import Environment
from couchring.runtime.tasks import Tasks, report, within
from couchring.storage.store import Store

log = logging.getLogger(__name__)

_RETRY_SECONDS = 1.0
_CATCH_UP_SECONDS = 2.0
"""How long a question about jobs waits for this node to read the latest documents."""
_READS_AT_ONCE = 4
_DOCUMENTS_PER_TURN = 50
_STATE_FIELDS = (STATE, STATE + "_time", STATE + "_reason", "_replication_id", "_replication_stats")


@dataclass
class _Entry:
    """A document that is neither completed nor failed."""

    database: Database
    doc_id: str
    asked: dict[str, Any]
    """Its body, apart from what the replicator writes."""
    spec: Spec | BadRequest
    key: str
    """Places the job. It is the same for duplicates, so that they meet on one node and are found out."""
    job: ScheduledJob | None = None
    task: asyncio.Task[None] | None = None


class _Backlog:
    """What this node has yet to read of one database."""

    def __init__(self) -> None:
        self.everything = False
        self.ids: dict[str, None] = {}
        self.done = asyncio.Event()


class DocumentJobs:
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
        lister: Lister,
        scheduler: Scheduler,
    ) -> None:
        self._reader, self._writer, self._lister = reader, writer, lister
        self._config, self._env, self._store = config, env, store
        self._peers, self._catalog, self._scheduler = peers, catalog, scheduler
        self._entries: dict[str, dict[str, _Entry]] = {}
        """By database, then by document. Every replicator database is here."""
        self._backlogs: dict[str, _Backlog] = {}
        self._reads = asyncio.Semaphore(_READS_AT_ONCE)
        self._nodes: list[str] = []
        self._active = self._found_all = False
        self._tasks = Tasks()
        notices.watch(_replications_among, self._read_soon, self._on_view)
        catalog.on_change(DATABASES, self._on_database)

    def start(self) -> None:
        self._active = True
        self._nodes = candidates(self._peers)
        self._tasks.spawn(self._find_databases())

    async def stop(self) -> None:
        self._active = False
        await self._tasks.stop()

    async def jobs_in(self, database: str) -> list[ScheduledJob]:
        """Those that this node runs."""
        await self.catch_up()
        return [entry.job for entry in self._entries.get(database, {}).values() if entry.job is not None]

    async def consumers(self, database: str) -> list[Consumer]:
        """The documents that may read the database, whichever node is to run them."""
        if not (self._active and self._found_all and await self.catch_up()):
            raise Unavailable("The node has not read every replication document yet.")
        found = []
        for entries in self._entries.values():
            for entry in entries.values():
                name = document_name(entry.database.name, entry.doc_id)
                if entry.job is not None:
                    found.append(as_consumer(name, entry.job, database, self._catalog.identity.id))
                elif isinstance(entry.spec, Spec) and entry.spec.source.database == database:
                    found.append(presumed(name))
        return [consumer for consumer in found if consumer is not None]

    async def catch_up(self) -> bool:
        """Wait a little for the documents whose writes have been acknowledged. True if all were read."""
        deadline, backlogs = asyncio.get_running_loop().time() + _CATCH_UP_SECONDS, [*self._backlogs.values()]
        for backlog in backlogs:
            await within(deadline - asyncio.get_running_loop().time(), backlog.done)
        return all(backlog.done.is_set() for backlog in backlogs)

    # Following the databases

    async def _find_databases(self) -> None:
        await self._store.journal.durable()
        for count, name in enumerate(self._catalog.names(DATABASES), 1):
            if is_replicator_database(name):
                self._read_soon(name)
            if count % PAGE_ROWS == 0:
                await asyncio.sleep(0)
        self._found_all = True

    def _on_database(self, name: str, old: Database | None, new: Database | None) -> None:
        if is_replicator_database(name) and (old and old.id) != (new and new.id):
            for entry in self._entries.pop(name, {}).values():
                self._halt(entry)
            if new is not None:
                self._read_soon(name)

    def _on_view(self) -> None:
        if not self._active:
            return
        self._nodes = candidates(self._peers)
        for name, entries in self._entries.items():
            # A job that falls to this node starts only after the reading, as it may have ended meanwhile.
            for entry in entries.values():
                if entry.task is not None and not self._is_ours(entry):
                    self._halt(entry)
            self._read_soon(name)

    def _read_soon(self, name: str, ids: list[str] | None = None) -> None:
        if not self._active:
            return
        backlog = self._backlogs.get(name)
        if backlog is None:
            backlog = self._backlogs[name] = _Backlog()
            self._tasks.spawn(self._work_off(name, backlog))
        backlog.ids.update(dict.fromkeys(ids or ()))
        if ids is None or len(backlog.ids) > PAGE_ROWS:
            backlog.everything, backlog.ids = True, {}

    async def _work_off(self, name: str, backlog: _Backlog) -> None:
        while (backlog.everything or backlog.ids) and (db := self._catalog.get(DATABASES, name)):
            everything, ids = backlog.everything, list(backlog.ids)
            backlog.everything, backlog.ids = False, {}
            self._entries.setdefault(name, {})
            try:
                async with self._reads:
                    await (self._read_all(db) if everything else self._read(db, ids))
            except Exception as error:
                report(error)
                backlog.everything = True
                await asyncio.sleep(_RETRY_SECONDS)
        del self._backlogs[name]
        backlog.done.set()

    async def _read_all(self, db: Database) -> None:
        unseen = dict.fromkeys(self._entries.get(db.name, ()))
        async for page in self._lister.pages(db, Listing(docs=True)):
            for count, (key, row) in enumerate(page.rows, 1):
                unseen.pop(key.decode(), None)
                self._take(db, key.decode(), json.decode(row)["doc"])
                if count % _DOCUMENTS_PER_TURN == 0:
                    await asyncio.sleep(0)
        for doc_id in unseen:
            self._take(db, doc_id, None)

    async def _read(self, db: Database, ids: list[str]) -> None:
        for start in range(0, len(ids), _DOCUMENTS_PER_TURN):
            some = ids[start : start + _DOCUMENTS_PER_TURN]
            docs = [doc async for doc in self._reader.read_many(db, [Want(each) for each in some])]
            for doc_id, doc in zip(some, docs, strict=True):
                self._take(db, doc_id, json.decode(doc.winner.body) if doc and doc.live else None)

    def _take(self, db: Database, doc_id: str, fields: dict[str, Any] | None) -> None:
        self._catalog.current(db)
        entries = self._entries.setdefault(db.name, {})
        asked = _asked(fields) if fields is not None and is_replication(doc_id) else None
        if doc_id in entries and entries[doc_id].asked != asked:
            self._halt(entries.pop(doc_id))
        if asked is None:
            return
        entry = entries[doc_id] = entries.get(doc_id) or self._parse(db, doc_id, asked)
        if entry.task is None and self._is_ours(entry):
            if isinstance(entry.spec, Spec):
                owner = asked.get("owner")
                entry.job = ScheduledJob(
                    entry.spec, owner if isinstance(owner, str) else None, document=(db.name, doc_id)
                )
                entry.job.started_on = entry.job.updated_on = self._env.now()
            entry.task = self._tasks.spawn(self._run(entry, entry.job))

    def _parse(self, db: Database, doc_id: str, asked: dict[str, Any]) -> _Entry:
        try:
            spec = parse_spec(asked, self._config)
        except BadRequest as error:
            return _Entry(db, doc_id, asked, error, f"{db.name} {doc_id}")
        return _Entry(db, doc_id, asked, spec, replication_id(spec, self._catalog.identity.id, None))

    # Running the jobs

    def _is_ours(self, entry: _Entry) -> bool:
        return runner(entry.key, self._nodes) == self._peers.name

    def _halt(self, entry: _Entry) -> None:
        if entry.job is not None:
            self._scheduler.unlist(entry.job)
        if entry.task is not None:
            entry.task.cancel()
        entry.job = entry.task = None

    async def _run(self, entry: _Entry, job: ScheduledJob | None) -> None:
        if job is None:
            await self._write_state(entry, {STATE: "failed", STATE + "_reason": str(entry.spec)})
            return
        job.on_state = partial(self._write_passing_state, entry, job)
        try:
            try:
                await self._scheduler.run(job)
            except Duplicate:
                # The other document may be one whose deletion this node has yet to read.
                await self.catch_up()
                await self._scheduler.run(job)
        except Duplicate as error:
            await self._write_state(entry, {STATE: "failed", STATE + "_reason": error.reason})
            return
        assert job.replication is not None
        stats = job.replication.progress() | {"start_time": timestamp(job.started_on)}
        del stats["source_seq"], stats["through_seq"]
        await self._write_state(entry, {STATE: "completed", "_replication_stats": stats})

    async def _write_passing_state(self, entry: _Entry, job: ScheduledJob) -> None:
        """With `update_docs` off, this only clears what was written while it was on."""
        state: dict[str, Any] = {}
        if self._config[UPDATE_DOCS]:
            state = {STATE: "error", STATE + "_reason": job.error} if job.error else {STATE: "triggered"}
            state["_replication_id"] = job.id
        await self._write_state(entry, state)

    async def _write_state(self, entry: _Entry, state: dict[str, Any]) -> None:
        while True:
            try:
                await self._write_state_once(entry, state)
            except (Conflict, Unavailable):
                await asyncio.sleep(_RETRY_SECONDS * self._env.random.random())
                continue
            except NoSuchDatabase:
                pass
            except CouchError as error:
                where = entry.doc_id, entry.database.name
                log.warning("cannot write the state of replication %r in %s: %r", *where, error.reason)
            return

    async def _write_state_once(self, entry: _Entry, state: dict[str, Any]) -> None:
        db = self._catalog.current(entry.database)
        doc = (await self._reader.read(db, Want(entry.doc_id))).doc
        if doc is None or not doc.live:
            return
        draft = parse_draft(json.decode(render(doc)), self._config[MAX_DOCUMENT_ID_LENGTH])
        old = draft.fields
        new = {name: value for name, value in old.items() if name not in _STATE_FIELDS} | state
        if state:
            since = old.get(STATE + "_time") if old.get(STATE) == state[STATE] else None
            new[STATE + "_time"] = since or timestamp(self._env.now())
        # What a job did says nothing about a document that now asks for something else.
        if new != old and _asked(old) == entry.asked:
            draft.fields = new
            await self._writer.write_one(db, draft, SERVER)


def _replications_among(database: str, ids: list[str]) -> list[str]:
    return list(filter(is_replication, ids)) if is_replicator_database(database) else []


def _asked(fields: dict[str, Any]) -> dict[str, Any] | None:
    if fields.get(STATE) in FINAL_STATES:
        return None
    return {name: value for name, value in fields.items() if not name.startswith("_")}
