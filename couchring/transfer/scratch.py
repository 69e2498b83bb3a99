"""A value for each document id, in a temporary file, since the ids may not all fit in memory."""

import sqlite3
from collections.abc import Iterable, Iterator
from typing import Self


class IdTable:
    def __init__(self) -> None:
        # With no name, SQLite makes a private file, and removes it even if the process is killed.
        self._db = sqlite3.connect("")
        self._db.execute("pragma journal_mode = off")
        self._db.execute("create table ids (id blob primary key, value blob) without rowid")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._db.close()

    def add(self, doc_id: str) -> bool:
        """Whether it is new."""
        return self._db.execute("insert or ignore into ids values (?, x'')", (doc_id.encode(),)).rowcount == 1

    def put(self, pairs: Iterable[tuple[str, bytes]]) -> None:
        rows = ((doc_id.encode(), value) for doc_id, value in pairs)
        self._db.executemany("replace into ids values (?, ?)", rows)

    def pop(self, doc_id: str) -> bytes | None:
        key = (doc_id.encode(),)
        found = self._db.execute("select value from ids where id = ?", key).fetchone()
        self._db.execute("delete from ids where id = ?", key)
        return None if found is None else bytes(found[0])

    def pages(self, size: int) -> Iterator[dict[str, bytes]]:
        rows = self._db.execute("select id, value from ids")
        while page := rows.fetchmany(size):
            yield {key.decode(): value for key, value in page}
