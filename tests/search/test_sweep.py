"""At its start, a node removes the folders of search indexes that it no longer has."""

import asyncio
import shutil

from couchring.runtime.environment import Environment
from couchring.runtime.work import Capacity
from couchring.search import kind
from couchring.search.workers import SearchWorkers
from couchring.storage.directory import open_directory
from couchring.storage.store import Store


def test_it_goes_on_when_a_database_is_deleted_meanwhile(tmp_path, monkeypatch):
    root = tmp_path / "indexes/search"

    async def remove_with_its_database(folder):
        shutil.rmtree(folder.parent)

    async def story():
        store = Store(open_directory(tmp_path), b"run")
        for database in ("0" * 16, "1" * 16):
            for copy in ("00000001", "00000002"):
                (root / database / copy / "ab").mkdir(parents=True)
        indexes = kind.SearchIndexes(
            store, Environment(), Capacity(lambda: 1 << 30, lambda: 10), SearchWorkers(1), 1, {}
        )
        try:
            await indexes._sweep(root)
        finally:
            await indexes.stop()
            await store.journal.close()
            store.disks.close()

    monkeypatch.setattr(kind, "remove_folder", remove_with_its_database)
    asyncio.run(story())
    assert list(root.iterdir()) == []
