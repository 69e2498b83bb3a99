"""What an index of sorted rows asks of its map and reduce functions, whatever their language."""

from collections.abc import AsyncIterator, Callable
from typing import Protocol

from couchring.indexing.definition import Definition, View
from couchring.indexing.rows import Mapped

Mapper = Callable[[Definition, list[str], list[bytes]], AsyncIterator[Mapped]]
"""`Functions.map` for any definition in one language."""


class Reducer(Protocol):
    """Each call does many groups, since a user's function is a round trip to a worker. No group is empty."""

    async def reduce(self, groups: list[list[bytes]]) -> list[bytes]:
        """A partial reduction for each group of rows."""

    async def rereduce(self, groups: list[list[bytes]]) -> list[bytes]:
        """One for each group of partial reductions."""

    def finish(self, partial: bytes) -> bytes:
        """The value that a client gets."""


class Functions(Protocol):
    """Of one definition in one database."""

    def map(self, ids: list[str], docs: list[bytes]) -> AsyncIterator[Mapped]:
        """The rows of the documents, in order and in parts of bounded size."""

    def reducer(self, view: View, *, building: bool = False) -> Reducer: ...
