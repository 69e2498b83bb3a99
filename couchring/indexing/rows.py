"""From what map functions emit to the rows of an index. This runs in the worker processes.

A row is its JSON, as a client reads it. Its key is the partition if the view has them, the sort key of what
was emitted, the document's id, and a counter if the document emits that key again.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import msgspec
from msgspec import Struct, msgpack

from couchring.documents.json import decode, encode
from couchring.errors import BadRequest
from couchring.indexing.collation import RAW, UNICODE, Collation, text_key
from couchring.indexing.definition import Definition, View

VIEW_NUMBER_BYTES = 2

Emitted = Sequence[Sequence[tuple[Any, Any]]]
"""The keys and values of one document, for each map function."""


class ViewRow(Struct, gc=False):
    id: str
    key: Any
    value: Any


class RowLayout(Struct, array_like=True):
    """What a worker must know of an index and a batch of documents to make rows."""

    views: tuple[View, ...]
    partitioned: bool
    ids: list[str]


class Mapped(Struct, array_like=True, gc=False):
    rows: dict[bytes, bytes]
    """By view number and row key."""
    backs: list[bytes]
    """For each document, its entry in the back index: its keys in `rows`, packed. Empty if it has none."""


unpack_layout = msgpack.Decoder(RowLayout).decode
unpack_mapped = msgpack.Decoder(Mapped).decode
unpack_back = msgpack.Decoder(list[bytes]).decode

_pack = msgpack.Encoder().encode
_decode_emitted = msgspec.json.Decoder(list[list[list[tuple[Any, msgspec.Raw]]]]).decode


def pack_layout(definition: Definition, ids: list[str]) -> bytes:
    return _pack(RowLayout(definition.views, definition.partitioned, ids))


def collation_of(view: View) -> Collation:
    return RAW if view.raw else UNICODE


def encode_emitted(layout: bytes, emitted: bytes) -> bytes:
    """Packed `Mapped` rows, from a packed `RowLayout` and the JSON of each document's `Emitted`."""
    try:
        return encode_rows(unpack_layout(layout), _decode_emitted(emitted))
    except RecursionError:
        raise BadRequest("A map function emitted a key or value that is nested too deeply.") from None


def encode_rows(layout: RowLayout, emitted: Iterable[Emitted]) -> bytes:
    views = [
        (number.to_bytes(VIEW_NUMBER_BYTES), view.map, collation_of(view).key)
        for number, view in enumerate(layout.views)
    ]
    mapped = Mapped({}, [])
    for doc_id, pairs in zip(layout.ids, emitted, strict=True):
        head = text_key(doc_id.partition(":")[0]) if layout.partitioned else b""
        tail = text_key(doc_id)
        rows = [
            (number + head + sort_key(key) + tail, encode(ViewRow(doc_id, key, value)))
            for number, source, sort_key in views
            for key, value in pairs[source]
        ]
        by_key = dict(rows)
        if len(by_key) < len(rows):
            by_key = _count_repeats(rows)
        mapped.rows.update(by_key)
        mapped.backs.append(_pack(list(by_key)) if rows else b"")
    return _pack(mapped)


def _count_repeats(rows: list[tuple[bytes, bytes]]) -> dict[bytes, bytes]:
    """Rows of one document with equal keys go in the raw order of their values, as in CouchDB."""
    rows.sort(key=lambda row: RAW.key(decode(row[1])["value"]))
    by_key: dict[bytes, bytes] = {}
    seen: dict[bytes, int] = {}
    for key, row in rows:
        seen[key] = repeat = seen.get(key, -1) + 1
        by_key[key + repeat.to_bytes(4) if repeat else key] = row
    return by_key
