"""Puts the databases of a snapshot on a server."""

import asyncio
from collections.abc import Coroutine
from functools import partial
from typing import Any

from msgspec import Raw

from couchring.documents.model import DESIGN
from couchring.terminal import Failed, progress, warn
from couchring.transfer.databases import Description
from couchring.transfer.intake import Intake, Loaded
from couchring.transfer.load import Destination, Loader
from couchring.transfer.repository.blobs import put_with_blobs
from couchring.transfer.repository.log import Snapshot, time_text
from couchring.transfer.repository.model import SavedDatabase, SavedDocument
from couchring.transfer.repository.objects import Repository
from couchring.transfer.repository.packs import current_documents

_WRITERS = 4
"""Requests under way at once, so that the server never waits for this process or for its own disk."""
_DOCUMENTS_PER_WRITE = 1000


def chosen(snapshot: Snapshot, only: str | None) -> list[tuple[Description, SavedDatabase]]:
    for name in snapshot.entry.missed:
        if only in (None, name):
            warn(f"That backup could not read {name}, of which it has an earlier state or nothing.")
    found = [each for each in snapshot.databases() if only in (None, each[0].name)]
    if only is not None and not found:
        raise Failed(
            f"the snapshot of {time_text(snapshot.entry.time)} has no database {only!r}; "
            "'couchring snapshots' lists the others, and --at picks one"
        )
    return found


async def restore_snapshot(
    repository: Repository, snapshot: Snapshot, destination: Destination, only_check: bool
) -> Loaded:
    only = destination.only
    if destination.db is not None and only is None and len(snapshot.databases()) != 1:
        only = destination.db
        if all(each.name != only for each, _ in snapshot.databases()):
            raise Failed(
                f"the snapshot of {time_text(snapshot.entry.time)} has no database {only!r}: "
                "pick one with --only, another time with --at, or give a server's URL"
            )
    found, loader = chosen(snapshot, only), Loader(destination)
    await loader.check([description for description, _ in found])
    for description, saved in found:
        if only_check:
            await _read_through(repository, saved)
        else:
            is_empty = not (saved.packs or saved.local)
            await loader.load(description, is_empty, partial(_fill, repository, saved))
    return loader.counts


async def _read_through(repository: Repository, saved: SavedDatabase) -> None:
    async for documents in current_documents(repository, saved.packs):
        for blob in (blob for each in documents for leaf in each.leaves for blob in leaf.blobs):
            for name in blob.objects:
                await repository.read(name)
    for name in saved.local:
        await repository.read(name)


async def _fill(repository: Repository, saved: SavedDatabase, intake: Intake) -> None:
    writing: set[asyncio.Task[None]] = set()

    async def wait_until(left: int) -> None:
        while len(writing) > left:
            for task in (await asyncio.wait(writing, return_when=asyncio.FIRST_COMPLETED))[0]:
                writing.remove(task)
                task.result()

    async def start(write: Coroutine[Any, Any, None]) -> None:
        writing.add(asyncio.create_task(write))
        await wait_until(_WRITERS - 1)

    async def write(documents: list[SavedDocument]) -> None:
        for at in range(0, len(documents), _DOCUMENTS_PER_WRITE):
            leaves = [
                (each.id, leaf) for each in documents[at : at + _DOCUMENTS_PER_WRITE] for leaf in each.leaves
            ]
            await start(intake.revisions([leaf.text for _, leaf in leaves if not leaf.blobs]))
            for doc_id, leaf in leaves:
                if leaf.blobs:
                    put = partial(put_with_blobs, repository, intake.db, leaf)
                    await start(intake.large(doc_id, leaf.text, put))

    designs: list[SavedDocument] = []
    try:
        with progress(saved.name, saved.documents) as advance:
            async for documents in current_documents(repository, saved.packs):
                designs += [each for each in documents if each.id.startswith(DESIGN)]
                await write([each for each in documents if not each.id.startswith(DESIGN)])
                advance(len(documents))
        await wait_until(0)
        # Last, so that any server takes the documents before it has a validation function or an index.
        await write(designs)
        await wait_until(0)
    finally:
        for task in writing:
            task.cancel()
        await asyncio.gather(*writing, return_exceptions=True)
    # After the documents, so that a restore that is cut short leaves no checkpoint ahead of them.
    async for page in repository.read_each(saved.local, list[Raw]):
        await intake.local(page)
