"""Makes a live database look as it does in a snapshot, by writing the differences as new revisions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from couchring.documents import json
from couchring.replicator import bulk, feed
from couchring.replicator.remote import Remote
from couchring.terminal import Failed, progress, warn
from couchring.transfer import batches, databases
from couchring.transfer.intake import refusals_in
from couchring.transfer.leaves import LeafReader, Leaves, until_all_read
from couchring.transfer.repository.blobs import put_with_blobs
from couchring.transfer.repository.model import SavedDatabase, SavedRevision
from couchring.transfer.repository.objects import Repository
from couchring.transfer.repository.packs import current_documents
from couchring.transfer.repository.reverting import Branch, Reversion, reversion
from couchring.transfer.scratch import IdTable
from couchring.transfer.server import Server, get


@dataclass
class RolledBack:
    snapshot: str
    dry_run: bool
    restored: int = 0
    """Documents that had been deleted or purged since."""
    reverted: int = 0
    deleted: int = 0
    """Documents that had been made since."""
    refused: int = 0


async def roll_back(
    repository: Repository,
    saved: SavedDatabase,
    server: Server,
    name: str,
    done: RolledBack,
    tell: Callable[[Reversion], None],
) -> None:
    """`tell` hears of each document that is changed, or would be."""
    async with server.open(name) as db:
        if (info := await databases.info_of(db)) is None:
            raise Failed(f"there is no database at {db.url}; 'couchring restore' makes it anew")
        if saved.description and info.partitioned != saved.description.partitioned:
            raise Failed(f"of {db.url} and the saved database, only one is partitioned")
        if saved.description:
            databases.check_access(db, info, saved.description)
            if await get(db, "_security", dict[str, Any]) != saved.description.actual_security:
                warn(f"The _security of {db.url} has changed since, and is left as it is.")
        rollback = _Rollback(repository, db, done, tell)
        with IdTable() as present, progress(name, info.documents) as advance:
            # Listed before anything is written, so that a document that is made from here on is let be.
            async for page in feed.pages(db, server.spec(name), 0):
                present.put((doc_id, json.encode(revs)) for doc_id, revs in page.leaves().items())
            async for documents in current_documents(repository, saved.packs):
                leaves: Leaves = {}
                for each in documents:
                    revs = json.decode(present.pop(each.id) or b"[]")
                    if set(revs) != {bulk.head_of(leaf.text).rev for leaf in each.leaves}:
                        leaves[each.id] = revs
                await rollback.revert(leaves, {each.id: each.leaves for each in documents})
                advance(len(documents))
            for later in present.pages(batches.BATCH_DOCUMENTS):
                await rollback.revert({doc_id: json.decode(revs) for doc_id, revs in later.items()}, {})
                advance(len(later))


class _Rollback:
    def __init__(
        self, repository: Repository, db: Remote, done: RolledBack, tell: Callable[[Reversion], None]
    ) -> None:
        self._repository, self._db, self._done, self._tell = repository, db, done, tell
        self._reader = LeafReader(db)

    async def revert(self, present: Leaves, saved: dict[str, list[SavedRevision]]) -> None:
        async def attempt(leaves: Leaves) -> set[str]:
            missed: set[str] = set()
            async for found in self._reader.read(leaves, missed):
                planned = (
                    reversion(
                        doc_id,
                        [Branch(leaf) for leaf in saved.get(doc_id, ())],
                        [Branch(SavedRevision(text)) for _, text in texts],
                    )
                    for doc_id, texts in found.items()
                )
                await self._apply([each for each in planned if each])
            return missed

        await until_all_read(self._db, present, attempt)

    async def _apply(self, reversions: list[Reversion]) -> None:
        done, refusals = self._done, []
        if not done.dry_run:
            for each in reversions:
                for revision in (revision for revision in each.revisions if revision.blobs):
                    refusals += refusals_in(
                        each.id, await put_with_blobs(self._repository, self._db, revision)
                    )
            texts = [
                revision.text for each in reversions for revision in each.revisions if not revision.blobs
            ]
            refusals += await batches.store(self._db, texts, new_edits=False)
        reasons = {refusal.id: refusal.reason for refusal in refusals}
        for each in reversions:
            if each.id in reasons:
                warn(f"{self._db.url} refused {each.id!r}: {reasons[each.id]}")
                done.refused += 1
                continue
            done.restored += each.action == "restore"
            done.reverted += each.action == "revert"
            done.deleted += each.action == "delete"
            self._tell(each)
