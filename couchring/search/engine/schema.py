"""How any number of fields fit into tantivy's fixed schema: a term starts with a digest of its field's name.

Scores do not use tantivy's statistics, which differ between copies and change with every write. How much a
word says about a document is worked out when it is indexed, and kept in a term of its own.
"""

import math
from collections.abc import Iterable
from functools import lru_cache
from hashlib import blake2b

from msgspec import Struct, msgpack
from tantivy import Index, Query, SchemaBuilder

from couchring.config.search import SORT_BYTES, TEXT_SORT_BYTES
from couchring.search.fields import Indexed, SearchField
from couchring.search.order import MISSING, part_of

FORMAT = 2
"""Goes up when the same document would be indexed in another way, so that indexes are built again."""

WORDS = "words"
"""Analyzed text, with positions."""
IMPACTS = "impacts"
"""Each distinct word, then `IMPACT_MARK` and its impact."""
VALUES = "values"
"""Exact values, as parts of sort keys. The whole text of a facet has `FACET` in front."""
STRINGS = "strings"
"""Exact strings as they are, for patterns."""
SORTS = "sorts"
"""A column for each field, with the value that the document sorts by."""
STORED = "stored"

FACET = "f"
GAP = "_"
"""Takes the position of a stop word."""
IMPACT_MARK = "\x01"
MAX_IMPACT = 16
"""Before any boost."""
MAX_BOOST = 64

_builder = SchemaBuilder()
_builder.add_text_field(WORDS, tokenizer_name="whitespace")
_builder.add_text_field(IMPACTS, tokenizer_name="whitespace", index_option="basic")
_builder.add_text_field(VALUES, tokenizer_name="whitespace", index_option="basic")
_builder.add_text_field(STRINGS, tokenizer_name="raw", index_option="basic")
_builder.add_json_field(SORTS, fast=True, tokenizer_name="raw", index_option="basic")
_builder.add_bytes_field(STORED, stored=True)
SCHEMA = _builder.build()


class StoredFields(Struct, array_like=True, gc=False):
    id: str
    fields: list[SearchField]


unpack_stored = msgpack.Decoder(StoredFields).decode


@lru_cache(maxsize=4096)
def prefix_of(field: str) -> str:
    """Long enough that no fuzzy term reaches from one field into another."""
    return "f" + blake2b(field.encode(), digest_size=6).hexdigest()


@lru_cache(maxsize=4096)
def impact(occurrences: int, length: int, boost: float) -> int:
    """As in BM25, each repeat adds less and long text counts for less, but no average length is used."""
    share = occurrences / (occurrences + 0.3 + 0.15 * math.log2(1 + length))
    level = max(1, round(MAX_IMPACT * share * min(boost, MAX_BOOST)))
    # A query has a clause for each level of a word, so high ones keep only four bits.
    spare = max(0, level.bit_length() - 4)
    return level >> spare << spare


def sort_part(field: SearchField) -> str:
    cut = field.indexed is Indexed.TEXT and not field.facet
    return part_of(field.value, TEXT_SORT_BYTES if cut else SORT_BYTES)


def least_part(fields: Iterable[SearchField], name: str) -> str:
    return min(
        (sort_part(f) for f in fields if f.name == name and f.indexed is not Indexed.NO), default=MISSING
    )


def column_of(field: str) -> str:
    return f"{SORTS}.{prefix_of(field)}"


def between(where: str, low: str, high: str, include_low: bool = True, include_high: bool = True) -> Query:
    """tantivy builds ranges of strings only through its parser, so the ends must be letters and digits."""
    opening, closing = "[" if include_low else "{", "]" if include_high else "}"
    return _parser().parse_query(f"{where}:{opening}{low} TO {high}{closing}")


@lru_cache(maxsize=1)
def _parser() -> Index:
    return Index(SCHEMA)
