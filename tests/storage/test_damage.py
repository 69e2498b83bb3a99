"""Real LevelDB directories, with one file or folder spoilt: all is served, or nothing is touched."""

import asyncio
import os
import shutil
from contextlib import closing
from itertools import product
from random import Random

import pytest

from couchring.errors import DiskDamaged
from couchring.storage.directory import last_damaged, open_directory, salvage_directory, set_aside
from couchring.storage.log_format import read_records
from couchring.storage.watermark import read_watermark
from tests.storage.damage import LOSSES, TEARS, contents, framed, newest, remove, tear

STORES = "data", "attachments", "indexes"
KEPT = {b"k%03d" % n: Random(n).randbytes(40_000 if n % 25 == 7 else 200) for n in range(60)}
FILES = "CURRENT", "MANIFEST-*", "*.log", "*.ldb", "LOCK", "LOG"
VITAL = [f"{store}/{file}" for store in STORES[:2] for file in FILES[:4]] + list(STORES[:2])
SPARE = [
    *(f"{store}/{file}" for store in STORES[:2] for file in FILES[4:]),
    *(f"indexes/{file}" for file in FILES),
    *("indexes", "FORMAT", "data.synced", "attachments.synced"),
]


async def furnish(directory):
    """Some keys end in tables, by way of two flushes, and some in the log."""
    with closing(open_directory(directory)) as disks:
        for disk in (disks.data, disks.attachments, disks.indexes):
            for count, (key, value) in enumerate(KEPT.items()):
                await disk.write({key: value}, sync=True)
                if count in (20, 40):
                    await disk.compact(b"k", b"l")


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    asyncio.run(furnish(directory := tmp_path_factory.mktemp("original")))
    return directory


@pytest.fixture
def directory(original, tmp_path):
    return shutil.copytree(original, tmp_path / "node")


def held(directory):
    with closing(open_directory(directory)) as disks:
        return [dict(disk.scan(b"k", b"l")) for disk in (disks.data, disks.attachments, disks.indexes)]


def assert_refused_untouched(directory, naming):
    before = contents(directory)
    with pytest.raises(DiskDamaged, match=naming):
        open_directory(directory)
    assert contents(directory) == before


@pytest.mark.parametrize(("pattern", "loss"), list(product(VITAL, LOSSES)))
def test_the_loss_of_a_vital_file_is_refused_and_can_be_salvaged(directory, pattern, loss):
    loss(newest(directory, pattern))
    assert_refused_untouched(directory, f"{pattern.split('/')[0]}/")
    salvage_directory(directory)
    for store, found in zip(STORES[:2], held(directory), strict=False):
        assert found.items() <= KEPT.items()
        if not pattern.startswith(store) or "CURRENT" in pattern or "MANIFEST" in pattern:
            assert found == KEPT


@pytest.mark.parametrize(("pattern", "loss"), list(product(SPARE, LOSSES)))
def test_the_loss_of_any_other_file_loses_nothing(directory, pattern, loss):
    loss(newest(directory, pattern))
    data, attachments, indexes = held(directory)
    assert data == attachments == KEPT
    # An index may go back to an earlier state, from which it catches up.
    assert list(indexes.items()) == list(KEPT.items())[: len(indexes)]


@pytest.mark.parametrize(("how", "size", "marked"), list(product(TEARS, (300, 100_000), (True, False))))
def test_a_torn_write_at_the_end_of_every_log_and_manifest_is_dropped(directory, how, size, marked):
    for store, pattern in product(STORES, ("*.log", "MANIFEST-*")):
        tear(newest(directory / store, pattern), how, size)
    for mark in [] if marked else list(directory.glob("*.synced")):
        mark.unlink()
    assert held(directory) == [KEPT] * 3


@pytest.mark.parametrize(("pattern", "filler"), list(product(("*.log", "MANIFEST-*"), (b"\0", b"x"))))
def test_damage_in_the_middle_is_no_torn_tail_even_without_a_watermark(directory, pattern, filler):
    (directory / "data.synced").unlink()
    with newest(directory / "data", pattern).open("r+b") as file:
        file.seek(50)
        file.write(filler * 20)
    assert_refused_untouched(directory, "not its end")


def test_damage_to_the_last_acknowledged_write_is_no_torn_tail(directory):
    with newest(directory, "data/*.log").open("r+b") as file:
        file.seek(-100, os.SEEK_END)
        file.write(bytes(100))
    assert_refused_untouched(directory, "bytes were written")


@pytest.mark.parametrize("pattern", ["*.log", "MANIFEST-*"])
def test_a_file_that_is_cut_between_two_records_is_noticed(directory, pattern):
    path = newest(directory / "data", pattern)
    records, _ = read_records(whole := path.read_bytes())
    shorter = b""
    for record in records:
        path.write_bytes(shorter)
        assert_refused_untouched(directory, "data/")
        shorter += framed(record, len(shorter))
    assert shorter == whole


@pytest.mark.parametrize("pattern", VITAL)
def test_a_missing_file_is_noticed_without_a_watermark(directory, pattern):
    for path in (newest(directory, pattern), *directory.glob("*.synced")):
        remove(path)
    assert_refused_untouched(directory, "is missing")


def test_the_watermark_follows_the_logs_and_covers_only_what_is_synced(tmp_path):
    async def write(*syncs):
        with closing(open_directory(tmp_path)) as disks:
            for count, sync in enumerate(syncs):
                await disks.attachments.write({b"k%d" % count: bytes(400_000)}, sync=sync)
        log = newest(tmp_path, "attachments/*.log")
        return log.stat().st_size - read_watermark(log.parent)[int(log.stem)]

    assert asyncio.run(write(*[True] * 8)) == 0
    assert asyncio.run(write(True, False, False, True)) == 0
    assert asyncio.run(write(True, False)) > 400_000


def test_files_that_were_set_aside_can_be_brought_back(directory):
    (directory / "data/CURRENT").unlink()
    set_aside(directory)
    assert held(directory) == [{}] * 3
    salvage_directory(directory, last_damaged(directory))
    assert held(directory) == [KEPT, KEPT, {}]
    assert last_damaged(directory) is None
    assert len(list(directory.glob("replaced-*/data/CURRENT"))) == 1
