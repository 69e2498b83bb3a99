"""Writing documents into an index."""

import os
from collections import Counter

from msgspec import Struct, json, msgpack
from tantivy import Index

from couchring.errors import BadRequest
from couchring.search.analyzers import KEYWORD, Analyzers, analysis_of
from couchring.search.design import NOUVEAU, SearchDefinition
from couchring.search.engine import schema
from couchring.search.engine.files import failures_of_files
from couchring.search.engine.schema import StoredFields, impact, prefix_of, sort_part
from couchring.search.fields import ACCESS, ID, PARTITION, Indexed, SearchField
from couchring.search.order import part_of
from couchring.search.request import pack

_HEAP_BYTES = 24_000_000
"""tantivy's least is 15 MB. With this, one commit seldom makes more than one segment."""

_INTEGER_BITS = 63
"""What MessagePack can store. JavaScript writes longer numbers without an exponent too."""

_decode_fields = json.Decoder(list[list[SearchField]]).decode
_encode = json.Encoder().encode


class FieldBatch(Struct, array_like=True):
    ids: list[str]
    fields: list[bytes]
    """JSON arrays that together have a list of fields for each of the ids."""
    gone: list[str]
    audiences: list[tuple[str, ...]] | None = None
    """For each of the ids, where access is by document."""


def write(folder: str, fresh: bool, packed_definition: bytes, packed_batches: bytes) -> bytes:
    """Replace the documents in one commit, which is on disk at the return."""
    definition = msgpack.decode(packed_definition, type=SearchDefinition)
    changed: dict[str, list[SearchField]] = {}
    for batch in msgpack.decode(packed_batches, type=list[FieldBatch]):
        changed.update(
            zip(batch.ids, (each for part in batch.fields for each in _decode_fields(part)), strict=True)
        )
        if batch.audiences is not None:
            for doc_id, audience in zip(batch.ids, batch.audiences, strict=True):
                if own := [field for field in changed[doc_id] if field.name != ACCESS]:
                    own += [SearchField(ACCESS, principal) for principal in audience]
                changed[doc_id] = own
        changed.update((doc_id, []) for doc_id in batch.gone)
    with failures_of_files():
        if fresh:
            os.makedirs(folder, exist_ok=True)
        index = Index(schema.SCHEMA, folder) if fresh else Index.open(folder)
        writer = index.writer(_HEAP_BYTES, num_threads=1)
        # After a crash, even a new index may already have these documents.
        for doc_id, fields in changed.items():
            writer.delete_documents_by_term(schema.VALUES, prefix_of(ID) + part_of(doc_id))
            if fields:
                writer.add_json(_document(definition, doc_id, fields))
        writer.commit()
        writer.wait_merging_threads()
    return b""


def _document(definition: SearchDefinition, doc_id: str, fields: list[SearchField]) -> str:
    if definition.dialect == NOUVEAU:
        _check_types(doc_id, fields)
    fields.append(SearchField(ID, doc_id))
    if definition.partitioned:
        fields.append(SearchField(PARTITION, doc_id.partition(":")[0]))
    values, strings, analyzers = [], [], definition.analyzers
    texts: dict[str, list[SearchField]] = {}
    sorts: dict[str, str] = {}
    for field in fields:
        if type(field.value) is int and field.value.bit_length() > _INTEGER_BITS:
            field.value = float(field.value)
        name, value = field.name, field.value
        if field.indexed is Indexed.NO:
            continue
        if field.indexed is Indexed.TEXT and (type(value) is not str or analyzers.of(name).name == KEYWORD):
            field.indexed = Indexed.EXACT
        prefix, part = prefix_of(name), sort_part(field)
        sorts[prefix] = min(part, sorts.get(prefix, part))
        if field.indexed is Indexed.TEXT:
            texts.setdefault(name, []).append(field)
            if field.facet:
                values.append(prefix + schema.FACET + part)
        else:
            values.append(prefix + part)
            if type(value) is str:
                strings.append(prefix + value)
    words, impacts = _analyzed(analyzers, texts)
    document = {
        schema.WORDS: words,
        schema.IMPACTS: " ".join(impacts),
        schema.VALUES: " ".join(values),
        schema.STRINGS: strings,
        schema.SORTS: sorts,
        schema.STORED: pack(StoredFields(doc_id, fields)),
    }
    return _encode(document).decode()


def _analyzed(analyzers: Analyzers, texts: dict[str, list[SearchField]]) -> tuple[list[str], list[str]]:
    words: list[str] = []
    impacts: list[str] = []
    for name, values in texts.items():
        prefix, terms_of = prefix_of(name), analysis_of(analyzers.of(name)).terms
        everything: list[str] = []
        for field in values:
            terms = terms_of(str(field.value))
            words.append(" ".join([prefix + term if term else schema.GAP for term in terms]))
            everything += filter(None, terms)
        length, boost = len(everything), max(field.boost for field in values)
        impacts += [
            f"{prefix}{term}{schema.IMPACT_MARK}{impact(occurrences, length, boost)}"
            for term, occurrences in Counter(everything).items()
        ]
    return words, impacts


def _check_types(doc_id: str, fields: list[SearchField]) -> None:
    numeric: dict[str, bool] = {}
    for field in fields:
        number = type(field.value) in (int, float)
        if field.indexed is not Indexed.NO and numeric.setdefault(field.name, number) != number:
            raise BadRequest(
                f"Document {doc_id} indexes the field `{field.name}` as a number and as a string."
            )
