"""The rows of Mango indexes. This runs in the worker processes."""

from collections.abc import Sequence

from couchring.documents.json import decode
from couchring.indexing.rows import encode_rows, unpack_layout
from couchring.mango.mapper import compile_map, reader_for


def map_documents(sources: Sequence[str], layout: bytes, docs: list[bytes]) -> bytes:
    definitions = [decode(source) for source in sources]
    maps = [compile_map(each) for each in definitions]
    emitted = ([list(each(doc)) for each in maps] for doc in map(reader_for(definitions), docs))
    return encode_rows(unpack_layout(layout), emitted)
