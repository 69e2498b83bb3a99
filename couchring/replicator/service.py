"""The replicator on one node, put together."""

import asyncio
from collections.abc import AsyncIterator, Iterator

from couchring.cluster.messages import Call
from couchring.cluster.site import Site
from couchring.config.replicator import INTERVAL
from couchring.documents import json
from couchring.documents.model import DESIGN
from couchring.documents.render import render
from couchring.errors import NotFound
from couchring.partition.shardmap import Database
from couchring.quorum.consumers import Consumer
from couchring.quorum.coordinator import Coordinator
from couchring.quorum.listing import Listing
from couchring.quorum.reader import Want
from couchring.replicator.documents import DocumentJobs
from couchring.replicator.requests import RequestJobs
from couchring.replicator.rules import FINAL_STATES, is_replication
from couchring.replicator.scheduler import Scheduler
from couchring.replicator.status import Row, document_row, job_row, stored_row, task_row
from couchring.tasks import Tasks


class ListJobs(Call[list[Row]]):
    id: str | None


class ListDocumentJobs(Call[list[Row]]):
    database: str
    doc_id: str | None


class Replicator:
    def __init__(self, site: Site, coordinator: Coordinator) -> None:
        self._site, self._coordinator = site, coordinator
        self._scheduler = Scheduler(site.config, site.env, lambda: site.catalog.identity.id)
        self._documents = DocumentJobs(site, coordinator, self._scheduler)
        self.requests = RequestJobs(site, self._scheduler)
        self._tasks = Tasks()
        site.peers.serve(ListJobs, self._on_list_jobs)
        site.peers.serve(ListDocumentJobs, self._on_list_document_jobs)
        coordinator.status.task_sources.append(self._active_tasks)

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
        answers = await self._site.peers.broadcast(ListJobs(job_id))
        return sorted((row for rows in answers.values() for row in rows), key=lambda row: row["id"])

    async def document(self, db: Database, doc_id: str) -> Row:
        live = await self._document_jobs(db, doc_id)
        doc = (await self._coordinator.reader.read(db, Want(doc_id))).doc if is_replication(doc_id) else None
        if doc is None or not doc.live:
            raise NotFound("missing")
        return _current(stored_row(db.name, json.decode(render(doc))), live)

    async def documents(self, db: Database, start: bytes, stop: bytes, reverse: bool) -> AsyncIterator[Row]:
        live = await self._document_jobs(db, None)
        async for page in self._coordinator.lister.pages(db, Listing(start, stop, docs=True), reverse):
            for key, row in page.rows:
                if is_replication(key.decode()):
                    yield _current(stored_row(db.name, json.decode(row)["doc"]), live)

    async def count_documents(self, db: Database) -> int:
        return await self._count(db, "") - await self._count(db, DESIGN)

    async def _count(self, db: Database, prefix: str) -> int:
        pages = self._coordinator.lister.pages(db, Listing(within=prefix), limit=0)
        return sum([page.total async for page in pages])

    async def _document_jobs(self, db: Database, doc_id: str | None) -> dict[str, Row]:
        answers = await self._site.peers.broadcast(ListDocumentJobs(db.name, doc_id))
        return {row["doc_id"]: row for rows in answers.values() for row in rows}

    async def _on_list_jobs(self, call: ListJobs, _sender: str) -> list[Row]:
        await self._documents.catch_up()
        return [
            job_row(job, self._site.name)
            for job in self._scheduler.jobs.values()
            if call.id in (None, job.id)
        ]

    async def _on_list_document_jobs(self, call: ListDocumentJobs, _sender: str) -> list[Row]:
        jobs = await self._documents.jobs_in(call.database)
        return [document_row(job, self._site.name) for job in jobs if call.doc_id in (None, job.doc_id)]

    def _active_tasks(self) -> Iterator[Row]:
        now = self._site.env.now()
        return (task_row(job, now) for job in self._scheduler.jobs.values() if job.state == "running")

    async def _rotate(self) -> None:
        while True:
            await asyncio.sleep(self._site.config[INTERVAL] / 1000)
            self._scheduler.rotate()


def _current(stored: Row, live: dict[str, Row]) -> Row:
    return stored if stored["state"] in FINAL_STATES else live.get(stored["doc_id"], stored)
