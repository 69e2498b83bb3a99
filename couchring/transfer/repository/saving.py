"""Stores what has changed in one database."""

import time
from contextlib import aclosing

from msgspec import Raw
from msgspec.structs import replace

from couchring.replicator import feed
from couchring.replicator.bulk import RevisionHead, Wanted
from couchring.replicator.remote import Remote
from couchring.replicator.spec import as_parameter
from couchring.terminal import Advance
from couchring.transfer import batches, databases
from couchring.transfer.leaves import LeafReader, Leaves, Texts, leaves_now, until_all_read
from couchring.transfer.repository import blobs, packs
from couchring.transfer.repository.log import packs_so_far
from couchring.transfer.repository.model import SavedDatabase, SavedDocument, SavedRevision
from couchring.transfer.repository.objects import Repository
from couchring.transfer.scratch import IdTable
from couchring.transfer.server import Server


class DatabaseSaver:
    """For one stretch of work, which becomes one layer."""

    def __init__(
        self, repository: Repository, generation: int, server: Server, name: str, db: Remote
    ) -> None:
        self._repository, self._generation, self._server = repository, generation, server
        self._name, self._db, self._instance = name, db, ""
        self._packs = packs.PackWriter(repository, generation)
        self._reader = LeafReader(db)
        self.documents = 0
        """How many it has stored."""

    async def save(self, before: SavedDatabase | None, seconds: float, advance: Advance) -> SavedDatabase:
        """It stops after about that long, and the result then says that it is not complete."""
        db, name = self._db, self._name
        if (info := await databases.info_of(db)) is None:
            return SavedDatabase(name=name, fresh=True)
        self._instance = info.instance
        if before is None or before.instance != info.instance:
            before = SavedDatabase(name=name, instance=info.instance, purges=info.purges, fresh=True)
        description = await databases.describe(self._server, db, name, info)
        # First, so that no client's checkpoint in the backup is ahead of the documents in it.
        local = await packs.save_local(self._repository, self._generation, db, before.local)
        saved = replace(before, description=description, local=local)
        await self._read_changes(saved, time.monotonic() + seconds, advance)
        if info.purges < before.purges:
            # The count starts anew when shards are rebuilt, and then tells nothing.
            saved.purges = -1
        if saved.complete and saved.purges < info.purges:
            await self._find_purged(saved)
            saved.purges = info.purges
        after = await databases.existing(db)
        return replace(
            saved,
            # A feed may repeat a row, which must not come to stand for a later purge.
            purges=min(saved.purges, after.purges),
            documents=after.doc_count,
            packs=await self._packs.flush(),
            complete=saved.complete and after.instance == info.instance,
        )

    async def _read_changes(self, saved: SavedDatabase, until: float, advance: Advance) -> None:
        saved.complete = False
        changes = feed.pages(self._db, self._server.spec(self._name), saved.seq, purged=True)
        async with aclosing(changes):
            async for page in changes:
                leaves = page.leaves()
                await until_all_read(self._db, leaves, self._add)
                advance(len(leaves))
                saved.seq = as_parameter(page.last_seq)
                saved.purges += sum(not revs for revs in leaves.values())
                if page.pending and time.monotonic() > until:
                    return
        saved.complete = True

    async def _find_purged(self, saved: SavedDatabase) -> None:
        """The server counts purges that its feed has not shown, so every saved id is looked for.

        CouchDB's feed shows none, and couchring's none whose record has been erased.
        """
        known = [] if saved.fresh else await packs_so_far(self._repository, self._name)
        with IdTable() as unseen:
            async for pack in packs.current_documents(self._repository, known + await self._packs.flush()):
                unseen.put((each.id, b"") for each in pack)
            async for page in feed.pages(self._db, self._server.spec(self._name), 0):
                for row in page.results:
                    unseen.pop(row.id)
            for ids in unseen.pages(batches.BATCH_DOCUMENTS):
                await until_all_read(self._db, await leaves_now(self._db, ids), self._add)

    async def _add(self, leaves: Leaves) -> set[str]:
        """Returns the ids of those that could not be read."""
        missed: set[str] = set()
        small: Leaves = {}
        async for found in self._reader.read(leaves, missed):
            for doc_id in [each for each, texts in found.items() if any(h.attachments for h, _ in texts)]:
                texts = found.pop(doc_id)
                if all(head.fits_inline for head, _ in texts):
                    small[doc_id] = [head.rev for head, _ in texts]
                    continue
                saved = [await self._save_large(head, text) for head, text in texts]
                if None in saved:
                    missed.add(doc_id)
                else:
                    await self._store([SavedDocument(doc_id, [each for each in saved if each])])
            await self._store(_as_they_are(found))
        async for found in self._reader.read(small, missed, inline=True):
            await self._store(_as_they_are(found))
        return missed

    async def _save_large(self, head: RevisionHead, text: Raw) -> SavedRevision | None:
        if not self._server.garbles(head):
            return await blobs.save_blobs(self._repository, self._generation, self._db, self._instance, text)
        found = await self._reader.read_one(Wanted(head.id, head.rev), inline=True)
        return SavedRevision(found[0][1]) if found else None

    async def _store(self, documents: list[SavedDocument]) -> None:
        await self._packs.add(documents)
        self.documents += len(documents)


def _as_they_are(found: Texts) -> list[SavedDocument]:
    return [
        SavedDocument(doc_id, [SavedRevision(text) for _, text in texts]) for doc_id, texts in found.items()
    ]
