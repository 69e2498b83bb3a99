"""Reading a copy's documents as they are stored, a page at a time, for another copy to store as they are.

A page follows the copy's sequence. So the copy that takes it only ever appends, is sound after every page,
and can go on from an ordinary checkpoint, with the same source or another.
"""

from collections.abc import Callable, Iterator
from zlib import crc32

from msgspec import Struct

from couchring.config.core import PAGE_BYTES
from couchring.storage import keys, records
from couchring.storage.reader import CopyReader
from couchring.storage.records import Change, Position, encode

_SCANNED_PER_ROW = 4
"""A page of a narrow range ends after so many changes for each row that it could hold."""
_PAGE_BYTES_WITH_ATTACHMENTS = 16 * PAGE_BYTES
"""The attachments are not in the page, but they must be fetched before it is stored."""


class StoredDocument(Struct, array_like=True, gc=False):
    change: Change
    record: bytes
    """An encoded `Document`, with the content of every leaf."""
    plain: bool
    """It is not local, and has one leaf, no attachment and no purge: the record is all there is to store."""


class RecordPage(Struct, array_like=True):
    documents: list[StoredDocument]
    reached: Position
    more: bool
    digest: int
    """Of the documents as they were read from the disk."""

    def is_intact(self) -> bool:
        return _digest(self.documents) == self.digest


def read_page(
    snapshot: CopyReader, since: Position, wanted: Callable[[str], bool] | None, rows: int
) -> RecordPage:
    """Local documents come last, once the others are all read."""
    head, documents = snapshot.meta(), list[StoredDocument]()
    local_seq = since.local_seq
    stop = _read(snapshot, snapshot.changes(since.seq), wanted, rows, documents)
    seq = head.seq if stop is None else stop
    if stop is None:
        stop = _read(snapshot, snapshot.log(keys.LOCAL_CHANGE, local_seq), wanted, rows, documents)
        local_seq = head.local_seq if stop is None else stop
    return RecordPage(documents, Position(head.line, seq, local_seq), stop is not None, _digest(documents))


def _read(
    snapshot: CopyReader,
    changes: Iterator[Change],
    wanted: Callable[[str], bool] | None,
    rows: int,
    documents: list[StoredDocument],
) -> int | None:
    """Add to `documents`. Returns the last sequence number that was read, or None if there are no more."""
    get, key_of, most_scanned = snapshot.disk.get, snapshot.document_key, rows * _SCANNED_PER_ROW
    size = attached = 0
    for scanned, change in enumerate(changes, 1):
        if (wanted is None or wanted(change.id)) and (record := get(key_of(change.id))):
            leaves = change.leaves
            plain = len(leaves) == 1 and records.is_self_contained(record)
            if not plain:
                doc = snapshot.add_revisions(records.decode_document(record), [leaf.rev for leaf in leaves])
                record = encode(doc)
                attached += sum(leaf.size for leaf in leaves)
            documents.append(StoredDocument(change, record, plain))
            size += len(record)
            if len(documents) >= rows or size > PAGE_BYTES or attached > _PAGE_BYTES_WITH_ATTACHMENTS:
                return change.seq
        if scanned >= most_scanned:
            return change.seq
    return None


def _digest(documents: list[StoredDocument]) -> int:
    return crc32(encode(documents))
