"""Returning disk space: old revisions, and attachments that nothing refers to."""

from contextlib import suppress

from couchring.config.core import PAGE_ROWS
from couchring.errors import Misrouted
from couchring.partition.shardmap import Database
from couchring.storage import keys, records
from couchring.storage.blobs import BLOB_NAME_BYTES
from couchring.storage.copy import ShardCopy
from couchring.storage.disk import key_pages, prefix_end
from couchring.storage.store import Store

_REVISIONS_PER_SLICE = 32
_BLOBS_PER_SLICE = 16


async def compact(store: Store, db: Database) -> None:
    """Compact this node's copies of a database. It goes on serving meanwhile."""
    for prefix, _ in list(store.copies_of(db.key)):
        # It may be dropped before its turn, or during it. Writing its totals would bring it back.
        if store.journal.get(keys.META + prefix):
            with suppress(Misrouted):
                await _compact_copy(store, store.copy(db, keys.copy_id(prefix)))
    await drop_unused_blobs(store, db.key)


async def _compact_copy(store: Store, copy: ShardCopy) -> None:
    stale = copy.committed.stale_size
    await _drop_old_revisions(store, copy)
    await _drop_unused_references(store, copy)
    copy.forget_stale(stale)
    await store.journal.durable()
    if stale:
        await store.disks.data.compact(copy.base, prefix_end(copy.base))


async def drop_unused_blobs(store: Store, database_key: bytes) -> None:
    erased = 0
    for count, key in enumerate(store.blobs.listed(database_key), 1):
        # A writer holds its pin until its reference is committed, so one of the two always shows.
        if not store.blobs.is_pinned(key) and not _is_referred_to(store, database_key, key):
            erased += await store.blobs.erase(key, store.chores)
        if count % _BLOBS_PER_SLICE == 0:
            await store.chores.rest()
    if erased:
        await store.blobs.reclaim(database_key)


async def _drop_old_revisions(store: Store, copy: ShardCopy) -> None:
    start = copy.base + keys.REVISION
    # In a snapshot, so that new writes cannot keep it going for ever.
    for page in key_pages(copy.snapshot().disk, start, prefix_end(start), _REVISIONS_PER_SLICE):
        loaded, losers = None, set()
        for key in page:
            rest = key[len(start) + 4 :]
            length = int.from_bytes(key[len(start) : len(start) + 4])
            if rest[:length] != loaded:
                loaded = rest[:length]
                doc = copy.staged(loaded.decode())
                losers = {leaf.rev for leaf in doc.tree.leaves[1:]} if doc else set()
            if rest[length:].decode() not in losers:
                copy.stage(key, None)
        if len(store.journal.staged) >= PAGE_ROWS:
            await store.journal.durable()
        await store.chores.rest()
    await store.journal.durable()


async def _drop_unused_references(store: Store, copy: ShardCopy) -> None:
    start = copy.base + keys.BLOB_USE
    for page in key_pages(copy.disk, start, prefix_end(start), _BLOBS_PER_SLICE):
        for key in page:
            blob, doc_id = key[len(start) :][:BLOB_NAME_BYTES], key[len(start) + BLOB_NAME_BYTES :].decode()
            if not store.journal.is_staged(copy.document_key(doc_id)) and not _uses(copy, doc_id, blob):
                copy.stage(key, None)
        await store.chores.rest()


def _uses(copy: ShardCopy, doc_id: str, blob: bytes) -> bool:
    doc, start = copy.document(doc_id), copy.revision_key(doc_id, "")
    others = [records.decode_revision(value) for _, value in copy.disk.scan(start, prefix_end(start))]
    revisions = others + (doc.revisions if doc else [])
    return any(each.blob == blob for revision in revisions for each in revision.attachments)


def _is_referred_to(store: Store, database_key: bytes, blob_key: bytes) -> bool:
    name = blob_key[len(database_key) :]
    starts = (keys.DATA + prefix + keys.BLOB_USE + name for prefix, _ in store.copies_of(database_key))
    return any(next(store.disks.data.keys(start, prefix_end(start)), None) for start in starts)
