"""What the catalog holds. Each record is JSON under the key `table/name`."""

from collections.abc import Callable
from typing import Generic, Literal, TypeVar

from msgspec import Struct, field, json

from couchring.cluster.messages import FIRST_PROTOCOL, FIRST_RELEASE
from couchring.partition.shardmap import Copy, Database
from couchring.partition.workers import number_of

T = TypeVar("T")

MemberState = Literal["active", "draining", "removed"]


class Table(Generic[T]):
    def __init__(self, name: str, record: type[T]) -> None:
        self.prefix = name + "/"
        self.decode: Callable[[bytes], T] = json.Decoder(record).decode
        self.encode: Callable[[T], bytes] = json.encode


class _DatabaseTable(Table[Database]):
    """The first release would show members all of a database with access by document, and drop its key.

    So the record of such a database is wrapped in an object, which that release cannot decode.
    """

    _OPENING = b'{"by_document":'

    def __init__(self) -> None:
        super().__init__("db", Database)
        plain, opening = self.decode, self._OPENING
        self.decode = lambda text: plain(text[len(opening) : -1] if text.startswith(opening) else text)
        self.encode = lambda db: b"%b%b}" % (opening, json.encode(db)) if db.access_key else json.encode(db)


class ChangeCounter(Struct, frozen=True, omit_defaults=True):
    """The changes that one node has made to the catalog."""

    counts: dict[str, int]
    """How many, in each of its latest series. The names of series sort by age."""
    epoch: int = 0
    """Of the last one, once a filling has given the record another."""


class Identity(Struct, frozen=True):
    id: str
    salt: str
    """With COUCHRING_SECRET, it makes the key that signs cookies."""
    generation: int = 0
    """Goes up each time that etcd is filled from a node's copy. It is the high part of the epoch."""
    space: str = ""
    """The random key prefix of that filling."""
    inherits: int = 0
    """The epoch of the copy that it was filled from."""
    earlier: tuple[int, ...] = ()
    """For each generation before that copy's, the latest epoch that some filling has taken in."""
    vector: dict[str, ChangeCounter] | None = field(default=None, name="marks")
    """That of the copy that it was filled from, if it tells that copy's history from any other."""
    grafted: tuple[str, ...] = ()
    """The keys that the filling took from a restored etcd, and not from that copy."""


class Member(Struct, frozen=True):
    """One worker of a node. The state of the first is that of the node."""

    name: str
    host: str
    peer_port: int
    url: str
    zone: str
    disk: str
    """Made with the data directory. A member that comes back with another has lost its data."""
    state: MemberState = "active"
    moves: int = 0
    """How often the name has gone to another address or disk."""
    protocol: int = FIRST_PROTOCOL
    release: str = FIRST_RELEASE
    workers: int = 1
    """How many its node was last started with. A worker with a higher number is on its way out."""

    @property
    def is_surplus(self) -> bool:
        return number_of(self.name) > self.workers


class Retirement(Struct, frozen=True):
    """The proof that data may be erased. It is committed together with the change that frees that data."""

    db: str
    db_id: str
    epoch: int
    """At which it was written. Unlike an entry's own epoch, this outlasts a filling of etcd."""
    copies: tuple[Copy, ...] | None = None
    """None for the whole database, with its hints and attachments."""


class DeletedDatabase(Struct, frozen=True):
    """A database that can still be brought back. Its copies stay until a retirement replaces this record."""

    db: Database
    deleted: int
    expires: int
    disks: dict[str, str]
    """Of the members that had copies."""


IDENTITY = Table("cluster", Identity)
SELF = "identity"
"""The one name in IDENTITY."""
MEMBERS = Table("node", Member)
COUNTERS = Table("mark", ChangeCounter)
DATABASES: Table[Database] = _DatabaseTable()
RETIREMENTS = Table("retired", Retirement)
"""That of a whole database is named by the database's id."""
DELETED = Table("deleted", DeletedDatabase)
"""Named by the database's id."""
SETTINGS = Table("config", dict[str, str])
"""Defaults for every node, one record per section."""
