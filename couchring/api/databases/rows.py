"""The answer of `_all_docs` or of a view: a head and rows, for a client as JSON or for a list function."""

from abc import ABC, abstractmethod
from collections.abc import AsyncIterator
from typing import Any

from couchring.documents.json import encode

ROW_END = b",\r\n"
"""One row a line, as in CouchDB: some clients read a large listing by lines."""

CLOSING = b"\r\n]}\n"

Rows = list[bytes] | AsyncIterator[bytes]
"""Some whole rows, or the pieces of one row, whose document may have attachments of any size."""


class RowsAnswer(ABC):
    """A query that has been checked. Nothing is read until `begin`, which comes before the other methods."""

    __slots__ = ()

    @abstractmethod
    async def begin(self) -> None: ...

    @abstractmethod
    def head(self) -> dict[str, Any]:
        """The members of the answer that come before `rows`."""

    @abstractmethod
    def _rows(self) -> AsyncIterator[Rows]: ...

    async def json(self) -> AsyncIterator[bytes]:
        yield self._opening()
        separator = b""
        async for rows in self._rows():
            if not isinstance(rows, list):
                yield separator
                async for piece in rows:
                    yield piece
            elif rows:
                yield separator + ROW_END.join(rows)
            else:
                continue
            separator = ROW_END
        yield CLOSING

    def _opening(self) -> bytes:
        head = encode(self.head())[:-1]
        return head + (b',"rows":[\r\n' if head != b"{" else b'"rows":[\r\n')

    async def whole_rows(self) -> AsyncIterator[list[bytes]]:
        """Some at a time, for a list function."""
        async for rows in self._rows():
            if not isinstance(rows, list):
                yield [b"".join([piece async for piece in rows])]
            elif rows:
                yield rows


async def begun_json(answer: RowsAnswer) -> AsyncIterator[bytes]:
    await answer.begin()
    async for piece in answer.json():
        yield piece
