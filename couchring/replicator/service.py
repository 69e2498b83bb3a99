"""The replicator on one node, put together."""

import asyncio
from collections.abc import AsyncIterator, Iterator

from couchring.cluster.catalog import Catalog
from couchring.cluster.messages import Call
from couchring.cluster.peers import Peers
from couchring.config.replicator import INTERVAL
from couchring.config.values import Config
from couchring.documents import json
from couchring.documents.model import DESIGN
from couchring.documents.render import render
from couchring.errors import NotFound
from couchring.feeds.consumers import Consumer
from couchring.partition.shardmap import Database
from couchring.query.listing import Lister, Listing
from couchring.quorum.notices import Notices
from couchring.quorum.reader import Reader, Want
from couchring.quorum.writer import Writer
from couchring.replicator.documents import DocumentJobs
from couchring.replicator.requests import RequestJobs
from couchring.replicator.rules import FINAL_STATES, is_replication
from couchring.replicator.scheduler import Scheduler
from couchring.replicator.status import Row, document_row, job_row, stored_row, task_row
from couchring.runtime.environment import Environment
from couchring.runtime.tasks import Tasks
from couchring.storage.store import Store


class ListJobs(Call[list[Row]]):
    wire_name = "ListJobs"
    id: str | None


class ListDocumentJobs(Call[list[Row]]):
    wire_name = "ListDocumentJobs"
    database: str
    doc_id: str | None


class Replicator:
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
    ) -> None:
        self._config, self._env, self._peers = config, env, peers
        self._reader, self._lister = reader, lister
        self._scheduler = Scheduler(config, env, lambda: catalog.identity.id)
        self._documents = DocumentJobs(
            config, env, store, peers, catalog, notices, reader, writer, lister, self._scheduler
        )
        self.requests = RequestJobs(config, env, peers, catalog, self._scheduler)
        self.count_by_state = self._scheduler.count_by_state
        self._tasks = Tasks()
        peers.serve(ListJobs, self._on_list_jobs)
        peers.serve(ListDocumentJobs, self._on_list_document_jobs)

    def start(self) -> None:
        self._documents.start()
        self.requests.start()
        self._tasks.spawn(self._rotate())

    async def stop(self) -> None:
        await asyncio.gather(self._tasks.stop(), self._documents.stop(), self.requests.stop())

    async def consumers(self, database: str) -> list[Consumer]:
        """This node's part of the register of the database's consumers."""
        return await self._documents.consumers(database) + self.requests.consumers(database)

    async def jobs(self, job_id: str | None = None) -> list[Row]:
        """Of the whole cluster, in order of id."""
        answers = await self._peers.broadcast(ListJobs(job_id))
        return sorted((row for rows in answers.values() for row in rows), key=lambda row: row["id"])

    async def document(self, db: Database, doc_id: str) -> Row:
        live = await self._document_jobs(db, doc_id)
        doc = (await self._reader.read(db, Want(doc_id))).doc if is_replication(doc_id) else None
        if doc is None or not doc.live:
            raise NotFound("missing")
        return _current(stored_row(db.name, json.decode(render(doc))), live)

    async def documents(self, db: Database, start: bytes, stop: bytes, reverse: bool) -> AsyncIterator[Row]:
        live = await self._document_jobs(db, None)
        async for page in self._lister.pages(db, Listing(start, stop, docs=True), reverse):
            for key, row in page.rows:
                if is_replication(key.decode()):
                    yield _current(stored_row(db.name, json.decode(row)["doc"]), live)

    async def count_documents(self, db: Database) -> int:
        return await self._count(db, "") - await self._count(db, DESIGN)

    async def _count(self, db: Database, prefix: str) -> int:
        pages = self._lister.pages(db, Listing(within=prefix), limit=0)
        return sum([page.total async for page in pages])

    async def _document_jobs(self, db: Database, doc_id: str | None) -> dict[str, Row]:
        answers = await self._peers.broadcast(ListDocumentJobs(db.name, doc_id))
        return {row["doc_id"]: row for rows in answers.values() for row in rows}

    async def _on_list_jobs(self, call: ListJobs, _sender: str) -> list[Row]:
        await self._documents.catch_up()
        return [
            job_row(job, self._peers.node)
            for job in self._scheduler.jobs.values()
            if call.id in (None, job.id)
        ]

    async def _on_list_document_jobs(self, call: ListDocumentJobs, _sender: str) -> list[Row]:
        jobs = await self._documents.jobs_in(call.database)
        return [document_row(job, self._peers.node) for job in jobs if call.doc_id in (None, job.doc_id)]

    def active_tasks(self) -> Iterator[Row]:
        now = self._env.now()
        return (task_row(job, now) for job in self._scheduler.jobs.values() if job.state == "running")

    async def _rotate(self) -> None:
        while True:
            await asyncio.sleep(self._config[INTERVAL] / 1000)
            self._scheduler.rotate()


def _current(stored: Row, live: dict[str, Row]) -> Row:
    return stored if stored["state"] in FINAL_STATES else live.get(stored["doc_id"], stored)
