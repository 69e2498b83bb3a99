import asyncio
from contextlib import closing

from couchring.storage.blobs import Blobs
from couchring.storage.disk import LevelDisk


def test_a_blob_that_is_erased_twice_at_once_can_be_written_anew(tmp_path):
    """A compaction and the emptying of the trash may both find it unused."""

    async def content():
        yield b"bytes"

    async def story():
        with closing(LevelDisk(tmp_path)) as disk:
            blobs = Blobs(disk)
            await blobs.write(b"key", content())
            await asyncio.gather(blobs.erase(b"key"), blobs.erase(b"key"), blobs.write(b"key", content()))
            assert blobs.has(b"key")
            assert blobs.chunk(b"key", 0) == b"bytes"

    asyncio.run(story())
