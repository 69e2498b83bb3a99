"""The search indexes of one node: building them, and removing the files of those that are gone."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import suppress
from glob import iglob
from pathlib import Path
from typing import Any

from msgspec import Raw, json

from couchring.config.search import COMMIT_BYTES, COMMIT_DOCUMENTS
from couchring.errors import BadRequest, Unavailable
from couchring.indexing.changes import (
    BuildProgress,
    ChangeBatch,
    IndexCheckpoint,
    change_batches,
    has_missed_purges,
)
from couchring.indexing.kind import IndexKind
from couchring.indexing.pipeline import Pieces, map_and_record
from couchring.runtime.environment import Environment
from couchring.runtime.work import Capacity
from couchring.search.design import NOUVEAU, SearchDefinition, index_names, parse_search_index
from couchring.search.engine.files import IndexLost
from couchring.search.engine.writing import FieldBatch, write
from couchring.search.index import SearchIndex, remove_folder, search_signatures
from couchring.search.request import pack
from couchring.search.workers import SearchWorkers
from couchring.storage.copy import ShardCopy
from couchring.storage.disk import prefix_end
from couchring.storage.keys import DATABASE_KEY_BYTES
from couchring.storage.store import Store

log = logging.getLogger(__name__)

FieldMapper = Callable[[SearchDefinition, str, str, list[bytes]], AsyncIterator[bytes]]
"""From a definition, the database's id, a name for logs and some documents, to their fields.

Each part is a JSON array that has a list of `SearchField` for each of the next documents.
"""

_split_documents = json.Decoder(list[Raw]).decode


class SearchIndexes(IndexKind[SearchDefinition, SearchIndex]):
    def __init__(
        self,
        store: Store,
        env: Environment,
        capacity: Capacity,
        workers: SearchWorkers,
        parallelism: int,
        mappers: Mapping[str, FieldMapper],
    ) -> None:
        """`mappers` are by the language of the design document."""
        super().__init__(store, env, capacity, parallelism)
        self._store, self._workers, self._mappers = store, workers, mappers
        self._root = store.disks.search

    def start(self) -> None:
        if self._root is not None:
            self._tasks.spawn(self._sweep(self._root))

    async def stop(self) -> None:
        await super().stop()
        await self._workers.stop()

    def defined(self, design: dict[str, Any], partitioned: bool) -> list[SearchDefinition]:
        found = []
        for dialect, name in index_names(design):
            with suppress(BadRequest):
                found.append(parse_search_index(design, dialect, name, partitioned))
        return [each for each in found if each.language in self._mappers]

    def describe(self, definition: SearchDefinition) -> dict[str, str]:
        return {
            "type": "nouveau" if definition.dialect == NOUVEAU else "search_indexer",
            "index": definition.name,
        }

    def _stored(self, copy: ShardCopy) -> list[bytes]:
        return search_signatures(self._store.disks.indexes, copy.prefix)

    def _load(self, copy: ShardCopy, signature: bytes) -> SearchIndex:
        if self._root is None:
            raise Unavailable("This node has no folder for search indexes.")
        folder = _folder_of(self._root, copy.prefix) / signature.hex()
        return SearchIndex(self._store.disks.indexes, copy.prefix, signature, folder)

    async def _drop(self, index: SearchIndex) -> None:
        await index.erase()

    async def _update(
        self,
        index: SearchIndex,
        copy: ShardCopy,
        definition: SearchDefinition,
        design_id: str,
        progress: BuildProgress,
    ) -> None:
        if definition.language not in self._mappers:
            raise BadRequest(definition.language, error="unknown_query_language")
        name = f"{copy.database}/{design_id}"
        try:
            await self._catch_up(index, copy, definition, name, progress)
        except BadRequest as refusal:
            if not copy.by_document:
                raise
            # The reason may name a document that the user who asks cannot see.
            log.warning("the search index of %r cannot be built: %s", name, refusal.reason)
            raise BadRequest("The index cannot be built. The server's log says why.") from None
        except IndexLost as failure:
            log.warning("the search index of %r is built again: %s", name, failure.reason)
            index.distrust()
            await self._catch_up(index, copy, definition, name, progress)

    async def _catch_up(
        self,
        index: SearchIndex,
        copy: ShardCopy,
        definition: SearchDefinition,
        name: str,
        progress: BuildProgress,
    ) -> None:
        source, scope = copy.snapshot(), copy.prefix[:DATABASE_KEY_BYTES].hex()
        if not index.usable or has_missed_purges(index.state.mapped, source):
            await index.begin(self._env.random.randbytes(8))
        build, mapper = index.state.build, self._mappers[definition.language]
        ready: list[FieldBatch] = []
        size = count = 0

        async def fields_of(changes: ChangeBatch) -> Pieces[bytes]:
            docs, changes.docs = changes.docs, []
            if docs:
                async for piece in mapper(definition, scope, name, docs):
                    yield piece, len(_split_documents(piece)), len(piece)

        async def record(changes: ChangeBatch, pieces: list[bytes], last: bool) -> None:
            nonlocal size, count
            audiences = [changes.audiences[each] for each in changes.ids] if copy.by_document else None
            ready.append(FieldBatch(changes.ids, pieces, changes.gone, audiences))
            size, count = size + sum(map(len, pieces)), count + changes.count
            if last or size > COMMIT_BYTES or count > COMMIT_DOCUMENTS:
                await self._commit(index, build, scope, definition, ready, changes.upto, last)
                size = count = 0
                ready.clear()

        batches = change_batches(
            self._store.reads, source, index.state.mapped, progress, for_members=copy.by_document
        )
        await map_and_record(batches, fields_of, record, self._parallelism, progress)

    async def _commit(
        self,
        index: SearchIndex,
        build: bytes,
        scope: str,
        definition: SearchDefinition,
        batches: list[FieldBatch],
        upto: IndexCheckpoint,
        last: bool,
    ) -> None:
        if index.state.build != build:
            raise IndexLost("A query found its files damaged.")
        fresh = not index.state.commits
        needed = any(batch.ids or batch.gone for batch in batches)
        if needed:
            await self._workers.build(
                scope, write, str(index.folder), fresh, definition.packed, pack(batches)
            )
        await index.record(build, upto, needed, last)

    def _dropped(self, prefix: bytes) -> None:
        stopping = [
            entry.updating
            for entry, copy in self._updating.items()
            if entry.updating and copy.prefix.startswith(prefix)
        ]
        super()._dropped(prefix)

        async def remove(folder: Path) -> None:
            await asyncio.gather(*stopping, return_exceptions=True)
            await remove_folder(folder)

        if self._root is not None and (stopping or _folder_of(self._root, prefix).exists()):
            self._tasks.spawn(remove(_folder_of(self._root, prefix)))

    async def _sweep(self, root: Path) -> None:
        """The node may have stopped between dropping something and removing its files."""
        # A database may be deleted meanwhile. Unlike `Path.glob`, this passes over a folder that has gone.
        for folder in map(root.joinpath, iglob("*/*/*", root_dir=root)):
            try:
                prefix = bytes.fromhex(folder.parent.parent.name + folder.parent.name)
                signature = bytes.fromhex(folder.name)
            except ValueError:
                continue
            if next(self._store.copies(prefix, prefix_end(prefix)), None) is None:
                await remove_folder(folder.parent)
            elif signature not in search_signatures(self._store.disks.indexes, prefix):
                await remove_folder(folder)
            await self._store.chores.rest()


def search_size(root: Path, copy_prefix: bytes, signature: bytes) -> int:
    """An update may delete files meanwhile."""
    total = 0
    with suppress(FileNotFoundError):
        for file in list((_folder_of(root, copy_prefix) / signature.hex()).iterdir()):
            with suppress(FileNotFoundError):
                total += file.stat().st_size
    return total


def _folder_of(root: Path, prefix: bytes) -> Path:
    """Of a copy, or of a database."""
    return root / prefix[:DATABASE_KEY_BYTES].hex() / prefix[DATABASE_KEY_BYTES:].hex()
