"""From documents to their fields in a text index."""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from typing import Any

from couchring.documents.json import decode, encode, parse
from couchring.mango.matcher import Matcher
from couchring.mango.text.definition import TextDefinition, read_text_definition
from couchring.mango.text.entries import DEFAULT_FIELD, ELEMENTS, child, entry_of, is_indexed, loose_child
from couchring.search.design import SearchDefinition
from couchring.search.fields import Indexed, SearchField

_PRESENT = SearchField("", True, Indexed.NO)
"""The engine leaves out a document that has no field, and `$exists: false` may want it."""


async def text_fields(
    in_worker: Callable[..., Awaitable[bytes]],
    definition: SearchDefinition,
    _scope: str,
    _name: str,
    docs: list[bytes],
) -> AsyncIterator[bytes]:
    """With its first argument given, this is the `FieldMapper` of the language `query`."""
    yield await in_worker(map_fields, definition.source, docs)


def map_fields(source: str, docs: list[bytes]) -> bytes:
    definition = read_text_definition(parse(source), "nouveau")
    wanted = Matcher(definition.only).matches
    return encode([_fields_of(definition, doc) if wanted(doc) else [] for doc in map(decode, docs)])


def _fields_of(definition: TextDefinition, doc: dict[str, Any]) -> list[SearchField]:
    entries: dict[tuple[str, str], None] = {}
    texts = [doc["_id"]] if definition.has_words_of("._id") else []
    pending: list[tuple[str, str, Any]] = [("", "", {k: v for k, v in doc.items() if is_indexed((k,))})]
    while pending:
        parent, sorted_parent, container = pending.pop()
        members: Iterable[tuple[str, Any]] = (
            container.items() if type(container) is dict else ((ELEMENTS, each) for each in container)
        )
        for step, value in members:
            field = loose_child(parent, step)
            if not definition.holds(field):
                continue
            sorted_as, entry = child(sorted_parent, step), entry_of(value)
            entries[field, entry] = entries[sorted_as, entry] = None
            if type(value) is dict or type(value) is list:
                pending.append((field, sorted_as, value))
            elif type(value) is str and definition.has_words_of(field):
                texts.append(value)
    words = [SearchField(DEFAULT_FIELD, text, Indexed.TEXT) for text in texts]
    return [SearchField(*each) for each in entries] + words or [_PRESENT]
