"""What a user may see of the documents that they read."""

from collections.abc import Callable, Sequence

from couchring.documents.model import Document
from couchring.documents.user import User
from couchring.partition.shardmap import Database

Guard = Callable[[Document], Document | None]
"""Gives all of a document, a version with other bodies, or nothing."""

Guards = Sequence[Callable[[Database, User], Guard | None]]
"""Each is asked before a user reads from a database, and returns None for one that it does not guard."""
