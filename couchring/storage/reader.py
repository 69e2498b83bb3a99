"""Reading one copy: only what is committed, as it is now or as a snapshot shows it."""

from collections.abc import Callable, Iterable, Iterator
from heapq import merge
from itertools import islice
from operator import itemgetter

from couchring.documents.model import LOCAL, Document, Revision, Stamp
from couchring.storage import keys, records
from couchring.storage.disk import DiskReader, prefix_end
from couchring.storage.records import Change, Meta, Totals

LAST_ID = b"\xff"
"""After every id, since no UTF-8 text has this byte."""

_DEAD_IN_A_ROW = 16
"""Passing over so many deleted documents costs about as much as seeking the next that is not."""

_value = itemgetter(1)


def body_bytes(doc: Document | None) -> int:
    return len(doc.revisions[0].body) if doc and doc.revisions else 0


def beyond(key: bytes | None, start: bytes, stop: bytes, reverse: bool) -> tuple[bytes, bytes]:
    """What is left of a range once a scan has come to the key."""
    if key is None:
        return start, stop
    return (start, min(stop, key)) if reverse else (max(start, key + b"\0"), stop)


class CopyReader:
    def __init__(self, disk: DiskReader, prefix: bytes) -> None:
        self.disk = disk
        self.prefix = prefix
        self.database_key = prefix[: keys.DATABASE_KEY_BYTES]
        self.base = keys.DATA + prefix

    def snapshot(self) -> "CopyReader":
        """A reader whose successive reads agree with each other."""
        return self

    def document_key(self, doc_id: str) -> bytes:
        kind = keys.LOCAL_DOCUMENT if doc_id.startswith(LOCAL) else keys.DOCUMENT
        return self.base + kind + doc_id.encode()

    def revision_key(self, doc_id: str, rev: str) -> bytes:
        return self.base + keys.REVISION + keys.sized(doc_id) + rev.encode()

    def partition_key(self, partition: str) -> bytes:
        return self.base + keys.PARTITION + partition.encode()

    def meta(self) -> Meta:
        stored = self.disk.get(keys.META + self.prefix)
        return records.decode_meta(stored) if stored else Meta()

    def partition(self, name: str) -> Totals:
        stored = self.disk.get(self.partition_key(name))
        return records.decode_totals(stored) if stored else Totals()

    def document(self, doc_id: str) -> Document | None:
        """With the winner's content. It may be deleted, or purged and have no leaves."""
        stored = self.disk.get(self.document_key(doc_id))
        return records.decode_document(stored) if stored else None

    def stamps(self, doc_id: str, on_size: Callable[[int], None] | None = None) -> list[Stamp]:
        """They are stored with the winner's body, so `on_size` is told how much had to be read."""
        stored = self.disk.get(self.document_key(doc_id))
        if stored and on_size:
            on_size(len(stored))
        return records.decode_stamped(stored).stamps if stored else []

    def revision(self, doc_id: str, rev: str) -> Revision | None:
        """The content of a revision other than the winner."""
        stored = self.disk.get(self.revision_key(doc_id, rev))
        return records.decode_revision(stored) if stored else None

    def add_revisions(self, doc: Document, revs: Iterable[str]) -> Document:
        """Add to the document the contents of those revisions that the copy has."""
        loaded = {revision.rev for revision in doc.revisions}
        for rev in dict.fromkeys(revs):
            if rev not in loaded and rev in doc.tree.parents and (found := self.revision(doc.id, rev)):
                doc.revisions.append(found)
        return doc

    def documents(
        self, start: bytes = b"", stop: bytes = LAST_ID, reverse: bool = False, *, local: bool = False
    ) -> Iterator[tuple[bytes, Document]]:
        """By id, from `start` up to `stop` in UTF-8; deleted and purged ones too."""
        base = self.base + (keys.LOCAL_DOCUMENT if local else keys.DOCUMENT)
        cut, decode = len(base), records.decode_document
        return (
            (key[cut:], decode(value)) for key, value in self.disk.scan(base + start, base + stop, reverse)
        )

    def live_documents(
        self, start: bytes, stop: bytes, reverse: bool = False
    ) -> Iterator[tuple[bytes, Document]]:
        """Like `documents`, without those that are deleted, and without reading long runs of them."""
        while True:
            dead = 0
            for each in self.documents(start, stop, reverse):
                if (leaves := each[1].tree.leaves) and not leaves[0].deleted:
                    dead = 0
                    yield each
                elif (dead := dead + 1) == _DEAD_IN_A_ROW:
                    break
            else:
                return
            start, stop = beyond(each[0], start, stop, reverse)
            if (following := next(self.live(start, stop, reverse), None)) is None:
                return
            start, stop = (start, following[0] + b"\0") if reverse else (following[0], stop)

    def stored_documents(self, start: bytes) -> Iterator[Document]:
        """Every one from this id on, whoever may see it. It is for building indexes."""
        base = self.base + keys.DOCUMENT
        return map(records.decode_document, map(_value, self.disk.scan(base + start, base + LAST_ID)))

    def undecoded(self, after: str | None = None) -> Iterator[tuple[str, bytes]]:
        """The id of every document, local ones too, and its record, for a caller that decodes only some."""
        start = b"" if after is None else self.document_key(after) + b"\0"
        for kind in (keys.DOCUMENT, keys.LOCAL_DOCUMENT):
            base = self.base + kind
            for key, value in self.disk.scan(max(base, start), base + LAST_ID):
                yield key[len(base) :].decode(), value

    def live(self, start: bytes, stop: bytes, reverse: bool = False) -> Iterator[tuple[bytes, bytes]]:
        """The id and the winning revision of each document that is not deleted."""
        base = self.base + keys.LIVE
        cut = len(base)
        return ((key[cut:], rev) for key, rev in self.disk.scan(base + start, base + stop, reverse))

    def conflicted(
        self, start: bytes, stop: bytes, reverse: bool = False
    ) -> Iterator[tuple[bytes, Document]]:
        base = self.base + keys.CONFLICTED
        ids = (key[len(base) :] for key in self.disk.keys(base + start, base + stop, reverse))
        return ((name, doc) for name in ids if (doc := self.document(name.decode())))

    def log(
        self, kind: bytes, after: int, before: int | None = None, reverse: bool = False
    ) -> Iterator[Change]:
        """One of the copy's three sequences: CHANGE, PURGED or LOCAL_CHANGE."""
        base = self.base + kind
        stop = prefix_end(base) if before is None else base + before.to_bytes(8)
        found = self.disk.scan(base + (after + 1).to_bytes(8), stop, reverse)
        return map(records.decode_change, map(_value, found))

    def changes(self, since: int, limit: int | None = None) -> Iterator[Change]:
        """Every document changed, deleted or purged after `since`, once, in sequence order."""
        changed = self.log(keys.CHANGE, since)
        if self.meta().purge_count:
            changed = merge(changed, self.log(keys.PURGED, since), key=lambda change: change.seq)
        return islice(changed, limit)
