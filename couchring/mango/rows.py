"""The rows of Mango indexes."""

from collections.abc import AsyncIterator, Awaitable, Callable, Sequence

from couchring.config.views import INLINE_MAP_BYTES
from couchring.documents.json import decode
from couchring.indexing.definition import Definition
from couchring.indexing.rows import Mapped, encode_rows, pack_layout, unpack_layout, unpack_mapped
from couchring.mango.mapper import compile_map, reader_for


async def mango_rows(
    in_worker: Callable[..., Awaitable[bytes]], definition: Definition, ids: list[str], docs: list[bytes]
) -> AsyncIterator[Mapped]:
    """With its first argument given, this is the `Mapper` of the language `query`."""
    arguments = definition.maps, pack_layout(definition, ids), docs
    # A partial index's `$regex` may be slow on the smallest document.
    quick = sum(map(len, docs)) <= INLINE_MAP_BYTES and "$regex" not in "".join(definition.maps)
    yield unpack_mapped(map_documents(*arguments) if quick else await in_worker(map_documents, *arguments))


def map_documents(sources: Sequence[str], layout: bytes, docs: list[bytes]) -> bytes:
    definitions = [decode(source) for source in sources]
    maps = [compile_map(each) for each in definitions]
    emitted = ([list(each(doc)) for each in maps] for doc in map(reader_for(definitions), docs))
    return encode_rows(unpack_layout(layout), emitted)
