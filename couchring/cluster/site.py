"""The parts of a node that every layer above the cluster builds on."""

from collections import Counter
from dataclasses import dataclass, field

from couchring.cluster.catalog import Catalog
from couchring.cluster.copies import LocalCopies
from couchring.cluster.peers import Peers
from couchring.cluster.problems import Problems
from couchring.cluster.releases import Releases
from couchring.config.values import Config
from couchring.environment import Environment
from couchring.storage.store import Store


@dataclass(frozen=True)
class Site:
    name: str
    env: Environment
    config: Config
    store: Store
    peers: Peers
    catalog: Catalog
    copies: LocalCopies
    problems: Problems
    missed_quorums: Counter[str] = field(default_factory=Counter)
    """Of "read" and "write", for the metrics."""

    @property
    def releases(self) -> Releases:
        return Releases(self.catalog, self.peers)
