"""Attachments at the coordinator: storing what a client sends, and streaming it back from any node."""

import zlib
from collections.abc import AsyncIterable, AsyncIterator, Callable
from fnmatch import fnmatchcase
from hashlib import md5

from msgspec.structs import replace

from couchring.cluster.catalog import Catalog
from couchring.config.core import COMPRESSIBLE_TYPES, COMPRESSION_LEVEL, MAX_ATTACHMENT_SIZE
from couchring.config.values import Config
from couchring.documents.drafts import Draft
from couchring.documents.gzip import GZIP_WINDOW, Inflater, inflate
from couchring.documents.model import Attachment
from couchring.errors import BadRequest, TooLarge
from couchring.handoff.blobs import BlobTransfer
from couchring.partition.shardmap import Database
from couchring.runtime.environment import Environment
from couchring.runtime.slices import in_slices
from couchring.storage.blobs import BLOB_NAME_BYTES, Pins
from couchring.storage.store import Store

_SLICE_BYTES = 64 << 10
"""Compressing this much holds the loop for a few milliseconds."""


async def pieces_of(data: bytes) -> AsyncIterator[bytes]:
    async for start in in_slices(range(0, len(data), _SLICE_BYTES)):
        yield data[start : start + _SLICE_BYTES]


class Attachments:
    def __init__(
        self,
        config: Config,
        env: Environment,
        store: Store,
        catalog: Catalog,
        blobs: BlobTransfer,
        note_upload: Callable[[Database], None],
    ) -> None:
        self._config, self._env, self._store = config, env, store
        self._catalog, self._blobs, self._note_upload = catalog, blobs, note_upload
        self.pinned = store.blobs.pinned
        """Wraps a write that stores attachments. Its value is the `pins` of the methods here."""

    async def store(
        self, db: Database, attachment: Attachment, pieces: AsyncIterable[bytes], gzipped: bool, pins: Pins
    ) -> Attachment:
        """Put the bytes on this node's disk, for the copies to fetch. Returns the attachment completed."""
        config, blob = self._config, self._env.random.randbytes(BLOB_NAME_BYTES)
        compress = not gzipped and self._is_compressible(attachment.content_type)
        deflater = zlib.compressobj(config[COMPRESSION_LEVEL], wbits=GZIP_WINDOW) if compress else None
        inflater = Inflater() if gzipped else None
        digest = md5(usedforsecurity=False)
        length = stored_length = 0

        def noted(stored: bytes) -> bytes:
            nonlocal stored_length
            digest.update(stored)
            stored_length += len(stored)
            return stored

        async def stored() -> AsyncIterator[bytes]:
            nonlocal length
            async for piece in pieces:
                async for plain in in_slices(inflater.feed(piece) if inflater else [piece]):
                    length += len(plain)
                    if length > config[MAX_ATTACHMENT_SIZE]:
                        raise TooLarge(attachment.name, error="attachment_too_large")
                yield noted(deflater.compress(piece) if deflater else piece)
            if inflater:
                inflater.finish()
            yield noted(deflater.flush() if deflater else b"")

        pins.add(db.key + blob)
        self._note_upload(db)
        await self._store.blobs.write(db.key + blob, stored())
        return replace(
            attachment,
            digest=digest.digest(),
            length=length,
            stored_length=stored_length,
            gzipped=gzipped or compress,
            blob=blob,
        )

    async def store_inline(self, db: Database, draft: Draft, pins: Pins) -> None:
        """Store the attachments whose bytes came inside the draft."""
        for upload in draft.uploads:
            attachment = draft.attachments[upload.index]
            if upload.data is not None:
                draft.attachments[upload.index] = await self.store(
                    db, attachment, pieces_of(upload.data), False, pins
                )
            elif not attachment.blob:
                raise BadRequest(
                    f"Attachment '{attachment.name}' is said to follow, but its data is missing."
                )
        draft.uploads = []

    async def hold(self, db: Database, doc_id: str, attachments: list[Attachment], pins: Pins) -> None:
        """Have a document's attachments on this node, so that a draft of another can refer to them."""
        self._note_upload(db)
        await self._blobs.ensure(db, attachments, self._holders(db, doc_id), pins)

    def stored(
        self, db: Database, doc_id: str, attachment: Attachment, start: int = 0, stop: int | None = None
    ) -> AsyncIterator[bytes]:
        """The bytes as stored, which may be gzipped."""
        stop = attachment.stored_length if stop is None else stop
        return self._blobs.chunks(db, attachment, self._holders(db, doc_id), start, stop)

    def plain(self, db: Database, doc_id: str, attachment: Attachment) -> AsyncIterator[bytes]:
        stored = self.stored(db, doc_id, attachment)
        return inflate(stored) if attachment.gzipped else stored

    def _holders(self, db: Database, doc_id: str) -> list[str]:
        return [copy.node for copy in self._catalog.current(db).shard_of(doc_id).copies]

    def _is_compressible(self, content_type: str) -> bool:
        config, kind = self._config, content_type.partition(";")[0].strip().lower()
        patterns = config[COMPRESSIBLE_TYPES] if config[COMPRESSION_LEVEL] else ()
        return any(fnmatchcase(kind, pattern.lower()) for pattern in patterns)
