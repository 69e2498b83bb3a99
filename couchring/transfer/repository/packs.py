"""Packs of documents, and the pages of local documents."""

from collections.abc import AsyncIterator, Sequence
from zlib import crc32

from msgspec import Raw

from couchring.config.replicator import BATCH_BYTES
from couchring.documents import json
from couchring.replicator.remote import Remote
from couchring.transfer import batches
from couchring.transfer.repository.model import SavedDocument
from couchring.transfer.repository.objects import Repository, data_name
from couchring.transfer.scratch import IdTable

_PACK_BYTES = 2 << 20
_PACK_DOCUMENTS = 5000
_LOCAL_DOCUMENTS_PER_PAGE = 128
"""On average."""


class PackWriter:
    def __init__(self, repository: Repository, generation: int) -> None:
        self._repository, self._generation = repository, generation
        self._documents: dict[str, SavedDocument] = {}
        self._bytes = 0
        self._names: list[str] = []

    async def add(self, documents: Sequence[SavedDocument]) -> None:
        for document in documents:
            self._documents[document.id] = document
            self._bytes += sum(len(leaf.text) for leaf in document.leaves)
            if self._bytes >= _PACK_BYTES or len(self._documents) == _PACK_DOCUMENTS:
                await self.flush()

    async def flush(self) -> list[str]:
        """Returns all the packs so far."""
        if self._documents:
            pack = list(self._documents.values())
            self._names.append(await self._repository.write_new(self._generation, pack))
            self._documents, self._bytes = {}, 0
        return self._names


async def current_documents(repository: Repository, packs: list[str]) -> AsyncIterator[list[SavedDocument]]:
    """The latest state of each document that the packs have, but for those that were purged."""
    with IdTable() as seen:
        async for pack in repository.read_each(reversed(packs), list[SavedDocument]):
            yield [each for each in pack if seen.add(each.id) and each.leaves]


async def save_local(repository: Repository, generation: int, db: Remote, known: list[str]) -> list[str]:
    """Local documents have no feed, so all are read. Only a page that is not among `known` is stored.

    The ids decide where a page ends, so a change to one document leaves the other pages as they were.
    """
    by_fingerprint = {name.rpartition("-")[2]: name for name in known}
    names: list[str] = []
    page: list[Raw] = []
    size = 0

    async def end_page() -> None:
        fingerprint = repository.fingerprint(data := json.encode(page))
        if (name := by_fingerprint.get(fingerprint)) is None:
            await repository.write(name := data_name(generation, fingerprint), data)
        names.append(name)

    async for rows in batches.local_rows(db):
        for row in rows:
            page.append(row.doc)
            size += len(row.doc)
            if size >= BATCH_BYTES or crc32(row.id.encode()) % _LOCAL_DOCUMENTS_PER_PAGE == 0:
                await end_page()
                page, size = [], 0
    if page:
        await end_page()
    return names
