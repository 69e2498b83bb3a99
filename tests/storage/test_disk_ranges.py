import asyncio
from itertools import product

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
