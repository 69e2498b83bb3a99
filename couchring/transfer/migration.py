"""Copies one database from a live server with the replicator's job, and compares the two sides."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import aclosing
from dataclasses import dataclass, field
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from couchring.documents import json
from couchring.documents.model import LOCAL
from couchring.javascript.engine import JavaScript
from couchring.replicator import feed
from couchring.replicator.checkpoints import Counts
from couchring.replicator.job import Replication
from couchring.replicator.remote import Remote
from couchring.replicator.spec import Spec, replication_id
from couchring.replicator.transfer import RevisionCopier
from couchring.runtime.environment import Environment
from couchring.terminal import Advance, warn
from couchring.transfer import batches, databases
from couchring.transfer.databases import Description
from couchring.transfer.designs import DesignReview, Unrunnable
from couchring.transfer.server import CONFIG, Server, get, send

MAX_EXAMPLES = 10
_PROGRESS_SECONDS = 0.2
_RETRY_SECONDS = 1.0

Leaves = dict[str, list[str]]


@dataclass
class DocumentTotals:
    count: int = 0
    examples: list[str] = field(default_factory=list)

    def add(self, ids: list[str]) -> None:
        self.count += len(ids)
        self.examples += ids[: MAX_EXAMPLES - len(self.examples)]


@dataclass
class Compared:
    source: str
    target: str
    documents: int = 0
    """On the source, deleted ones too."""
    local_documents: int = 0
    missing: DocumentTotals = field(default_factory=DocumentTotals)
    """Documents of which the target lacks a revision, and local documents that are not the same there."""
    extra: DocumentTotals = field(default_factory=DocumentTotals)
    """Documents of which the source lacks a revision."""
    same_security: bool = True
    access: str | None = None
    """How it is not what it was on Cloudant."""
    cannot_run: list[Unrunnable] = field(default_factory=list)

    @property
    def copied(self) -> bool:
        return self.same_security and not (self.missing.count or self.extra.count)

    @property
    def equal(self) -> bool:
        """Clients will find it as it was."""
        return self.copied and not (self.access or self.cannot_run)

    @property
    def takes_writes(self) -> bool:
        return not any(each.blocks_writes for each in self.cannot_run)


class _Diff(Struct):
    missing: list[str]


class Migration:
    def __init__(
        self, source: Server, target: Server, name: str, start_replications: bool, js: JavaScript
    ) -> None:
        self._source, self._target, self._name = source, target, name
        self._start_replications = start_replications
        self._description: Description | None = None
        self._copied_through: Any = None
        self._access: str | None = None
        self._designs = DesignReview(js)

    async def copy(self, advance: Advance, *, only_documents: bool = False) -> bool:
        """Goes on from the last checkpoint, whichever run made it. False if the source has been deleted."""
        async with self._source.open(self._name) as source:
            if (info := await databases.info_of(source)) is None:
                return False
            if self._description is None or not only_documents:
                described, access = databases.guarded(
                    await databases.describe(self._source, source, self._name, info)
                )
                if access and access != self._access:
                    warn(access)
                self._access = access
                self._description = described if self._start_replications else databases.held(described)
                await databases.create(self._target, described)
                if self._description is not described:
                    await databases.create(self._target, self._description)
                async with self._target.open(self._description.name) as target:
                    # First, so that no client's checkpoint on the target is ahead of the documents there.
                    await self._copy_local(source, target)
            if info.update_seq != self._copied_through or not only_documents:
                await self._review(source, info)
                await self._replicate(advance)
                self._copied_through = info.update_seq
        return True

    async def finish(self, advance: Advance) -> Compared:
        """Compares every leaf revision, both ways, whatever the checkpoints say."""
        assert self._description is not None
        description, spec = self._description, self._spec()
        result = Compared(self._name, description.name, access=self._access)
        async with self._source.open(self._name) as source, self._target.open(description.name) as target:
            async for leaves in _leaves(source, spec):
                if lacking := await _lacking(target, leaves):
                    # Written a moment ago, or refused in a run whose checkpoint has passed it.
                    await RevisionCopier(source, target, spec, Counts(), _RETRY_SECONDS).copy(lacking)
                    result.missing.add(list(await _lacking(target, lacking)))
                advance(len(leaves))
            if not databases.is_system(description.name):
                async for leaves in _leaves(target, spec):
                    result.extra.add(list(await _lacking(source, leaves)))
            async for page in self._local_pages(source):
                result.local_documents += len(page)
                result.missing.add([row.id for row in await _unlike(target, page)])
            result.same_security = (
                await get(target, "_security", dict[str, Any]) == description.actual_security
            )
            info = await databases.existing(source)
            await self._review(source, info)
            result.documents, result.cannot_run = info.documents, self._designs.found
            await databases.apply_rules(target, description)
            if description.name != self._name and not (await databases.existing(target)).documents:
                # There were no jobs to hold.
                await send(target, "DELETE", "")
        return result

    async def _review(self, source: Remote, info: databases.RemoteInfo) -> None:
        """As soon as they are seen, so that there is time to mend them before the cut-over."""
        for each in await self._designs.update(source, info.partitioned):
            warn(f"{self._name}/{each}")

    def _spec(self) -> Spec:
        assert self._description is not None
        return replace(self._source.spec(self._name), target=self._target.endpoint(self._description.name))

    def _job_id(self) -> str:
        # A checkpoint holds whether or not the run that made it was strict.
        source = self._source.with_strict(False).endpoint(self._name)
        return replication_id(replace(self._spec(), source=source), "couchring migrate", None)

    async def _replicate(self, advance: Advance) -> None:
        job = Replication(self._spec(), self._job_id(), CONFIG, Environment())

        async def show() -> None:
            shown = 0
            while True:
                await asyncio.sleep(_PROGRESS_SECONDS)
                advance(job.counts.missing_checked - shown)
                shown = job.counts.missing_checked

        showing = asyncio.create_task(show())
        try:
            await job.run()
        finally:
            showing.cancel()

    async def _local_pages(self, source: Remote) -> AsyncIterator[list[batches.DocumentRow]]:
        checkpoint = LOCAL + self._job_id()
        async for page in batches.local_rows(source):
            yield [row for row in page if row.id != checkpoint]

    async def _copy_local(self, source: Remote, target: Remote) -> None:
        async for page in self._local_pages(source):
            for refusal in await batches.store_local(
                target, [row.doc for row in await _unlike(target, page)]
            ):
                warn(f"{target.url} refused document {refusal.id!r}: {refusal.reason}")


async def _leaves(db: Remote, spec: Spec) -> AsyncIterator[Leaves]:
    async with aclosing(feed.pages(db, spec, 0)) as pages:
        async for page in pages:
            yield page.leaves()


async def _lacking(db: Remote, leaves: Leaves) -> Leaves:
    answer = await db.request("POST", "_revs_diff", body=json.encode(leaves))
    return {doc_id: diff.missing for doc_id, diff in answer.read(dict[str, _Diff]).items()}


class _KeyedRow(Struct):
    key: str
    doc: dict[str, Any] | None = None


class _KeyedRows(Struct):
    rows: list[_KeyedRow]


async def _unlike(target: Remote, page: list[batches.DocumentRow]) -> list[batches.DocumentRow]:
    """The local documents whose bodies the target does not have."""
    if not page:
        return []
    keys = json.encode({"keys": [row.id for row in page]})
    answer = await target.request("POST", "_local_docs", {"include_docs": "true"}, keys)
    theirs = {row.key: row.doc | {"_rev": None} for row in answer.read(_KeyedRows).rows if row.doc}
    return [row for row in page if theirs.get(row.id) != json.decode(row.doc) | {"_rev": None}]
