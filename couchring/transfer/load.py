"""Puts the databases of a backup on a server."""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

from msgspec import Raw
from msgspec.structs import replace

from couchring.documents.multipart import read_parts
from couchring.replicator.remote import document_path
from couchring.terminal import Failed, warn
from couchring.transfer import databases
from couchring.transfer.archive import ArchiveReader, AttachmentHeader, FrameKind
from couchring.transfer.databases import Description
from couchring.transfer.intake import Intake, Loaded
from couchring.transfer.scratch import IdTable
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


class Loader:
    """Makes each database, whatever kind of backup it comes from."""

    def __init__(self, destination: Destination) -> None:
        self._destination = destination
        self._begun: set[str] = set()
        self.counts = Loaded()

    async def check(self, stored: Iterable[Description]) -> None:
        """Raise now what would otherwise stop a restore half way."""
        placed = [each for each in map(self._destination.place, stored) if each]
        _check_found(len(placed), self._destination)
        for description in placed:
            await self._check_vacant(description)

    async def load(
        self, stored: Description, is_empty: bool, fill: Callable[[Intake], Awaitable[None]]
    ) -> None:
        destination, server, counts = self._destination, self._destination.server, self.counts
        original, remark = databases.guarded(stored)
        description = destination.place(original)
        assert description is not None
        if remark:
            counts.warnings.append(remark)
            warn(remark)
        counts.databases += 1
        if destination.db is None and description.name != original.name:
            await databases.create(server, original, destination.q, destination.n)
            if is_empty:
                return
            counts.held.append(description.name)
        # The backup of a server that was itself migrated has jobs both running and held.
        if description.name not in self._begun:
            await self._check_vacant(description)
        self._begun.add(description.name)
        if not await databases.create(server, description, destination.q, destination.n):
            counts.refused += 1
        async with server.open(description.name) as db:
            with IdTable() as live:
                intake = Intake(db, counts, live if (await databases.existing(db)).documents else None)
                await fill(intake)
                await intake.finish()
            await databases.apply_rules(db, description)

    async def _check_vacant(self, description: Description) -> None:
        if self._destination.merge or databases.is_system(description.name):
            return
        async with self._destination.server.open(description.name) as db:
            if (info := await databases.info_of(db)) and info.documents:
                raise Failed(f"{db.url} has documents; delete it first, or add the backup to it with --merge")


@dataclass
class ArchivedDatabase:
    name: str
    revisions: int = 0
    local_documents: int = 0


def contents_of(reader: ArchiveReader) -> Iterator[ArchivedDatabase]:
    """Reads the whole file, and so checks it."""
    reader.next(*_BETWEEN)
    while reader.kind is not FrameKind.END:
        found = ArchivedDatabase(reader.json(Description).name)
        while (kind := reader.next(FrameKind.CHUNK, *_WITHIN)) not in _BETWEEN:
            if kind is FrameKind.LOCAL:
                found.local_documents += len(reader.json(list[Raw]))
            elif kind is not FrameKind.CHUNK:
                found.revisions += 1 if kind is FrameKind.STREAM else len(reader.json(list[Raw]))
        yield found


def _descriptions(reader: ArchiveReader) -> Iterator[Description]:
    reader.next(*_BETWEEN)
    while reader.kind is not FrameKind.END:
        yield reader.json(Description)
        _pass_over(reader)


async def check(reader: ArchiveReader, destination: Destination) -> None:
    """Of the whole file, and of where it is to go."""
    _check_scope(reader, destination)
    await Loader(destination).check(_descriptions(reader))


async def load(reader: ArchiveReader, destination: Destination) -> Loaded:
    _check_scope(reader, destination)
    loader = Loader(destination)
    reader.next(*_BETWEEN)
    while reader.kind is not FrameKind.END:
        if destination.place(stored := reader.json(Description)) is None:
            _pass_over(reader)
        else:
            await loader.load(stored, reader.next(*_WITHIN) in _BETWEEN, partial(_load_documents, reader))
    _check_found(loader.counts.databases, destination)
    return loader.counts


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


async def _load_documents(reader: ArchiveReader, intake: Intake) -> None:
    while (kind := reader.kind) not in _BETWEEN:
        if kind is FrameKind.STREAM:
            await _put_stream(reader, intake)
        elif kind is FrameKind.REVISIONS:
            await intake.revisions(reader.json(list[Raw]))
        else:
            await intake.local(reader.json(list[Raw]))
        reader.next(*_WITHIN)


async def _put_stream(reader: ArchiveReader, intake: Intake) -> None:
    stream, ended = reader.json(AttachmentHeader), False
    looked_at: list[bytes] = []

    async def chunks(keep: bool = False) -> AsyncIterator[bytes]:
        nonlocal ended
        while looked_at and not keep:
            yield looked_at.pop(0)
        while not ended:
            reader.next(FrameKind.CHUNK)
            ended = not (chunk := reader.payload())
            if keep:
                looked_at.append(chunk)
            yield chunk

    text = b""
    if intake.is_merge:
        body = chunks(keep=True)
        if stream.content_type.startswith("multipart/"):
            body = (await anext(read_parts(body, stream.content_type))).body
        text = b"".join([piece async for piece in body])
    headers = {"content-type": stream.content_type}
    if stream.length is not None:
        headers["content-length"] = str(stream.length)
    path, params = document_path(stream.id), {"new_edits": "false"}
    await intake.large(
        stream.id, Raw(text), lambda: intake.db.request_once("PUT", path, params, chunks(), headers)
    )
    # A server may answer before it has read everything, and one that has the revision is sent nothing.
    async for _ in chunks():
        pass
