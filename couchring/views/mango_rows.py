"""The rows of Mango indexes. This runs in the worker processes."""

from collections.abc import Sequence

from couchring.documents.json import decode
from couchring.views.mango.mapper import compile_map
from couchring.views.rows import encode_rows, unpack_layout


def map_documents(sources: Sequence[str], layout: bytes, docs: list[bytes]) -> bytes:
    maps = [compile_map(decode(source)) for source in sources]
    emitted = ([list(each(doc)) for each in maps] for doc in map(decode, docs))
    return encode_rows(unpack_layout(layout), emitted)
