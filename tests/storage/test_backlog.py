"""A disk tells how near LevelDB is to stopping its writers."""

import asyncio
from contextlib import closing

from couchring.storage.disk import LevelDisk
from couchring.storage.watermark import Watermark


def test_the_backlog_grows_with_each_table_of_the_first_level_until_a_compaction(tmp_path):
    async def story(disk):
        backlogs = []
        for _ in range(5):
            await disk.write({b"a": b"1", b"z": b"2"}, sync=False)
            await disk.flush()
            backlogs.append(disk.backlog())
        # The first two tables overlap nothing in the next level, so they go further down at once.
        assert backlogs == [0, 0, 1 / 12, 2 / 12, 3 / 12]
        await disk.compact(b"a", b"zz")
        assert disk.backlog() == 0

    with closing(LevelDisk(tmp_path)) as disk:
        asyncio.run(story(disk))


def test_a_flush_is_late_once_the_next_log_is_half_as_long(tmp_path):
    folder = tmp_path / "data"
    folder.mkdir()
    with closing(Watermark(folder)) as watermark:

        def is_late_after(log, length):
            (folder / log).write_bytes(bytes(length))
            watermark.note_write(True)
            return watermark.is_flush_late()

        assert not is_late_after("000003.log", 1000)
        assert not is_late_after("000005.log", 400)
        assert is_late_after("000005.log", 600)
        (folder / "000003.log").unlink()
        assert not watermark.is_flush_late()
