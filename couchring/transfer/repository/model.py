"""What a repository stores. These structs are its format: a field may be added, with a default."""

from datetime import datetime

from msgspec import Raw, Struct

from couchring.transfer.databases import Description

FORMAT = 1


class RepositoryConfig(Struct):
    format: int
    id: str
    """Also the salt of the keys."""
    encrypted: bool
    check: bytes
    """Nothing, sealed. It tells a wrong passphrase from damage."""


class SavedBlob(Struct, array_like=True, gc=False):
    """An attachment's bytes as the server stores them, in objects of their own."""

    attachment: str
    name: str
    chunks: int
    length: int

    @property
    def objects(self) -> list[str]:
        return [f"{self.name}.{number}" for number in range(self.chunks)]


class SavedRevision(Struct, array_like=True, omit_defaults=True, gc=False):
    text: Raw
    """With `_revisions`. Its attachments are either all inline, or all stubs for the blobs."""
    blobs: list[SavedBlob] = []


class SavedDocument(Struct, array_like=True, gc=False):
    """The whole state of a document. It replaces any earlier one. A pack is a list of these."""

    id: str
    leaves: list[SavedRevision]
    """None at all if it has been purged."""


class SavedDatabase(Struct, kw_only=True, omit_defaults=True):
    name: str
    description: Description | None = None
    """None if the database has been deleted."""
    instance: str = ""
    """Tells it from another database that has had the name."""
    seq: str = "0"
    purges: int = 0
    """The server's count of purges, as far as the packs account for them."""
    documents: int = 0
    local: list[str] = []
    """The objects that hold all of its local documents."""
    packs: list[str] = []
    """Those that this entry adds, the oldest first."""
    fresh: bool = False
    """The packs of earlier entries do not count."""
    complete: bool = True
    """The end of the changes feed was reached. Otherwise this is only a place to resume from."""


class Lineage(Struct, frozen=True):
    """What the last pruning left."""

    generation: int = 0
    first: int = 1
    """The oldest entry that counts."""
    base: str | None = None
    """An object with a list of SavedDatabase, which stands for all entries up to and including `first`."""


class LogEntry(Struct, kw_only=True, omit_defaults=True):
    number: int
    time: datetime
    source: str
    """The server's uuid."""
    lineage: Lineage
    is_snapshot: bool = False
    """It ends a backup, so it can be restored."""
    databases: list[SavedDatabase] = []
    """Those that have changed."""
    missed: list[str] = []
    """The databases that could not be read."""
    bytes: int = 0
    summary: list[SavedDatabase] | None = None
    """In every hundredth entry: all databases as they were before it, without their packs."""
