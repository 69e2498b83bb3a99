"""Scans do not go on paying for what has been deleted."""

import asyncio
import random
from contextlib import closing
from itertools import product

import pytest

from couchring.documents.model import Document, Leaf, Revision, Tree
from couchring.storage import records
from couchring.storage.directory import open_directory
from couchring.storage.disk import LevelDisk
from couchring.storage.gaps import Gap, Gaps
from couchring.storage.store import Store
from tests.indexing.test_indexes import DB

KEPT = {b"a": b"1", b"a\0" + bytes(64): b"2", b"m" + bytes(64): b"3", b"z": b"4"}


@pytest.mark.parametrize(
    ("start", "stop", "reverse"),
    [(b"b", b"zz", False), (b"b", b"c", False), (b"a", b"m", True), (b"m", b"zz", True)],
    ids=["over them", "an empty range before them", "back over them", "back to the key after them"],
)
def test_deleted_keys_that_slow_a_scan_leave_the_disk(tmp_path, start, stop, reverse):
    deleted = [b"d" + random.Random(0).randbytes(4) + number.to_bytes(4) for number in range(30_000)]

    async def story(disk):
        await disk.write(dict.fromkeys(deleted, b"value") | KEPT, sync=False)
        # The snapshot makes LevelDB put values and markers in its files, where they can be counted.
        snapshot = disk.snapshot()
        await disk.write(dict.fromkeys(deleted), sync=False)
        await disk.compact(b"", b"zz")
        del snapshot
        assert disk.size(b"", b"zz") > 200_000
        async with asyncio.timeout(60):
            while disk.size(b"", b"zz") > 1000:
                list(disk.keys(start, stop, reverse))
                await asyncio.sleep(0.005)
        assert dict(disk.scan(b"", b"zz")) == KEPT

    with closing(LevelDisk(tmp_path)) as disk:
        asyncio.run(story(disk))


def test_slow_steps_that_crossed_no_deleted_keys_compact_nothing():
    gaps = Gaps(lambda place: Gap(place, place + b"\0", 5e-6))
    while not gaps.due:
        gaps.note([b"key"], 1.0)
        sum(range(100_000))
    assert gaps.take() == []


def test_a_scan_of_live_documents_decodes_few_of_the_deleted(tmp_path, monkeypatch):
    live = {*range(0, 40, 3), 700, 701, 1500}
    decoded, decode = [], records.decode_document
    monkeypatch.setattr(records, "decode_document", lambda value: decoded.append(1) or decode(value))

    async def story(disks):
        store = Store(disks, b"run")
        copy = store.copy(DB, 1)
        for number in range(2000):
            tree = Tree([Leaf("1-a", number not in live, 0)], {"1-a": ""})
            copy.put(None, Document(f"{number:04}", 0, [(1, 1)], tree, [Revision("1-a", False, b"{}")]))
        await store.journal.durable()
        for (start, stop), reverse in product([(0, 2000), (39, 701), (41, 700), (701, 1501)], (False, True)):
            decoded.clear()
            found = [int(key) for key, _ in copy.live_documents(b"%04d" % start, b"%04d" % stop, reverse)]
            assert found == sorted((each for each in live if start <= each < stop), reverse=reverse)
            assert len(decoded) < 120

    with closing(open_directory(tmp_path)) as disks:
        asyncio.run(story(disks))
