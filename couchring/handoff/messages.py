"""What copies say to each other."""

from msgspec import Struct

from couchring.cluster.messages import Call, DatabaseCall
from couchring.config.core import PAGE_ROWS
from couchring.documents.model import Document
from couchring.handoff.translation.seqmap import Piece
from couchring.partition.ring import Range
from couchring.storage.bulk import RecordPage
from couchring.storage.records import Line, Listed, Position

BULK_PROTOCOL = 2
"""The first in which a node sends stored records."""


class Backlog(Struct, array_like=True):
    listed: list[Listed]
    reached: Position
    more: bool
    lines: list[Line]
    head: int = 0
    """The source's latest sequence number."""


class Pull(DatabaseCall[Backlog]):
    """List what changed in a range of the copy `source` after a checkpoint."""

    wire_name = "Pull"
    source: int
    span: Range
    since: Position
    known: list[Piece]
    """With no checkpoint yet: other histories that the puller has whole, which may spare most of the list."""
    buckets: list[int] | None = None
    """List only the documents in these buckets of a digest."""
    rows: int = PAGE_ROWS
    line: int = 0
    """The puller's present line. What came unchanged from there need not be listed."""


class StoredRecords(Struct, array_like=True):
    page: RecordPage
    lines: list[Line]
    head: int


class PullRecords(DatabaseCall[StoredRecords]):
    """Like `Pull`, but with the documents themselves, as one snapshot of the source has them stored."""

    wire_name = "PullRecords"
    source: int
    span: Range
    since: Position
    rows: int


class Fetched(Struct, array_like=True):
    line: int
    docs: list[Document]
    """With the content of every leaf."""
    answered: int
    """How many of the ids this covers. A large answer stops early."""


class Fetch(DatabaseCall[Fetched]):
    wire_name = "Fetch"
    source: int
    ids: list[str]


class FetchChunk(Call[bytes | None]):
    wire_name = "FetchChunk"
    blob_key: bytes
    index: int


class Digest(DatabaseCall[list[int]]):
    wire_name = "Digest"
    copy: int
    span: Range


class CopyWrites(Struct, array_like=True):
    """New states from the lead's copy `source`, with the contents that are new."""

    target: int
    source: int
    line: int
    docs: list[Document]
    hint: bool = False
    """The receiver keeps them for `target`, whose node is down."""


class Replicate(DatabaseCall[None]):
    """Answered once the writes are on disk."""

    wire_name = "Replicate"
    writes: list[CopyWrites]


class Repair(DatabaseCall[None]):
    """A read has found that `target` lacks what `source` has."""

    wire_name = "Repair"
    target: int
    source: int
    listed: list[Listed]


class Offer(Struct, array_like=True):
    db: str
    map_id: int
    source: int
    span: Range
    head: Position


class Announce(Call[list[int]]):
    """These copies have changed. Answered once the receiver has pulled them, with the places of failures."""

    wire_name = "Announce"
    offers: list[Offer]


class Surveyed(Call[None]):
    """The receiver has pulled all that the sender had when their link was made."""

    wire_name = "Surveyed"
