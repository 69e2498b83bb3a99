"""A copy on real LevelDB."""

import asyncio
import gc
import random

import pytest

from couchring.documents.model import Document, Leaf, Revision, Tree
from couchring.errors import Misrouted, StartupError
from couchring.partition.placement import place
from couchring.partition.shardmap import Database
from couchring.storage import ranks
from couchring.storage.compaction import compact
from couchring.storage.directory import open_directory
from couchring.storage.disk import prefix_end
from couchring.storage.records import Position
from couchring.storage.store import Store
from couchring.storage.trash import Hole, empty_trash

DB = Database(
    name="db",
    id="ab" * 8,
    created=0,
    q=1,
    n=1,
    map_id=1,
    next_copy_id=2,
    shards=place(1, 1, {"n": ""}, 0),
    security={},
)


def run(directory, story, run_id=b"one"):
    async def main():
        disks = open_directory(directory)
        store = Store(disks, run_id)
        try:
            return await story(store, store.copy(DB, 1))
        finally:
            await store.journal.close()
            disks.close()

    return asyncio.run(main())


def put(copy, doc_id, deleted=False):
    stamp = copy.next_stamp()
    rev = f"{stamp[1]}-x"
    tree = Tree([Leaf(rev, deleted, 2)], {rev: ""})
    copy.put(copy.staged(doc_id), Document(doc_id, 0, [stamp], tree, [Revision(rev, deleted, b"{}")]))


def test_a_write_shows_to_writers_at_once_and_to_readers_when_durable(tmp_path):
    async def story(store, copy):
        put(copy, "a")
        assert copy.staged("a").seq == 1
        assert (copy.document("a"), copy.seq, list(copy.changes(0))) == (None, 0, [])
        await store.journal.durable()
        assert (copy.document("a").seq, copy.seq, [each.id for each in copy.changes(0)]) == (1, 1, ["a"])

    run(tmp_path, story)


def test_writes_of_one_turn_share_one_commit(tmp_path):
    async def story(store, copy):
        commits = []
        store.on_commit(lambda _, ids: commits.append(ids))
        for doc_id in "abc":
            put(copy, doc_id)
        await store.journal.durable()
        assert commits == [["a", "b", "c"]]

    run(tmp_path, story)


def test_offsets_and_pending_counts_stay_exact_while_writes_go_on(tmp_path, monkeypatch):
    monkeypatch.setattr(ranks, "BLOCK_KEYS", 4)

    async def story(store, copy):
        rng, live, seqs = random.Random(1), {}, {}

        async def write(count):
            for _ in range(count):
                doc_id, deleted = f"{rng.randrange(900):03}", rng.random() < 0.3
                put(copy, doc_id, deleted)
                live[doc_id], seqs[doc_id] = not deleted, copy.next.seq
                if rng.random() < 0.2:
                    await store.journal.durable()
            await store.journal.durable()

        await write(600)
        for _ in range(30):
            key, seq = f"{rng.randrange(900):03}", rng.randrange(copy.seq)
            await asyncio.gather(copy.live_before(key.encode()), copy.changes_through(seq), write(40))
            assert await copy.live_before(key.encode()) == sum(live[each] for each in live if each < key)
            assert await copy.changes_through(seq) == sum(each <= seq for each in seqs.values())

    run(tmp_path, story)


def test_a_position_beyond_the_end_of_its_line_is_cut_back(tmp_path):
    async def write_two(store, copy):
        put(copy, "a")
        put(copy, "b")
        await store.journal.durable()
        return copy.line

    first = run(tmp_path, write_two)
    second = run(tmp_path, write_two, b"two")

    async def story(_, copy):
        assert copy.own(Position(first, 4)).seq == 2
        assert copy.own(Position(second, 3)).seq == 3
        assert copy.own(Position(12345, 1)) is None

    run(tmp_path, story, b"three")


def test_a_dropped_database_takes_no_more_writes_and_leaves_no_keys(tmp_path):
    async def story(store, copy):
        put(copy, "a")
        await store.journal.durable()
        store.drop(DB.key)
        with pytest.raises(Misrouted):
            put(copy, "b")
        await store.journal.durable()
        await empty_trash(store)
        assert list(store.disks.data.keys(b"", b"\xff")) == []

    run(tmp_path, story)


def test_a_directory_of_a_newer_format_is_refused_untouched(tmp_path):
    (tmp_path / "FORMAT").write_text("999\n")
    with pytest.raises(StartupError, match="data format 999"):
        open_directory(tmp_path)
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("FORMAT", "999\n")]


def test_a_compaction_passes_over_copies_that_are_dropped_meanwhile(tmp_path):
    async def story(store, first):
        second, third = store.copy(DB, 2), store.copy(DB, 3)
        for copy in (first, second, third) * 2:
            put(copy, "a")
        await store.journal.durable()
        assert third.committed.stale_size > 0
        compacting = asyncio.create_task(compact(store, DB))
        await asyncio.sleep(0)
        store.drop(first.prefix)
        store.drop(second.prefix)
        await compacting
        assert [(prefix, meta.stale_size) for prefix, meta in store.copies()] == [(third.prefix, 0)]

    run(tmp_path, story)


def test_a_dropped_copy_is_made_anew_only_once_it_is_erased_and_on_another_line(tmp_path):
    async def story(store, first):
        put(first, "old")
        await store.journal.durable()
        store.drop(first.prefix)
        await store.journal.durable()
        with pytest.raises(Misrouted):
            store.copy(DB, 1)
        await empty_trash(store)
        second = store.copy(DB, 1)
        assert (second.seq, second.document("old")) == (0, None)
        assert second.line != first.line

    run(tmp_path, story)


def test_a_large_copy_that_a_snapshot_keeps_on_disk_is_fenced_until_it_can_go(tmp_path):
    async def story(store, copy):
        disk, rng, span = store.disks.data, random.Random(0), (copy.base, prefix_end(copy.base))
        await disk.write({copy.base + b"D%d" % n: rng.randbytes(1000) for n in range(5000)}, sync=False)
        snapshot = disk.snapshot()
        store.drop(copy.prefix)
        await store.journal.durable()
        (hole,) = await empty_trash(store)
        assert list(disk.keys(*span)) == [copy.base, copy.base + b"\xff" * 5]
        assert disk.size(*span) > 4_000_000
        del snapshot
        gc.collect()
        assert await hole.close()
        assert (list(disk.keys(*span)), disk.size(*span) < 100_000) == ([], True)

    run(tmp_path, story)


def test_an_erase_that_was_cut_short_leaves_nothing(tmp_path):
    async def story(store, copy):
        disk, span = store.disks.data, (copy.base, prefix_end(copy.base))
        await disk.write({copy.base + b"D%d" % n: b"left" for n in range(100)}, sync=False)
        await Hole(disk, copy.base).fence()
        store.drop(copy.prefix)
        await store.journal.durable()
        assert await empty_trash(store) == []
        assert list(disk.keys(*span)) == []

    run(tmp_path, story)
