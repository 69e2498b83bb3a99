"""The values that a copy stores beside its documents. A field may be added at the end, with a default."""

from msgspec import Raw, Struct, msgpack

from couchring.documents.model import Document, Leaf, Revision, Stamp
from couchring.partition.ring import Range

NO_STAMP: Stamp = (0, 0)

Listed = tuple[str, Stamp]
"""A document's id and the write that made its state: enough to tell whether a copy needs it."""


class Totals(Struct, array_like=True, gc=False):
    doc_count: int = 0
    deleted_count: int = 0
    size: int = 0
    """Bytes in the bodies and attachments of the leaves."""

    def add(self, leaves: list[Leaf], sign: int) -> None:
        if not leaves:
            return
        if leaves[0].deleted:
            self.deleted_count += sign
        else:
            self.doc_count += sign
        for leaf in leaves:
            self.size += sign * leaf.size


class Meta(Totals, array_like=True, gc=False):
    database: str = ""
    line: int = 0
    """The line of the last write."""
    seq: int = 0
    local_seq: int = 0
    """Local documents are numbered apart, because a write to one does not change `update_seq`."""
    purge_count: int = 0
    stale_size: int = 0
    """Roughly the bytes that a compaction would free."""
    hint_for: int = 0
    """In a hint, the copy whose writes it holds."""
    hint_range: Range = (0, 0)
    conflict_count: int = 0
    forgotten: int = 0
    """The last entry removed from the PURGED log. An index that has not passed it must be built anew."""


class Change(Struct, array_like=True, gc=False):
    """A document's entry in the sequence of a copy."""

    seq: int
    id: str
    leaves: list[Leaf]
    """Empty if the document has been purged."""
    stamp: Stamp
    via: Stamp
    """Where this state was on the copy that sent it, if it came unchanged from another."""


class Line(Struct, frozen=True, array_like=True, gc=False):
    """A stretch of a copy's history that one run of its node wrote.

    A disk restored from a snapshot uses sequence numbers a second time, but never on the same line.
    """

    id: int
    after_seq: int
    after_local_seq: int = 0


class Position(Struct, frozen=True, array_like=True, gc=False):
    """A point in a copy's history."""

    line: int = 0
    seq: int = 0
    local_seq: int = 0


class _Stamped(Struct, array_like=True, gc=False):
    """The start of a stored document; the decoder skips the rest."""

    id: str
    seq: int
    stamps: list[Stamp]


class _TreeOutline(Struct, array_like=True, gc=False):
    leaves: Raw
    parents: Raw
    purges: tuple[Raw, ...] = ()


class _RevisionOutline(Struct, array_like=True, gc=False):
    rev: Raw
    deleted: bool
    body: Raw
    attachments: tuple[Raw, ...] = ()


class _Outline(Struct, array_like=True, gc=False):
    """A stored document, of which the decoder builds neither the history nor the body."""

    id: Raw
    seq: int
    stamps: Raw
    tree: _TreeOutline
    revisions: list[_RevisionOutline]
    modified: int = 0
    readership: tuple[Raw, ...] | None = None


encode = msgpack.Encoder().encode
decode_document = msgpack.Decoder(Document).decode
decode_stamped = msgpack.Decoder(_Stamped).decode
decode_revision = msgpack.Decoder(Revision).decode
decode_change = msgpack.Decoder(Change).decode
decode_meta = msgpack.Decoder(Meta).decode
decode_totals = msgpack.Decoder(Totals).decode
decode_lines = msgpack.Decoder(list[Line]).decode
decode_position = msgpack.Decoder(Position).decode
_decode_outline = msgpack.Decoder(_Outline).decode


def is_self_contained(record: bytes) -> bool:
    """Whether a stored document with one leaf has no purge, no attachment and no readership to index."""
    outline = _decode_outline(record)
    return not (outline.tree.purges or outline.revisions[0].attachments or outline.readership)


def renumbered(record: bytes, change: Change, seq: int) -> bytes:
    """The stored document of this change, with another sequence number.

    A record is one byte that counts its fields, then the id and the number, then the rest.
    """
    if seq == change.seq:
        return record
    return record[:1] + encode((change.id, seq))[1:] + record[len(encode((change.id, change.seq))) :]
