"""A selector's JSON, checked and brought into CouchDB's normal form.

In that form every condition carries its whole field name, and negations have been pushed down
into the conditions. That is more than a rewrite: `{"$not": {"a": 1}}` becomes `a != 1`, which a
document without `a` does not match.
"""

from collections.abc import Iterator
from typing import Any

from msgspec import Struct

from couchring.config.mango import (
    MAX_CONDITIONS,
    MAX_FIELD_CHARACTERS,
    MAX_LISTED_VALUES,
    MAX_PATTERN_SIZE,
    MAX_SELECTOR_DEPTH,
)
from couchring.config.search import MAX_QUERY_CHARACTERS
from couchring.documents.json import encode
from couchring.errors import BadRequest
from couchring.mango.fields import Path, parse_path
from couchring.mango.patterns import compile_pattern
from couchring.mango.refusal import refuse


class Condition(Struct, frozen=True):
    field: str
    path: Path
    operator: str
    argument: Any
    """JSON, or a Selector for the NESTING operators."""
    negated: bool = False
    """Only for operators that have no opposite. The field must exist all the same."""


class And(Struct, frozen=True):
    parts: list["Selector"]


class Or(Struct, frozen=True):
    """With no parts it holds for everything, as in CouchDB."""

    parts: list["Selector"]


class Not(Struct, frozen=True):
    """Plain negation. It occurs only inside a NESTING operator, where CouchDB pushes nothing down."""

    part: "Selector"


class Everything(Struct, frozen=True):
    """The selector `{}`."""


Selector = Condition | And | Or | Not | Everything

NESTING = ("$elemMatch", "$allMatch", "$keyMapMatch")

TEXT = "$text"
"""Only a text index can test it. In the normal form it is a condition on the field `$default`."""

_OPPOSITE = {"$lt": "$gte", "$lte": "$gt", "$eq": "$ne", "$in": "$nin"}
_OPPOSITE |= {second: first for first, second in _OPPOSITE.items()}

_ARGUMENT_TYPES: dict[str, type | None] = {
    **dict.fromkeys(("$lt", "$lte", "$eq", "$ne", "$gte", "$gt")),
    **dict.fromkeys(("$and", "$or", "$nor", "$in", "$nin", "$all", "$mod"), list),
    **dict.fromkeys(("$not", *NESTING), dict),
    **dict.fromkeys(("$type", "$regex", "$beginsWith"), str),
    "$exists": bool,
    "$size": int,
}

_UNSUPPORTED = ("$where", "$geoWithin", "$geoIntersects", "$near", "$nearSphere")


def parse_selector(source: Any, *, text: bool = False) -> Selector:
    """`text` allows `$text`."""
    if type(source) is not dict:
        raise refuse("invalid_selector_json", "Selector must be a JSON object, not:", source)
    if not source:
        return Everything()
    selector = _push_negations(_Parser(text).parse(source, "", 0), False)
    if isinstance(selector, Condition) and not selector.path:
        raise BadRequest("One or more conditions is missing a field name.", error="invalid_selector")
    return selector


class _Parser:
    def __init__(self, text: bool) -> None:
        self._text = text
        self._nesting = 0
        self._conditions = self._values = 0
        self._pattern_size = self._field_size = self._characters = 0

    def parse(self, source: Any, field: str, depth: int) -> Selector:
        if depth > MAX_SELECTOR_DEPTH:
            raise _too_large(f"be nested at most {MAX_SELECTOR_DEPTH} levels deep")
        if type(source) is not dict or not source:
            return self._condition(field, "$eq", source)
        parts = [self._entry(key, value, field, depth + 1) for key, value in source.items()]
        return parts[0] if len(parts) == 1 else And(parts)

    def _entry(self, key: str, value: Any, field: str, depth: int) -> Selector:
        if not key.startswith("$"):
            return self.parse(value, f"{field}.{key}" if field else key, depth)
        if key == TEXT and self._text:
            return self._words(value, field)
        _check_argument(key, value)
        if key == "$not":
            return Not(self.parse(value, field, depth))
        if key in ("$and", "$or", "$nor"):
            self._count(0)
            parts = [self.parse(part, field, depth) for part in value]
            if key == "$nor":
                return And([Not(part) for part in parts])
            return And(parts) if key == "$and" else Or(parts)
        if key == "$regex":
            self._check_pattern(value)
        if key in NESTING:
            self._nesting += 1
            value = self.parse(value, "", depth)
            self._nesting -= 1
        return self._condition(field, key, value)

    def _words(self, argument: Any, field: str) -> Condition:
        if field or self._nesting:
            raise BadRequest(
                "$text searches the whole document, and cannot be under a field.", error="bad_field"
            )
        if type(argument) not in (str, int, float, bool):
            raise refuse("bad_arg", "Bad argument for operator $text:", argument)
        text = argument if type(argument) is str else encode(argument).decode()
        self._characters += len(text)
        if self._characters > MAX_QUERY_CHARACTERS:
            raise _too_large(f"hold at most {MAX_QUERY_CHARACTERS} characters of $text")
        return self._condition("$default", TEXT, text)

    def _condition(self, field: str, operator: str, argument: Any) -> Condition:
        self._count(_values_in(argument))
        # One long name above many conditions is repeated in each of them.
        self._field_size += len(field)
        if self._field_size > MAX_FIELD_CHARACTERS:
            raise _too_large(f"hold at most {MAX_FIELD_CHARACTERS} characters of field names")
        return Condition(field, parse_path(field) if field else (), operator, argument)

    def _count(self, values: int) -> None:
        self._conditions += 1
        self._values += values
        if self._conditions > MAX_CONDITIONS or self._values > MAX_LISTED_VALUES:
            raise _too_large(f"hold at most {MAX_CONDITIONS} operators and {MAX_LISTED_VALUES} listed values")

    def _check_pattern(self, pattern: str) -> None:
        self._pattern_size += len(pattern)
        if self._pattern_size > MAX_PATTERN_SIZE:
            raise _too_large(f"hold at most {MAX_PATTERN_SIZE} characters of $regex")
        compile_pattern(pattern)


def _values_in(argument: Any) -> int:
    """At any depth, counting no further than is allowed."""
    count, pending = 0, [argument]
    while pending and count <= MAX_LISTED_VALUES:
        value = pending.pop()
        if type(value) is list or type(value) is dict:
            count += len(value)
            pending += value.values() if type(value) is dict else value
    return count


def _too_large(rule: str) -> BadRequest:
    return BadRequest(f"A selector may {rule}.", error="invalid_selector")


def _check_argument(operator: str, argument: Any) -> None:
    if operator not in _ARGUMENT_TYPES:
        raise _unknown(operator)
    wanted = _ARGUMENT_TYPES[operator]
    valid = wanted is None or type(argument) is wanted
    if valid and operator == "$size":
        valid = argument >= 0
    elif valid and operator == "$mod":
        valid = [type(number) for number in argument] == [int, int] and argument[0] != 0
    if valid:
        return
    if operator in ("$regex", "$beginsWith"):
        raise refuse("invalid_operator", f"Invalid operator: {operator} takes a string, not", argument)
    raise refuse("bad_arg", f"Bad argument for operator {operator}:", argument)


def _unknown(operator: str) -> BadRequest:
    if operator == TEXT:
        return BadRequest("$text needs a text index, so only a query can have it.", error="no_usable_index")
    if operator in _UNSUPPORTED:
        return BadRequest(f"Unsupported operator: {operator}", error="not_supported")
    return BadRequest(f"Invalid operator: {operator[:200]}", error="invalid_operator")


def _push_negations(selector: Selector, negate: bool) -> Selector:
    if isinstance(selector, Condition):
        return _opposite(selector) if negate else selector
    if isinstance(selector, Not):
        return _push_negations(selector.part, not negate)
    assert not isinstance(selector, Everything)
    parts = [_push_negations(part, negate) for part in selector.parts]
    return And(parts) if isinstance(selector, And) != negate else Or(parts)


def _opposite(condition: Condition) -> Condition:
    field, path, operator, argument = condition.field, condition.path, condition.operator, condition.argument
    if operator == "$exists":
        return Condition(field, path, operator, not argument)
    if operator in _OPPOSITE:
        return Condition(field, path, _OPPOSITE[operator], argument)
    return Condition(field, path, operator, argument, negated=True)


def to_json(selector: Selector) -> dict[str, Any]:
    """The normal form, as `_explain` and index definitions show it."""
    if isinstance(selector, Condition):
        operator, argument = selector.operator, selector.argument
        test = {operator: to_json(argument) if operator in NESTING else argument}
        return {selector.field: {"$not": test} if selector.negated else test}
    if isinstance(selector, Not):
        return {"$not": to_json(selector.part)}
    if isinstance(selector, Everything):
        return {}
    return {"$and" if isinstance(selector, And) else "$or": [to_json(part) for part in selector.parts]}


def conditions(selector: Selector) -> Iterator[Condition]:
    """Every condition on the document's own fields; not those inside a NESTING operator."""
    if isinstance(selector, Condition):
        yield selector
    elif isinstance(selector, And | Or):
        for part in selector.parts:
            yield from conditions(part)


def texts_in(selector: Selector) -> list[str]:
    """The arguments of `$text`."""
    return list(dict.fromkeys(each.argument for each in conditions(selector) if each.operator == TEXT))


def conjuncts(selector: Selector) -> list[Selector]:
    """The parts that must all hold, with nested `$and`s opened."""
    if isinstance(selector, And):
        return [each for part in selector.parts for each in conjuncts(part)]
    return [] if isinstance(selector, Everything) else [selector]
