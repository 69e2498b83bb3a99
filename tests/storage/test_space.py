"""What is erased leaves the file system, also when nothing is written afterwards."""

import asyncio
import random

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
