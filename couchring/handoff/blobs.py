"""Getting attachments from the node that has them."""

import asyncio
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterator, Iterable, Iterator, Sequence
from contextlib import aclosing

from couchring.cluster.peers import Peers
from couchring.config.core import ATTACHMENT_CHUNK_BYTES
from couchring.documents.model import Attachment
from couchring.errors import PeerDown, Unavailable
from couchring.handoff.messages import FetchChunk
from couchring.partition.shardmap import Database
from couchring.runtime.locks import KeyedLock
from couchring.storage.blobs import Pins
from couchring.storage.store import Store

_AT_ONCE = 4
_CHUNKS_AHEAD = 8
"""Of each large attachment."""
_GROUP_BYTES, _GROUP_BLOBS = 4 << 20, 256
"""Attachments of less than a chunk are fetched and stored in groups of at most this size."""


class BlobTransfer:
    def __init__(self, store: Store, peers: Peers) -> None:
        self._store, self._peers = store, peers
        self._fetching: KeyedLock[bytes] = KeyedLock()
        peers.serve(FetchChunk, lambda call, _: store.blobs.whole_chunk(call.blob_key, call.index))

    async def chunks(
        self, db: Database, attachment: Attachment, nodes: Sequence[str], start: int, stop: int
    ) -> AsyncIterator[bytes]:
        """The stored bytes from `start` up to `stop`, from this node or else from any of those."""
        key, size, holders = db.key + attachment.blob, ATTACHMENT_CHUNK_BYTES, [self._peers.name, *nodes]
        with self._store.blobs.pinned([key]):
            for index in range(start // size, -(-stop // size)):
                chunk = await self._chunk(db, attachment, index, holders)
                yield chunk[max(start - index * size, 0) : stop - index * size]

    async def ensure(
        self, db: Database, attachments: Iterable[Attachment], nodes: Sequence[str], pins: Pins
    ) -> None:
        """Have the attachments' blobs on this node's disk, and pinned."""
        wanted = {db.key + each.blob: each for each in attachments if each.blob}
        for key in wanted:
            pins.add(key)
        if not wanted:
            return
        missing = await self._store.reads.run(
            db.key, lambda: [each for key, each in wanted.items() if not self._store.blobs.has(key)]
        )
        for group in _groups(each for each in missing if each.stored_length < ATTACHMENT_CHUNK_BYTES):
            await self._fetch_small(db, group, nodes)
        large = [each for each in missing if each.stored_length >= ATTACHMENT_CHUNK_BYTES]
        for at in range(0, len(large), _AT_ONCE):
            await asyncio.gather(*(self._fetch(db, each, nodes) for each in large[at : at + _AT_ONCE]))

    async def _fetch_small(self, db: Database, attachments: list[Attachment], nodes: Sequence[str]) -> None:
        """Their calls share a frame, and their writes one fsync."""
        filled = [each for each in attachments if each.stored_length]
        chunks = await asyncio.gather(*(self._chunk(db, each, 0, list(nodes)) for each in filled))
        blobs = {db.key + each.blob: b"" for each in attachments}
        blobs.update((db.key + each.blob, chunk) for each, chunk in zip(filled, chunks, strict=True))
        await self._store.blobs.write_small(blobs)

    async def _fetch(self, db: Database, attachment: Attachment, nodes: Sequence[str]) -> None:
        blobs, key = self._store.blobs, db.key + attachment.blob
        async with self._fetching(key):
            if not blobs.has(key):
                async with aclosing(self._reading_ahead(db, attachment, list(nodes))) as chunks:
                    await blobs.write(key, chunks)

    async def _reading_ahead(
        self, db: Database, attachment: Attachment, holders: list[str]
    ) -> AsyncGenerator[bytes, None]:
        """Every chunk, with several under way, so that neither a round trip nor an fsync idles the link."""
        ahead: deque[asyncio.Future[bytes]] = deque()
        try:
            for index in range(-(-attachment.stored_length // ATTACHMENT_CHUNK_BYTES)):
                ahead.append(self._peers.run(self._chunk(db, attachment, index, holders)))
                if len(ahead) == _CHUNKS_AHEAD:
                    yield await ahead.popleft()
            while ahead:
                yield await ahead.popleft()
        finally:
            for chunk in ahead:
                chunk.cancel()

    async def _chunk(self, db: Database, attachment: Attachment, index: int, holders: list[str]) -> bytes:
        """From the first of the holders that has it. Those before it are taken off the list."""
        while holders:
            node = holders[0]
            if (chunk := await self._ask(node, db.key + attachment.blob, index)) is not None:
                return chunk
            if node in holders:
                holders.remove(node)
        raise Unavailable(f"No node that is up has the attachment {attachment.name}.")

    async def _ask(self, node: str, key: bytes, index: int) -> bytes | None:
        if node == self._peers.name:
            return await self._store.blobs.whole_chunk(key, index)
        try:
            return await self._peers.call_bulk(node, FetchChunk(key, index))
        except PeerDown:
            return None


def _groups(attachments: Iterable[Attachment]) -> Iterator[list[Attachment]]:
    group, size = [], 0
    for each in attachments:
        group.append(each)
        size += each.stored_length
        if len(group) == _GROUP_BLOBS or size >= _GROUP_BYTES:
            yield group
            group, size = [], 0
    if group:
        yield group
