"""Reading gzip in bounded pieces, however far a small input expands."""

import zlib
from collections.abc import AsyncIterable, AsyncIterator, Iterator

from couchring.errors import BadRequest
from couchring.runtime.slices import Slices

GZIP_WINDOW = 16 + zlib.MAX_WBITS
_PIECE_BYTES = 256 << 10


class Inflater:
    def __init__(self) -> None:
        self._stream = zlib.decompressobj(GZIP_WINDOW)

    def feed(self, data: bytes) -> Iterator[bytes]:
        """A piece may be empty, so that the caller can rest between any two steps."""
        full = False
        while data or full:
            if self._stream.eof:
                # A gzip file may be several members, one after another.
                self._stream = zlib.decompressobj(GZIP_WINDOW)
            try:
                piece = self._stream.decompress(data, _PIECE_BYTES)
            except zlib.error as error:
                raise BadRequest(f"The gzip data is damaged: {error}") from None
            full = len(piece) == _PIECE_BYTES and not self._stream.eof
            data = self._stream.unused_data if self._stream.eof else self._stream.unconsumed_tail
            yield piece

    def finish(self) -> None:
        if not self._stream.eof:
            raise BadRequest("The gzip data ends early.")


async def inflate(pieces: AsyncIterable[bytes]) -> AsyncIterator[bytes]:
    inflater, slices = Inflater(), Slices()
    async for piece in pieces:
        for plain in inflater.feed(piece):
            if plain:
                yield plain
            if slices.due():
                await slices.rest()
    inflater.finish()
