"""Indexes built from real copies by real workers."""

import asyncio
import shutil
from contextlib import asynccontextmanager

import pytest

from couchring.config.values import Config
from couchring.documents.json import decode, encode
from couchring.documents.model import Document, Leaf, Revision, Tree
from couchring.errors import CouchError, Interrupted, Misrouted
from couchring.indexing import changes, pipeline
from couchring.indexing import index as index_module
from couchring.indexing.collation import HIGHEST
from couchring.indexing.index import Index
from couchring.javascript.engine import JavaScript
from couchring.partition.shardmap import Database
from couchring.runtime.environment import Environment
from couchring.runtime.work import Capacity
from couchring.storage.directory import open_directory
from couchring.storage.store import Store
from couchring.storage.trash import empty_trash
from couchring.views.design import parse_design
from couchring.views.kind import ViewIndexes

DB = Database(name="db", id="00" * 8, created=0, q=1, n=1, map_id=1, next_copy_id=2, shards=(), security={})


def definition(source="function(d){emit(d.k)}", **members):
    return parse_design({"views": {"v": {"map": source}}} | members, partitioned=False).definition


class Node:
    def __init__(self, directory, run):
        self.store = Store(open_directory(directory), run)
        self.js = JavaScript(Config())
        self.capacity = Capacity(lambda: 1 << 30, lambda: 10)
        self.indexes = ViewIndexes(self.store, self.js, Config(), Environment(), self.capacity, {})
        self.copy = self.store.copy(DB, 1)

    async def put(self, bodies):
        for doc_id, body in bodies.items():
            rev = f"1-{self.copy.next.seq}"
            tree = Tree([Leaf(rev, body is None, 0)], {rev: ""})
            content = Revision(rev, body is None, encode(body or {}))
            self.copy.put(self.copy.staged(doc_id), Document(doc_id, 0, [(1, 1)], tree, [content]))
        await self.store.journal.durable()

    async def keys(self, index=None, **options):
        (tree,) = await self.indexes.open([self.copy], index or definition(), 0, **options)
        return [decode(row)["key"] for _, row in tree.scan(b"", HIGHEST)]

    def index_keys(self):
        return list(self.store.disks.indexes.keys(b"", HIGHEST))


@asynccontextmanager
async def running(directory, run=b"first"):
    node = Node(directory, run)
    try:
        yield node
    finally:
        await node.indexes.stop()
        await node.js.stop()
        await node.store.journal.close()
        node.store.disks.close()


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(changes, "MAP_DOCUMENTS", 7)


def test_an_index_survives_a_restart_and_maps_only_what_changed(tmp_path):
    stamped = definition("function(d){emit([d._id, Math.random()])}")

    async def story():
        async with running(tmp_path) as node:
            await node.put({f"{i:02}": {} for i in range(50)})
            before = await node.keys(stamped)
        async with running(tmp_path, b"second") as node:
            await node.put({"00": None, "01": {"changed": True}})
            assert await node.keys(stamped, update=False) == before
            after = await node.keys(stamped)
        assert after[0][0] == "01"
        assert after[0] != before[1]
        assert after[1:] == before[2:]

    asyncio.run(story())


def test_an_index_that_is_ahead_of_restored_data_is_built_again(tmp_path):
    async def story():
        async with running(tmp_path / "node") as node:
            await node.put({"a": {"k": 1}})
        shutil.copytree(tmp_path / "node/data", tmp_path / "backup")
        shutil.copy(tmp_path / "node/data.synced", tmp_path / "backup.synced")
        async with running(tmp_path / "node", b"second") as node:
            await node.put({"b": {"k": 2}})
            assert await node.keys() == [1, 2]
        shutil.rmtree(tmp_path / "node/data")
        shutil.move(tmp_path / "backup", tmp_path / "node/data")
        shutil.move(tmp_path / "backup.synced", tmp_path / "node/data.synced")
        async with running(tmp_path / "node", b"third") as node:
            await node.put({"c": {"k": 3}})
            assert await node.keys() == [1, 3]

    asyncio.run(story())


def test_a_document_that_changes_during_a_build_is_not_missed(tmp_path):
    async def story():
        async with running(tmp_path) as node:
            await node.put({f"{i}": {"k": i} for i in range(200)})
            query = asyncio.create_task(node.keys())
            while not node.indexes.running:
                await asyncio.sleep(0)
            await node.put({"199": {"k": 199, "changed": True}})
            assert await query == list(range(200))

    asyncio.run(story())


def test_a_first_build_goes_on_after_a_restart_and_takes_in_what_changed_meanwhile(tmp_path):
    failing = definition("function(d){while (d.k === 'stop') emit(0); emit(d.k)}")

    async def story():
        async with running(tmp_path) as node:
            await node.put({f"{i:02}": {"k": "stop" if i == 50 else i} for i in range(60)})
            with pytest.raises(CouchError):
                await node.keys(failing)
            assert await node.keys(failing, update=False) == []
            assert len(node.index_keys()) > 50
        async with running(tmp_path, b"second") as node:
            await node.put({"00": None, "01": {"k": -1}, "005": {"k": 0}, "50": {"k": 50}, "59": None})
            assert await node.keys(failing) == [-1, 0, *range(2, 59)]

    asyncio.run(story())


@pytest.mark.parametrize("update", [True, False])
def test_an_index_that_missed_a_forgotten_purge_is_built_again(tmp_path, update):
    async def story():
        async with running(tmp_path) as node:
            await node.put({"a": {"k": 1}, "b": {"k": 2}})
            assert await node.keys() == [1, 2]
            node.copy.put(node.copy.staged("a"), Document("a", 0, [(1, 9)], Tree([], {}), []))
            node.copy.forget(node.copy.staged("a"))
            await node.store.journal.durable()
            assert await node.keys(update=update) == [2]

    asyncio.run(story())


def test_an_index_that_has_lost_a_block_is_built_again(tmp_path):
    async def story():
        async with running(tmp_path) as node:
            await node.put({f"{i}": {"k": i} for i in range(100)})
            await node.keys()
            blocks = [key for key in node.index_keys() if definition().signature + b"N" in key]
            await node.store.disks.indexes.write({blocks[1]: None}, sync=False)
        async with running(tmp_path, b"second") as node:
            with pytest.raises(Interrupted):
                await node.keys()
            assert await node.keys() == list(range(100))

    asyncio.run(story())


def test_a_copy_dropped_during_a_build_leaves_nothing(tmp_path):
    async def story():
        async with running(tmp_path) as node:
            await node.put({f"{i}": {"k": i} for i in range(500)})
            query = asyncio.create_task(node.keys())
            while not node.index_keys():
                await asyncio.sleep(0)
            node.store.drop(node.copy.prefix)
            with pytest.raises(Misrouted):
                await query
            await node.store.journal.durable()
            await empty_trash(node.store)
            await node.indexes.remove(node.copy, definition().signature)
            assert node.index_keys() == []

    asyncio.run(story())


def test_a_failed_build_tells_the_query_and_goes_on_once_the_cause_is_gone(tmp_path):
    deep = definition("function(d){var k = 1; for (var i = 0; i < d.depth; i++) k = [k]; emit(k)}")

    async def story():
        async with running(tmp_path) as node:
            await node.put({"a": {"depth": 1}, "b": {"depth": 1200}})
            with pytest.raises(CouchError, match=r"nested too deeply|recursion depth"):
                await node.keys(deep)
            await node.put({"b": {"depth": 2}})
            assert await node.keys(deep) == [[1], [[1]]]

    asyncio.run(story())


def test_a_key_as_deep_as_a_document_may_be_is_indexed(tmp_path):
    key = 1
    for _ in range(398):
        key = {"a": key}

    async def story():
        async with running(tmp_path) as node:
            await node.put({"a": {"k": key}})
            assert await node.keys() == [key]

    asyncio.run(story())


PROLIFIC = "function(d){for (var i = 0; i < d.rows; i++) emit([d._id, i], 'x'.repeat(3000))}"


@pytest.fixture
def writes(monkeypatch):
    """Makes a document of 200 rows a large one, and notes how many rows each write adds or removes."""
    monkeypatch.setattr(pipeline, "MAPPED_BYTES", 500_000)
    monkeypatch.setattr(index_module, "REPLACED_BYTES", 3000)
    sizes, record = [], Index.record

    async def noted(self, ids, mapped, upto, reducers):
        await record(self, ids, mapped, upto, reducers)
        sizes.append(len(mapped.rows))

    monkeypatch.setattr(Index, "record", noted)
    return sizes


def test_a_build_holds_little_of_a_large_output_and_counts_it(tmp_path, writes, monkeypatch):
    async def story():
        async with running(tmp_path) as node:
            budget, used = node.capacity.budget, []
            add = budget.add
            monkeypatch.setattr(budget, "add", lambda *how: (add(*how), used.append(budget.used)))
            ids = [f"{number:02}" for number in range(21)]
            await node.put({each: {"rows": 200} for each in ids})
            assert len(await node.keys(definition(PROLIFIC))) == 4200
            assert 600_000 < max(used) < 700_000 * 4
            assert budget.used == 0
            await node.put({each: [None, {"rows": 0}, {"rows": 1}][int(each) % 3] for each in ids})
            assert await node.keys(definition(PROLIFIC)) == [[each, 0] for each in ids[2::3]]
            assert max(writes) == 200

    asyncio.run(story())


@pytest.mark.parametrize("documents", [6, 12], ids=["by sequence", "by id"])
def test_a_build_that_stops_within_a_batch_goes_on_from_there(tmp_path, writes, monkeypatch, documents):
    record = Index.record

    async def failing(self, *arguments):
        if len(writes) == 2:
            writes.append(0)
            raise Interrupted("The node stops.")
        await record(self, *arguments)

    monkeypatch.setattr(Index, "record", failing)

    async def story():
        ids = [f"{number:02}" for number in range(documents)]
        async with running(tmp_path) as node:
            await node.put({each: None if each in ("01", "03") else {"rows": 200} for each in ids})
            with pytest.raises(Interrupted):
                await node.keys(definition(PROLIFIC))
        async with running(tmp_path, b"second") as node:
            await node.put({"00": {"rows": 1}})
            rows = {each: 200 for each in ids if each not in ("01", "03")} | {"00": 1}
            assert await node.keys(definition(PROLIFIC)) == [
                [each, n] for each in rows for n in range(rows[each])
            ]
            assert sum(writes) == 200 * (len(rows) + 1)

    asyncio.run(story())
