"""Writes databases into a backup while they serve requests."""

from contextlib import aclosing
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import IO

from msgspec import Raw

from couchring import __version__
from couchring.documents.model import DESIGN
from couchring.replicator import bulk, feed
from couchring.replicator.bulk import Wanted
from couchring.replicator.remote import Oversized, Remote, document_path
from couchring.terminal import progress
from couchring.transfer import batches, databases
from couchring.transfer.archive import ArchiveWriter, AttachmentHeader, FrameKind, Header
from couchring.transfer.leaves import LeafReader, Leaves, until_all_read
from couchring.transfer.server import Server

_CHUNK_BYTES = 1 << 20


@dataclass
class Dumped:
    databases: int = 0
    revisions: int = 0
    local_documents: int = 0
    bytes: int = 0


async def dump(server: Server, only: str | None, file: IO[bytes]) -> Dumped:
    """One database, or all that the server has."""
    names = [only] if only else [name async for name in server.databases() if name not in databases.DERIVED]
    writer, counts = ArchiveWriter(file), Dumped()
    made = datetime.now(UTC).isoformat(timespec="seconds")
    writer.write_json(FrameKind.HEADER, Header(only is None, made, f"couchring {__version__}"))
    for name in names:
        async with server.open(name) as db:
            if info := await (databases.existing(db) if only else databases.info_of(db)):
                writer.write_json(FrameKind.DATABASE, await databases.describe(server, db, name, info))
                await _dump_documents(server, name, info, _Revisions(server, db, writer, counts))
                counts.databases += 1
    writer.write(FrameKind.END)
    counts.bytes = writer.size
    return counts


async def _dump_documents(
    server: Server, name: str, info: databases.RemoteInfo, revisions: "_Revisions"
) -> None:
    db = revisions.db
    # First, so that no client's checkpoint in the backup is ahead of the documents in it.
    async for page in batches.local_rows(db):
        revisions.writer.write_json(FrameKind.LOCAL, [row.doc for row in page])
        revisions.counts.local_documents += len(page)
    designs: dict[str, list[str]] = {}
    with progress(name, info.documents) as advance:
        async with aclosing(feed.pages(db, server.spec(name), 0)) as pages:
            async for changes in pages:
                leaves = changes.leaves()
                designs |= {each: leaves.pop(each) for each in list(leaves) if each.startswith(DESIGN)}
                await revisions.dump(leaves)
                advance(len(changes.results))
    # Last, so that any server takes the documents before it has a validation function or an index to feed.
    await revisions.dump(designs)


class _Revisions:
    def __init__(self, server: Server, db: Remote, writer: ArchiveWriter, counts: Dumped) -> None:
        self.db, self.writer, self.counts = db, writer, counts
        self._server, self._reader = server, LeafReader(db)
        self._size = batches.BATCH_DOCUMENTS

    async def dump(self, leaves: Leaves) -> None:
        """These revisions, or those that have replaced them since."""
        await until_all_read(self.db, leaves, self._dump_leaves)

    async def _dump_leaves(self, leaves: Leaves) -> set[str]:
        wanted = [Wanted(doc_id, rev) for doc_id, revs in leaves.items() for rev in revs]
        return await self._dump_some(wanted, inline=False)

    async def _dump_some(self, wanted: list[Wanted], inline: bool) -> set[str]:
        """Returns the ids of those that could not be read."""
        missed: set[str] = set()
        while wanted:
            batch = wanted[: self._size]
            try:
                texts = await self._fetch(batch, inline, missed)
            except Oversized:
                if len(batch) > 1:
                    self._size = max(1, len(batch) // 4)
                    continue
                found = await self._reader.read_one(batch[0], inline=False)
                for head, _ in found:
                    missed |= await self._dump_large(head)
                if not found:
                    missed.add(batch[0].id)
            else:
                missed |= await self._write(texts, inline)
            wanted = wanted[len(batch) :]
        return missed

    async def _fetch(self, batch: list[Wanted], inline: bool, missed: set[str]) -> list[Raw]:
        answer = await bulk.bulk_get(self.db, batch, bulk.read_options(inline))
        texts, unsettled = bulk.found_in(answer, batch)
        self._size = bulk.next_size(len(batch), len(answer.body), batches.BATCH_DOCUMENTS)
        missed.update(each.id for each in unsettled)
        return texts

    async def _write(self, texts: list[Raw], inline: bool) -> set[str]:
        whole, small, missed = [], [], set()
        for text in texts:
            head = bulk.head_of(text)
            if inline or not head.attachments:
                whole.append(text)
            elif head.fits_inline:
                small.append(Wanted(head.id, head.rev))
            else:
                missed |= await self._dump_large(head)
        if whole:
            self.writer.write_json(FrameKind.REVISIONS, whole)
            self.counts.revisions += len(whole)
        return missed | await self._dump_some(small, inline=True)

    async def _dump_large(self, head: bulk.RevisionHead) -> set[str]:
        leaf = Wanted(head.id, head.rev)
        if not self._server.garbles(head):
            return await self._stream(leaf)
        found = await self._reader.read_one(leaf, inline=True)
        return await self._write([text for _, text in found], inline=True) if found else {leaf.id}

    async def _stream(self, leaf: Wanted) -> set[str]:
        path, params = document_path(leaf.id), {"rev": leaf.rev, "revs": "true", "attachments": "true"}
        accept = {"accept": "multipart/related, application/json"}
        async with batches.download(self.db, path, params, accept) as response:
            if response is None:
                return {leaf.id}
            length = response.headers.get("content-length", "")
            stream = AttachmentHeader(
                leaf.id, response.headers["content-type"], int(length) if length else None
            )
            self.writer.write_json(FrameKind.STREAM, stream)
            async for chunk in response.aiter_raw(_CHUNK_BYTES):
                self.writer.write(FrameKind.CHUNK, chunk)
        self.writer.write(FrameKind.CHUNK)
        self.counts.revisions += 1
        return set()
