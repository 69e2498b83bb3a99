"""Getting attachments from the node that has them."""

import asyncio
from collections.abc import AsyncIterator, Iterable, Sequence

from couchring.cluster.peers import Peers
from couchring.config.core import ATTACHMENT_CHUNK_BYTES
from couchring.documents.model import Attachment
from couchring.errors import PeerDown, Unavailable
from couchring.handoff.messages import FetchChunk
from couchring.partition.shardmap import Database
from couchring.runtime.locks import KeyedLock
from couchring.storage.blobs import Pins
from couchring.storage.store import Store

_AT_ONCE = 8


class BlobTransfer:
    def __init__(self, store: Store, peers: Peers) -> None:
        self._store, self._peers = store, peers
        self._fetching: KeyedLock[bytes] = KeyedLock()
        peers.serve(FetchChunk, lambda call, _: self._own_chunk(call.blob_key, call.index))

    async def chunks(
        self, db: Database, attachment: Attachment, nodes: Sequence[str], start: int, stop: int
    ) -> AsyncIterator[bytes]:
        """The stored bytes from `start` up to `stop`, from this node or else from any of those."""
        key, size, holders = db.key + attachment.blob, ATTACHMENT_CHUNK_BYTES, [self._peers.name, *nodes]
        with self._store.blobs.pinned([key]):
            for index in range(start // size, -(-stop // size)):
                while (chunk := await self._ask(holders[0], key, index)) is None:
                    del holders[0]
                    if not holders:
                        raise Unavailable(f"No node that is up has the attachment {attachment.name}.")
                yield chunk[max(start - index * size, 0) : stop - index * size]

    async def ensure(
        self, db: Database, attachments: Iterable[Attachment], nodes: Sequence[str], pins: Pins
    ) -> None:
        """Have the attachments' blobs on this node's disk, and pinned."""
        wanted = {db.key + each.blob: each for each in attachments if each.blob}
        for key in wanted:
            pins.add(key)
        missing = [each for key, each in wanted.items() if not self._store.blobs.has(key)]
        for at in range(0, len(missing), _AT_ONCE):
            await asyncio.gather(*(self._fetch(db, each, nodes) for each in missing[at : at + _AT_ONCE]))

    async def _fetch(self, db: Database, attachment: Attachment, nodes: Sequence[str]) -> None:
        blobs, key = self._store.blobs, db.key + attachment.blob
        async with self._fetching(key):
            if not blobs.has(key):
                await blobs.write(key, self.chunks(db, attachment, nodes, 0, attachment.stored_length))

    def _own_chunk(self, key: bytes, index: int) -> bytes | None:
        blobs = self._store.blobs
        return blobs.chunk(key, index) if blobs.has(key) else None

    async def _ask(self, node: str, key: bytes, index: int) -> bytes | None:
        if node == self._peers.name:
            return self._own_chunk(key, index)
        try:
            return await self._peers.call_bulk(node, FetchChunk(key, index))
        except PeerDown:
            return None
