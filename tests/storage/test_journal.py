"""Group commit, on real LevelDB."""

import asyncio

from couchring.storage import journal as journal_module
from couchring.storage.disk import LevelDisk
from couchring.storage.journal import Journal


class CountingDisk(LevelDisk):
    def __init__(self, path):
        super().__init__(path)
        self.batches = []

    async def write(self, batch, *, sync):
        self.batches.append((sorted(batch), sync))
        await super().write(batch, sync=sync)


def batches_of(directory, story):
    async def main():
        journal = Journal(disk := CountingDisk(directory))
        try:
            await asyncio.wait_for(story(journal), 60)
            await journal.close()
        finally:
            disk.close()
        return disk.batches

    return asyncio.run(main())


async def stage_unhurried(journal, key):
    with journal.unhurried():
        journal.staged[key] = b""
        journal.commit_soon()
    for _ in range(10):
        await asyncio.sleep(0)


def test_an_unhurried_write_shares_the_next_commit(tmp_path, monkeypatch):
    monkeypatch.setattr(journal_module, "UNHURRIED_SECONDS", 3600)

    async def story(journal):
        await stage_unhurried(journal, b"mark")
        assert (journal.get(b"mark"), journal.disk.get(b"mark")) == (b"", None)
        journal.staged[b"write"] = b""
        await journal.durable()

    assert batches_of(tmp_path, story) == [([b"mark", b"write"], True)]


def test_unhurried_writes_are_committed_though_nothing_else_is(tmp_path):
    async def story(journal):
        for key in (b"first", b"second"):
            await stage_unhurried(journal, key)
            while journal.is_staged(key):
                await asyncio.sleep(0.01)

    assert batches_of(tmp_path, story) == [([b"first"], True), ([b"second"], True)]


def test_closing_commits_an_unhurried_write(tmp_path, monkeypatch):
    monkeypatch.setattr(journal_module, "UNHURRIED_SECONDS", 3600)
    assert batches_of(tmp_path, lambda journal: stage_unhurried(journal, b"mark")) == [([b"mark"], True)]
