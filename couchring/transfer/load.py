"""Puts the databases of a backup on a server."""

from collections.abc import AsyncIterator, Iterator
from dataclasses import dataclass, field

from msgspec import Raw
from msgspec.structs import replace

from couchring.replicator.remote import Remote, document_path
from couchring.terminal import Failed, warn
from couchring.transfer import batches, databases
from couchring.transfer.archive import ArchiveReader, AttachmentHeader, FrameKind
from couchring.transfer.batches import Refusal
from couchring.transfer.databases import Description
from couchring.transfer.server import Server

_BETWEEN = (FrameKind.DATABASE, FrameKind.END)
_WITHIN = (FrameKind.REVISIONS, FrameKind.STREAM, FrameKind.LOCAL, *_BETWEEN)


@dataclass(frozen=True)
class Destination:
    server: Server
    db: str | None
    """None restores each database under its own name."""
    only: str | None
    q: int | None
    n: int | None
    merge: bool
    start_replications: bool

    def place(self, description: Description) -> Description | None:
        """What that database of the backup becomes, if anything."""
        if self.only not in (None, description.name):
            return None
        if self.db is not None:
            return replace(description, name=self.db)
        return description if self.start_replications else databases.held(description)


@dataclass
class Loaded:
    databases: int = 0
    revisions: int = 0
    local_documents: int = 0
    refused: int = 0
    held: list[str] = field(default_factory=list)
    """The databases in which replication jobs wait."""
    warnings: list[str] = field(default_factory=list)
    """Where access is not as it was on Cloudant."""


def _contents(reader: ArchiveReader) -> Iterator[Description]:
    """Reads the whole file, and so checks it."""
    reader.next(*_BETWEEN)
    while reader.kind is not FrameKind.END:
        yield reader.json(Description)
        _pass_over(reader)


async def check(reader: ArchiveReader, destination: Destination) -> None:
    """Raise now what would otherwise stop a restore half way."""
    _check_scope(reader, destination)
    placed = [each for each in map(destination.place, _contents(reader)) if each]
    _check_found(len(placed), destination)
    for description in placed:
        await _check_vacant(description, destination)


async def load(reader: ArchiveReader, destination: Destination) -> Loaded:
    _check_scope(reader, destination)
    server, counts = destination.server, Loaded()
    begun: set[str] = set()
    reader.next(*_BETWEEN)
    while reader.kind is not FrameKind.END:
        if destination.place(stored := reader.json(Description)) is None:
            _pass_over(reader)
            continue
        original, remark = databases.guarded(stored)
        description = destination.place(original)
        assert description is not None
        if remark:
            counts.warnings.append(remark)
            warn(remark)
        counts.databases += 1
        reader.next(*_WITHIN)
        if destination.db is None and description.name != original.name:
            await databases.create(server, original, destination.q, destination.n)
            if reader.kind in _BETWEEN:
                continue
            counts.held.append(description.name)
        # The backup of a server that was itself migrated has jobs both running and held.
        if description.name not in begun:
            await _check_vacant(description, destination)
        begun.add(description.name)
        if not await databases.create(server, description, destination.q, destination.n):
            counts.refused += 1
        async with server.open(description.name) as db:
            await _load_documents(reader, db, counts)
            await databases.apply_rules(db, description)
    _check_found(counts.databases, destination)
    return counts


def _pass_over(reader: ArchiveReader) -> None:
    while reader.next(FrameKind.CHUNK, *_WITHIN) not in _BETWEEN:
        pass


def _check_scope(reader: ArchiveReader, destination: Destination) -> None:
    if reader.header.whole_server and destination.db is not None and destination.only is None:
        raise Failed(
            "this is a backup of a whole server: give a server's URL, or pick a database with --only"
        )


def _check_found(found: int, destination: Destination) -> None:
    if destination.only is not None and not found:
        raise Failed(f"the backup has no database {destination.only!r}")


async def _check_vacant(description: Description, destination: Destination) -> None:
    if destination.merge or databases.is_system(description.name):
        return
    async with destination.server.open(description.name) as db:
        if (info := await databases.info_of(db)) and info.documents:
            raise Failed(f"{db.url} has documents; delete it first, or add the backup to it with --merge")


async def _load_documents(reader: ArchiveReader, db: Remote, counts: Loaded) -> None:
    while (kind := reader.kind) not in _BETWEEN:
        if kind is FrameKind.STREAM:
            refusals = await _put_stream(reader, db)
            counts.revisions += 1 - len(refusals)
        elif kind is FrameKind.REVISIONS:
            docs = reader.json(list[Raw])
            refusals = await batches.store(db, docs, new_edits=False)
            counts.revisions += len(docs) - len(refusals)
        else:
            docs = reader.json(list[Raw])
            refusals = await batches.store_local(db, docs)
            counts.local_documents += len(docs) - len(refusals)
        counts.refused += len(refusals)
        for refusal in refusals:
            warn(f"{db.url} refused {refusal.id!r}: {refusal.reason}")
        reader.next(*_WITHIN)


async def _put_stream(reader: ArchiveReader, db: Remote) -> list[Refusal]:
    stream, ended = reader.json(AttachmentHeader), False

    async def chunks() -> AsyncIterator[bytes]:
        nonlocal ended
        while not ended:
            reader.next(FrameKind.CHUNK)
            ended = not (chunk := reader.payload())
            yield chunk

    headers = {"content-type": stream.content_type}
    if stream.length is not None:
        headers["content-length"] = str(stream.length)
    answer = await db.request_once("PUT", document_path(stream.id), {"new_edits": "false"}, chunks(), headers)
    # A server may answer before it has read everything.
    async for _ in chunks():
        pass
    if answer.status in (400, 403, 413):
        return [Refusal(None, stream.id, ": ".join(answer.complaint()))]
    if not answer.ok:
        raise answer.failure()
    return []
