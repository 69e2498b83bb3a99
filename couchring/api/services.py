"""What handlers call."""

from collections.abc import Callable
from dataclasses import dataclass, field

from couchring.auth.service import Auth
from couchring.cluster.site import Site
from couchring.documents.model import Document
from couchring.documents.user import User
from couchring.partition.shardmap import Database
from couchring.quorum.coordinator import Coordinator
from couchring.quorum.db_updates import DatabaseUpdates
from couchring.quorum.find import Mango
from couchring.quorum.views import Views
from couchring.rebalance.service import Rebalancer
from couchring.replicator.service import Replicator
from couchring.views.javascript.engine import JavaScript

Guard = Callable[[Document], Document | None]
"""What a user may see of a document: all of it, a version with other bodies, or nothing."""


@dataclass
class Buffers:
    used: int = 0
    """Bytes of request bodies that are held in memory."""


@dataclass(frozen=True)
class Services:
    site: Site
    coordinator: Coordinator
    auth: Auth
    views: Views
    mango: Mango
    replicator: Replicator
    db_updates: DatabaseUpdates
    rebalancer: Rebalancer
    js: JavaScript
    etcd_urls: list[str]
    """Empty on a single node."""
    secret: bytes
    buffers: Buffers = field(default_factory=Buffers)
    guards: list[Callable[[Database, User], Guard | None]] = field(default_factory=list)
    """Each is asked before a user reads from a database, and returns None for one that it does not guard."""
