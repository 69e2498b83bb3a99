"""From a selector to a search that finds every document which it matches, and as few others as it can."""

from collections.abc import Iterable
from typing import Any

from couchring.config.mango import FEW_CONDITIONS
from couchring.indexing.collation import HIGHEST, sort_key
from couchring.mango.fields import ID, is_position
from couchring.mango.ranges import BOUNDING, Span, value_spans
from couchring.mango.selector import TEXT, And, Condition, Or, Selector, texts_in
from couchring.mango.text.definition import TextDefinition
from couchring.mango.text.entries import (
    ARRAY,
    DEFAULT_FIELD,
    ELEMENTS,
    KEY_BYTES,
    OBJECT,
    as_text,
    child,
    entry_of,
    is_indexed,
    loose_field,
    size_entry,
)
from couchring.search import fields
from couchring.search.tree import (
    AllQuery,
    BooleanQuery,
    BoostQuery,
    ExistsQuery,
    QueryTree,
    TextQuery,
    TextRange,
    ValueSetQuery,
)

ANYTHING = AllQuery()
_NOTHING = BooleanQuery()

_TYPE_ENDS: dict[str, tuple[Any, Any]] = {
    "null": (None, None),
    "boolean": (False, True),
    "number": (-1, 1),
    "string": ("", ""),
    "array": ([], []),
    "object": ({}, {}),
}
_TYPE_SPANS = {name: (sort_key(a)[:1], sort_key(b)[:1] + HIGHEST) for name, (a, b) in _TYPE_ENDS.items()}
"""The first byte of a sort key tells the type."""
_TYPE_NEEDED = {"$mod": "number", "$regex": "string", "$keyMapMatch": "object"}


def words_query(text: str) -> TextQuery:
    return TextQuery(DEFAULT_FIELD, text)


def candidates(selector: Selector, index: TextDefinition, within: str = "") -> QueryTree:
    """`within` is the field of the elements that a nested selector is about. Only `$text` scores."""
    if isinstance(selector, Condition):
        if selector.operator == TEXT:
            words = words_query(selector.argument)
            return _all_but(words) if selector.negated else words
        found = _of_condition(selector, index, within)
        return found if found == ANYTHING or within else BoostQuery(found, 0)
    if isinstance(selector, And | Or) and selector.parts:
        parts = [candidates(part, index, within) for part in selector.parts]
        if isinstance(selector, And):
            return _all_of(parts)
        # Where one branch narrows nothing, the others may still have words to score by.
        if ANYTHING in parts and not texts_in(selector):
            return ANYTHING
        return BooleanQuery(should=tuple(parts))
    return ANYTHING


def _all_of(queries: Iterable[QueryTree]) -> QueryTree:
    narrowing = tuple(each for each in queries if each != ANYTHING)
    return BooleanQuery(must=narrowing) if narrowing else ANYTHING


def _all_but(query: QueryTree) -> QueryTree:
    return BooleanQuery(must=(BoostQuery(ANYTHING, 0),), must_not=(query,))


def _of_condition(condition: Condition, index: TextDefinition, within: str) -> QueryTree:
    path, operator, argument = condition.path, condition.operator, condition.argument
    if path == ID and not within:
        return _of_id(condition)
    field = loose_field(path, within)
    if not (within or is_indexed(path)) or not index.holds(field):
        return ANYTHING
    if operator == "$exists" and not argument:
        # A field with a position in it stands for its siblings too, and one of those may exist.
        shared = within or any(step == ELEMENTS or is_position(step) for step in path)
        return ANYTHING if shared else _all_but(ExistsQuery(field))
    if condition.negated or path == ID:
        return ExistsQuery(field)
    return _of_value(condition, field, index)


def _of_value(condition: Condition, field: str, index: TextDefinition) -> QueryTree:
    operator, argument, elements = condition.operator, condition.argument, child(field, ELEMENTS)

    def in_array(query: QueryTree) -> QueryTree:
        return query if index.holds(elements) and query != ANYTHING else _between(field, _TYPE_SPANS["array"])

    if operator == "$eq":
        return _among(field, [argument])
    if operator in BOUNDING:
        return _between(field, value_spans(condition)[0])
    if operator == "$in":
        return BooleanQuery(should=(_among(field, argument), in_array(_among(elements, argument))))
    if operator == "$all" and argument:
        each = in_array(_all_of(_among(elements, [value]) for value in argument[:FEW_CONDITIONS]))
        # A list of one array also matches that array itself.
        return BooleanQuery(should=(each, _among(field, argument))) if type(argument[0]) is list else each
    if operator in ("$elemMatch", "$allMatch"):
        return in_array(candidates(argument, index, elements))
    if operator == "$size":
        return ValueSetQuery(field, (size_entry(argument),))
    if operator == "$type" or operator in _TYPE_NEEDED:
        span = _TYPE_SPANS.get(_TYPE_NEEDED.get(operator) or argument)
        return _between(field, span) if span else _NOTHING
    return _NOTHING if operator == "$all" else ExistsQuery(field)


def _among(field: str, values: list[Any]) -> QueryTree:
    return ValueSetQuery(field, tuple(map(entry_of, values)))


def _between(field: str, span: Span) -> QueryTree:
    """Entries are cut short, and those of arrays and objects say little, so the ends may have to give."""
    low, high = span
    if low[:1] in (ARRAY, OBJECT):
        low = low[:1]
    if high[:1] in (ARRAY, OBJECT):
        high = high[:1] + HIGHEST
    return TextRange(field, as_text(low), as_text(high), include_high=len(high) >= KEY_BYTES)


def _of_id(condition: Condition) -> QueryTree:
    """Ids compare by code point, as the engine's strings do."""
    operator, argument = condition.operator, condition.argument
    if operator in ("$eq", "$in"):
        listed = argument if operator == "$in" else [argument]
        return ValueSetQuery(fields.ID, tuple(each for each in listed if type(each) is str))
    if type(argument) is not str or len(argument.encode()) > KEY_BYTES or condition.negated:
        return ANYTHING
    if operator in ("$gt", "$gte", "$beginsWith"):
        return TextRange(fields.ID, low=argument)
    return TextRange(fields.ID, high=argument) if operator in ("$lt", "$lte") else ANYTHING
