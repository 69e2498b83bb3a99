import asyncio

from couchring.cluster.mirror import Entry, Mirror
from couchring.storage.directory import open_directory
from couchring.storage.journal import Journal


def test_a_copy_that_jumped_ahead_does_not_tell_what_changed_on_the_way(tmp_path):
    """It cannot know of a record that was made and deleted in between."""

    async def story():
        mirror = Mirror(Journal(disks.data))
        mirror.replace([Entry("kept", b"1", 3)], 10)
        mirror.apply([Entry("new", b"2", 11)], 11)
        await mirror.journal.close()
        return mirror.changes_since(9), mirror.changes_since(10)

    disks = open_directory(tmp_path)
    try:
        assert asyncio.run(story()) == (None, [Entry("new", b"2", 11)])
    finally:
        disks.close()
