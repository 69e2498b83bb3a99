import asyncio

from couchring.storage import updates
from couchring.storage.disk import LevelDisk
from couchring.storage.journal import Journal


def test_old_deletions_are_forgotten_but_not_a_database_made_again(tmp_path, monkeypatch):
    monkeypatch.setattr(updates, "REMEMBERED_DELETIONS", 2)

    async def history(disk):
        journal = Journal(disk)
        log = updates.UpdateLog(journal)
        for epoch, step in enumerate(["+a", "+b", "-a", "-b", "+b", "+c", "-c", "+d", "-d"], 1):
            (log.created if step[0] == "+" else log.deleted)(step[1], epoch)
        await journal.durable()
        await journal.close()
        return [f"{kind} {name}" for _, kind, name in log.lives(b"")]

    disk = LevelDisk(tmp_path)
    assert asyncio.run(history(disk)) == ["created b", "created c", "deleted c", "created d", "deleted d"]
    disk.close()
