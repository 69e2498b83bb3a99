"""What is erased leaves the file system, also when nothing is written afterwards."""

import asyncio
import random
from types import SimpleNamespace

from couchring.storage.compaction import compact
from couchring.storage.disk import erase, prefix_end
from couchring.storage.trash import empty_trash
from tests.harness import bytes_in
from tests.harness.checks import PATIENCE_SECONDS
from tests.storage.test_copy import DB, put, run

STORED_BYTES = 5_000_000


def on_disk(directory):
    return bytes_in(directory, "data/0*")


async def store_and_drop(store, copy):
    disk, rng = store.disks.data, random.Random(0)
    put(copy, "a")
    await disk.write({copy.base + b"D%d" % n: rng.randbytes(1000) for n in range(5000)}, sync=False)
    await disk.compact(b"", b"\xff")
    store.drop(DB.key)
    await store.journal.durable()


def test_the_files_of_a_deleted_database_go_with_it(tmp_path):
    async def story(store, copy):
        await store_and_drop(store, copy)
        assert on_disk(tmp_path) > STORED_BYTES
        assert await empty_trash(store) == []
        assert on_disk(tmp_path) < STORED_BYTES / 50

    run(tmp_path, story)


def test_files_that_a_scan_has_kept_go_once_it_ends(tmp_path):
    async def story(store, copy):
        await store_and_drop(store, copy)
        scan = store.disks.data.keys(b"", b"\xff")
        await empty_trash(store)
        assert on_disk(tmp_path) > STORED_BYTES
        assert sum(1 for _ in scan) > 5000
        async with asyncio.timeout(PATIENCE_SECONDS):
            while on_disk(tmp_path) > STORED_BYTES / 50:
                await asyncio.sleep(0.05)

    run(tmp_path, story)


async def store_noise(disk, start):
    rng = random.Random(0)
    await disk.write({start + b"%05d" % n: rng.randbytes(250) for n in range(20_000)}, sync=False)
    await disk.compact(b"", b"\xff")


def test_space_comes_back_while_a_range_is_still_being_erased(tmp_path):
    async def story(store, _):
        disk, sizes = store.disks.data, []

        async def compact_all(_keys, _size):
            await disk.compact(b"", b"\xff")
            sizes.append(on_disk(tmp_path))

        await store_noise(disk, b"z")
        assert await erase(disk, b"z", b"zz", SimpleNamespace(pay_for_erasing=compact_all)) == 20_000 * 256
        assert sizes[0] < 1.2 * STORED_BYTES
        assert sizes[len(sizes) // 2] < 0.6 * STORED_BYTES
        assert list(disk.keys(b"z", b"zz")) == []

    run(tmp_path, story)


def test_a_long_scan_lets_go_of_the_files_that_it_began_with(tmp_path):
    async def story(store, _):
        disk, seen = store.disks.data, []
        await store_noise(disk, b"z")
        snapshot = disk.snapshot()

        def after(key):
            return snapshot.keys(key + b"\0" if key else b"z", b"zz")

        async for keys in store.reads.runs(DB.key, after, most=250):
            seen += keys
            if len(seen) in (250, 15_000):
                await disk.compact(b"", b"\xff")
            if len(seen) == 19_500:
                await disk.flush()
                assert on_disk(tmp_path) < 1.2 * STORED_BYTES
        assert seen == [b"z%05d" % n for n in range(20_000)]

    run(tmp_path, story)


def test_dropping_old_revisions_keeps_no_file_meanwhile(tmp_path, monkeypatch):
    async def story(store, copy):
        disk, sizes = store.disks.data, []

        async def compact_twice():
            if len(sizes) < 2:
                await disk.compact(b"", b"\xff")
                sizes.append(on_disk(tmp_path))

        put(copy, "a")
        await store.journal.durable()
        await store_noise(disk, start := copy.revision_key("a", ""))
        monkeypatch.setattr(store.chores, "rest", compact_twice)
        await compact(store, DB)
        assert len(sizes) == 2 and max(sizes) < 1.2 * STORED_BYTES
        assert list(disk.keys(start, prefix_end(start))) == []

    run(tmp_path, story)
