import asyncio
import random
from contextlib import closing
from itertools import product

import pytest

from couchring.errors import DiskDamaged
from couchring.storage.disk import LevelDisk


def test_every_range_in_both_directions(tmp_path):
    disk, stored = LevelDisk(tmp_path), [b"b", b"d", b"f"]
    asyncio.run(disk.write(dict.fromkeys(stored, b"1"), sync=False))
    bounds = [bytes([letter]) for letter in b"abcdefg"]
    for start, stop, reverse in product(bounds, bounds, (False, True)):
        expected = sorted((key for key in stored if start <= key < stop), reverse=reverse)
        assert list(disk.keys(start, stop, reverse)) == expected
        assert list(disk.scan(start, stop, reverse)) == [(key, b"1") for key in expected]
    disk.close()


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("where", [0.001, 0.5, 0.9], ids=["first block", "middle", "last block"])
def test_a_scan_never_steps_over_a_damaged_block(tmp_path, where, reverse):
    rng, troubles = random.Random(0), []
    disk = LevelDisk(tmp_path)
    asyncio.run(disk.write({bytes([n]): rng.randbytes(5000) for n in range(1, 6)}, sync=True))
    disk.close()
    LevelDisk(tmp_path).close()
    (table,) = tmp_path.glob("*.ldb")
    with table.open("r+b") as file:
        file.seek(int(where * table.stat().st_size))
        file.write(b"rot")
    disk = LevelDisk(tmp_path, lambda _, error: troubles.append(error))
    seen = []
    with pytest.raises(DiskDamaged):
        seen.extend(key[0] for key in disk.keys(b"\1", b"\6", reverse))
    assert seen == sorted(range(1, 6), reverse=reverse)[: len(seen)]
    assert len(troubles) == 1
    disk.close()


def test_a_snapshot_has_every_write_that_has_ended_and_no_later_one(tmp_path):
    async def story(disk):
        seen = []
        for value in map(str.encode, map(str, range(50))):
            write, given_up = (
                asyncio.create_task(disk.write({key: value}, sync=True)) for key in (b"key", b"other")
            )
            await asyncio.sleep(0)
            given_up.cancel()
            while not write.done():
                disk.snapshot()
                await asyncio.sleep(0)
            seen.append((value, disk.snapshot()))
        assert all(snapshot.get(b"key") == value for value, snapshot in seen)

    with closing(LevelDisk(tmp_path / "own")) as disk:
        asyncio.run(story(disk))


@pytest.mark.parametrize("scan", [False, True], ids=["lookups", "scan"])
def test_only_reads_on_the_loop_fill_the_cache(tmp_path, scan):
    stored = {b"%04d" % n: b"%04d" % n * 250 for n in range(2000)}

    async def story(disk):
        def read():
            return dict(disk.scan(b"0", b"9")) if scan else {key: disk.get(key) for key in stored}

        def memory():
            return int(disk._db.get_property(b"leveldb.approximate-memory-usage"))

        await disk.write(stored, sync=False)
        await disk.flush()
        before = memory()
        assert await disk.reads.in_thread(b"", read) == stored
        assert memory() == before
        assert read() == stored
        assert memory() > before + 1_000_000

    with closing(LevelDisk(tmp_path)) as disk:
        asyncio.run(story(disk))
