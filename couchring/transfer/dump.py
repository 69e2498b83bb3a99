"""Writes databases into a backup while they serve requests."""

import asyncio
from contextlib import aclosing
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import IO

import msgspec
from msgspec import Raw, Struct

from couchring import __version__
from couchring.config.replicator import BATCH_BYTES, INLINE_ATTACHMENT_BYTES
from couchring.documents import json
from couchring.documents.model import DESIGN
from couchring.replicator import feed
from couchring.replicator.remote import Oversized, Remote, document_path
from couchring.terminal import Failed, progress
from couchring.transfer import batches, databases
from couchring.transfer.archive import ArchiveWriter, AttachmentHeader, FrameKind, Header
from couchring.transfer.server import Server

_CHUNK_BYTES = 1 << 20
_LOOKS = 3
_LOOK_AGAIN_SECONDS = 0.5
"""A revision that the feed named but that cannot be read has been purged, or is on its way to a copy."""

_Leaf = tuple[str, str]


@dataclass
class Dumped:
    databases: int = 0
    revisions: int = 0
    local_documents: int = 0
    bytes: int = 0


class _Stub(Struct, gc=False):
    length: int = 0
    encoding: str = "identity"


class _Head(Struct, rename=lambda name: "_" + name, gc=False):
    id: str
    rev: str
    attachments: dict[str, _Stub] = {}


class _Found(Struct):
    ok: Raw = Raw()


class _Result(Struct):
    id: str
    docs: list[_Found]


class _Results(Struct):
    results: list[_Result]


_head_of = msgspec.json.Decoder(_Head).decode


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
                await _dump_documents(server, name, info, _Revisions(db, writer, counts))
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
    def __init__(self, db: Remote, writer: ArchiveWriter, counts: Dumped) -> None:
        self.db, self.writer, self.counts = db, writer, counts
        self._size = batches.BATCH_DOCUMENTS

    async def dump(self, leaves: dict[str, list[str]]) -> None:
        """These revisions, or those that have replaced them since."""
        for _ in range(_LOOKS):
            wanted = [(doc_id, rev) for doc_id, revs in leaves.items() for rev in revs]
            missed = await self._dump_some(wanted, inline=False)
            if not missed:
                return
            await asyncio.sleep(_LOOK_AGAIN_SECONDS)
            leaves = await self._leaves_now(missed)
        if leaves:
            raise Failed(f"{self.db.url} lists document {next(iter(leaves))!r}, but cannot read it")

    async def _dump_some(self, wanted: list[_Leaf], inline: bool) -> set[str]:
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
                missed |= await self._stream(batch[0])
            else:
                missed |= await self._write(texts, inline)
            wanted = wanted[len(batch) :]
        return missed

    async def _fetch(self, batch: list[_Leaf], inline: bool, missed: set[str]) -> list[Raw]:
        params = {"revs": "true", "latest": "true", "attachments" if inline else "att_encoding_info": "true"}
        body = json.encode({"docs": [{"id": doc_id, "rev": rev} for doc_id, rev in batch]})
        answer = await self.db.request("POST", "_bulk_get", params, body, limit=BATCH_BYTES)
        results = answer.read(_Results).results
        self._size = batches.next_size(len(batch), len(answer.body))
        failed = {each.id for each in results if not (each.docs and all(found.ok for found in each.docs))}
        missed |= failed | ({doc_id for doc_id, _ in batch} - {each.id for each in results})
        return [found.ok for each in results for found in each.docs if found.ok]

    async def _write(self, texts: list[Raw], inline: bool) -> set[str]:
        whole, small, missed = [], [], set()
        for text in texts:
            head = _head_of(text)
            stubs = head.attachments.values()
            if inline or not stubs:
                whole.append(text)
            # JSON carries an attachment decoded, and a restore would give it another digest.
            elif all(stub.encoding == "identity" for stub in stubs) and (
                sum(stub.length for stub in stubs) <= INLINE_ATTACHMENT_BYTES
            ):
                small.append((head.id, head.rev))
            else:
                missed |= await self._stream((head.id, head.rev))
        if whole:
            self.writer.write_json(FrameKind.REVISIONS, whole)
            self.counts.revisions += len(whole)
        return missed | await self._dump_some(small, inline=True)

    async def _stream(self, leaf: _Leaf) -> set[str]:
        path, params = document_path(leaf[0]), {"rev": leaf[1], "revs": "true", "attachments": "true"}
        accept = {"accept": "multipart/related, application/json"}
        async with batches.download(self.db, path, params, accept) as response:
            if response is None:
                return {leaf[0]}
            length = response.headers.get("content-length", "")
            stream = AttachmentHeader(
                leaf[0], response.headers["content-type"], int(length) if length else None
            )
            self.writer.write_json(FrameKind.STREAM, stream)
            async for chunk in response.aiter_raw(_CHUNK_BYTES):
                self.writer.write(FrameKind.CHUNK, chunk)
        self.writer.write(FrameKind.CHUNK)
        self.counts.revisions += 1
        return set()

    async def _leaves_now(self, ids: set[str]) -> dict[str, list[str]]:
        params, body = {"filter": "_doc_ids", "style": "all_docs"}, json.encode({"doc_ids": sorted(ids)})
        return (await self.db.request("POST", "_changes", params, body)).read(feed.ChangesPage).leaves()
