"""The register of those who follow a database's changes, and must still hear of its deletions."""

from collections.abc import Awaitable, Callable, Sequence

from msgspec import Struct

from couchring.cluster.catalog import Catalog
from couchring.cluster.messages import Call
from couchring.cluster.peers import Peers
from couchring.errors import CouchError, Unavailable
from couchring.feeds.tokens import START
from couchring.handoff.translation.seqmap import Piece


class Consumer(Struct, frozen=True, array_like=True):
    name: str
    """Says to an operator which one it is. Every node gives it the same name."""
    position: list[Piece] | None
    """It needs the changes after this. None if it has turned out to read some other database."""
    trouble: str | None = None
    """Why it is not moving on, if it is not."""
    presumed: bool = False
    """The node knows only that it exists. The word of the node that runs it counts instead."""
    reads_purges: bool = False
    """It must also hear that a tombstone has been erased."""


def presumed(name: str) -> Consumer:
    return Consumer(name, START, presumed=True)


ConsumerSource = Callable[[str], Awaitable[list[Consumer]]]
"""Given a database's name, the consumers of one kind that this node knows. Raises Unavailable if unsure."""


class ListConsumers(Call[list[Consumer]]):
    wire_name = "ListConsumers"
    db: str


class Consumers:
    def __init__(self, peers: Peers, catalog: Catalog, sources: Sequence[ConsumerSource]) -> None:
        self._peers, self._catalog, self._sources = peers, catalog, sources
        peers.serve(ListConsumers, self._on_list)

    async def of(self, database: str) -> list[Consumer]:
        """Of the whole cluster. A node that cannot answer may run any job, so it counts as a consumer."""
        found: dict[str, list[Consumer]] = {}
        for node in self._catalog.members():
            for consumer in await self._ask(node, database):
                found.setdefault(consumer.name, []).append(consumer)
        return [
            consumer
            for reports in found.values()
            for consumer in [each for each in reports if not each.presumed] or reports[:1]
            if consumer.position is not None
        ]

    async def _ask(self, node: str, database: str) -> list[Consumer]:
        name = f"the jobs of node {node}"
        try:
            return await self._peers.call(node, ListConsumers(database))
        except Unavailable:
            return [Consumer(name, START)]
        except CouchError:
            return [Consumer(name, START, "the node cannot list them, and may need an upgrade")]

    async def _on_list(self, call: ListConsumers, _sender: str) -> list[Consumer]:
        return [consumer for source in self._sources for consumer in await source(call.db)]
