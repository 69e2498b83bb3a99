"""Reads the bytes of a copy's attachments, and finds those that are not what their documents say."""

from hashlib import md5
from typing import Literal

from msgspec import Struct

from couchring.cluster.copies import LocalCopies
from couchring.cluster.messages import DatabaseCall
from couchring.cluster.peers import Peers
from couchring.config.core import ATTACHMENT_CHUNK_BYTES
from couchring.documents.model import Attachment, Document
from couchring.errors import DiskError
from couchring.partition.shardmap import Database
from couchring.storage.reader import CopyReader
from couchring.storage.store import Store

_DOCUMENTS_PER_SLICE = 50

Flaw = Literal["missing", "wrong", "unreadable"]


class BadAttachment(Struct):
    id: str
    rev: str
    name: str
    node: str
    problem: Flaw


class BlobReport(Struct):
    read: int = 0
    bad: list[BadAttachment] = []


class CheckBlobs(DatabaseCall[BlobReport]):
    """Read every attachment of every leaf in the copy, or until `most` bad ones are found."""

    wire_name = "CheckBlobs"
    copy: int
    most: int


class BlobChecker:
    def __init__(self, store: Store, peers: Peers, copies: LocalCopies) -> None:
        self._store, self._peers, self._copies = store, peers, copies
        copies.serve(CheckBlobs, self._check, chore=True)

    async def _check(self, db: Database, call: CheckBlobs, _sender: str) -> BlobReport:
        report = BlobReport()
        snapshot = self._copies.open(db, call.copy).snapshot()
        for count, (_, doc) in enumerate(snapshot.documents(), 1):
            for attachment, rev in _attachments(snapshot, doc).items():
                report.read += 1
                if flaw := await self._flaw(db, attachment):
                    # Compaction may have taken the bytes of a revision that was replaced meanwhile.
                    present = self._copies.open(db, call.copy).snapshot()
                    if (now := present.document(doc.id)) and attachment in _attachments(present, now):
                        report.bad.append(BadAttachment(doc.id, rev, attachment.name, self._peers.node, flaw))
                    if len(report.bad) >= call.most:
                        return report
            if count % _DOCUMENTS_PER_SLICE == 0:
                await self._store.chores.rest()
        return report

    async def _flaw(self, db: Database, attachment: Attachment) -> Flaw | None:
        """Only this node's own disk counts. An ordinary read would fetch what it lacks from another."""
        store, key = self._store, db.key + attachment.blob
        digest = md5(usedforsecurity=False)
        try:
            if not store.blobs.has(key):
                return "missing"
            for index in range(-(-attachment.stored_length // ATTACHMENT_CHUNK_BYTES)):
                if (chunk := store.blobs.chunk(key, index)) is None:
                    return "missing"
                digest.update(chunk)
                await store.chores.rest()
        except DiskError:
            return "unreadable"
        return None if digest.digest() == attachment.digest else "wrong"


def _attachments(copy: CopyReader, doc: Document) -> dict[Attachment, str]:
    """Those of the leaves, each once, with a leaf that has it."""
    copy.add_revisions(doc, [leaf.rev for leaf in doc.tree.leaves])
    return {each: revision.rev for revision in reversed(doc.revisions) for each in revision.attachments}
