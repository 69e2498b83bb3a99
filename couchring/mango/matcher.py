"""Selectors compiled to closures, so that a scan pays for no interpretation per document."""

import operator
from collections.abc import Callable
from typing import Any

import regex

from couchring.config.mango import FEW_CONDITIONS
from couchring.indexing.collation import sort_key
from couchring.mango.clock import Clock
from couchring.mango.fields import ABSENT, ID, UNREACHABLE, lookup, reader_of
from couchring.mango.patterns import compile_pattern
from couchring.mango.selector import (
    NESTING,
    And,
    Condition,
    Everything,
    Not,
    Selector,
    conditions,
    parse_selector,
)

Test = Callable[[Any], bool]

_TYPE_NAMES = {
    type(None): "null",
    bool: "boolean",
    int: "number",
    float: "number",
    str: "string",
    list: "array",
    dict: "object",
}
_RANKS = {type(None): 0, bool: 1, int: 2, float: 2, str: 3, list: 4, dict: 5}
_ORDERINGS = {"$lt": operator.lt, "$lte": operator.le, "$gte": operator.ge, "$gt": operator.gt}
_GRAPHEME = regex.compile(r"\X")


class Matcher:
    """`matches(document)` takes parsed JSON. It raises BadRequest if a document takes too long."""

    def __init__(self, selector: Selector) -> None:
        self.selector = selector
        self.size = _size(selector)
        """The number of conditions, as a measure of what a document costs."""
        self.clock = clock = Clock(self.size > FEW_CONDITIONS)
        test = _compile(selector, clock, False)

        def timed(document: Any) -> bool:
            clock.next_document()
            return test(document)

        self.matches: Test = timed if clock.used else test

    def for_text(self) -> Callable[[bytes], bool]:
        """The same test for a document's JSON text, of which it parses no more than it needs."""
        read, matches = reader_of(each.path for each in conditions(self.selector)), self.matches
        return lambda text: matches(read(text))


def compile_selector(source: Any) -> Matcher:
    """Check and compile a selector as a client wrote it."""
    return Matcher(parse_selector(source))


def _size(selector: Selector) -> int:
    if isinstance(selector, Condition):
        return 1 + (_size(selector.argument) if selector.operator in NESTING else 0)
    if isinstance(selector, Not):
        return _size(selector.part)
    return 0 if isinstance(selector, Everything) else sum(map(_size, selector.parts))


def _compile(selector: Selector, clock: Clock, raw: bool) -> Test:
    """`raw` compares strings by code point, as `_all_docs` orders them. It holds in and below an `_id`."""
    if isinstance(selector, Condition):
        test = _value_test(selector.operator, selector.argument, clock, raw or selector.path == ID)
        whole = _at_field(selector, _negation(test) if selector.negated else test)
        return (lambda value: clock.check() and whole(value)) if clock.times_conditions else whole
    if isinstance(selector, Not):
        return _negation(_compile(selector.part, clock, raw))
    if isinstance(selector, Everything) or not selector.parts:
        return lambda _: True
    tests = [_compile(part, clock, raw) for part in selector.parts]
    return _all_of(tests) if isinstance(selector, And) else _any_of(tests)


def _negation(test: Test) -> Test:
    return lambda value: not test(value)


def _all_of(tests: list[Test]) -> Test:
    def every(value: Any) -> bool:
        for test in tests:  # noqa: SIM110 - a generator would double the cost
            if not test(value):
                return False
        return True

    return tests[0] if len(tests) == 1 else every


def _any_of(tests: list[Test]) -> Test:
    def some(value: Any) -> bool:
        for test in tests:  # noqa: SIM110
            if test(value):
                return True
        return False

    return tests[0] if len(tests) == 1 else some


def _at_field(condition: Condition, test: Test) -> Test:
    path = condition.path
    if not path:
        return test
    if condition.operator == "$exists" and not condition.argument:
        return lambda value: lookup(value, path) is ABSENT
    name = path[0]

    def nested(value: Any) -> bool:
        found = lookup(value, path)
        return found is not ABSENT and found is not UNREACHABLE and test(found)

    def shallow(value: Any) -> bool:
        if type(value) is dict:
            return name in value and test(value[name])
        return nested(value)

    return shallow if len(path) == 1 else nested


def _value_test(name: str, argument: Any, clock: Clock, raw: bool) -> Test:
    if name in _ORDERINGS:
        return _ordered(_ORDERINGS[name], argument, raw)
    if name in NESTING:
        return _nested(name, _compile(argument, clock, raw))
    match name:
        case "$eq":
            return _equal(argument, raw)
        case "$ne":
            return _negation(_equal(argument, raw))
        case "$in":
            return _in(argument, raw)
        case "$nin":
            return _negation(_in(argument, raw))
        case "$all":
            return _all(argument)
        case "$exists":
            return lambda _: bool(argument)
        case "$type":
            return lambda value: bool(_TYPE_NAMES[type(value)] == argument)
        case "$size":
            return lambda value: type(value) is list and len(value) == argument
        case "$mod":
            return _mod(*argument)
        case "$beginsWith":
            return _begins_with(argument)
    pattern = compile_pattern(argument)
    clock.used = True
    return lambda value: type(value) is str and clock.search(pattern, value)


def _ordered(holds: Callable[[Any, Any], bool], bound: Any, raw: bool) -> Test:
    ranks = _RANKS | {str: len(_RANKS)} if raw else _RANKS
    rank = ranks[type(bound)]
    if type(bound) in (int, float, bool) or (raw and type(bound) is str):
        return lambda value: holds(value, bound) if (own := ranks[type(value)]) == rank else holds(own, rank)
    key = sort_key(bound)
    return lambda value: (
        holds(sort_key(value), key) if (own := ranks[type(value)]) == rank else holds(own, rank)
    )


def _is_plain(text: str) -> bool:
    """Two such strings collate equal only if they are identical, which spares a call to ICU."""
    return text.isascii() and text.isprintable()


def _equal(wanted: Any, raw: bool) -> Test:
    if wanted is None or type(wanted) is bool:
        return lambda value: value is wanted
    if type(wanted) in (int, float) or (raw and type(wanted) is str):
        return lambda value: value == wanted and type(value) is not bool
    if type(wanted) is str and _is_plain(wanted):
        return lambda value: (
            value == wanted
            or (type(value) is str and not _is_plain(value) and sort_key(value) == sort_key(wanted))
        )
    kind, key = type(wanted), sort_key(wanted)
    return lambda value: type(value) is kind and sort_key(value) == key


def _in(listed: list[Any], raw: bool) -> Test:
    strings = {each for each in listed if type(each) is str}
    numbers = {each for each in listed if type(each) in (int, float)}
    keys = {sort_key(each) for each in listed if type(each) not in (int, float)}
    all_plain = all(map(_is_plain, strings))

    def is_listed(value: Any) -> bool:
        kind = type(value)
        if kind is str and (raw or (all_plain and _is_plain(value))):
            return value in strings
        return value in numbers if kind is int or kind is float else sort_key(value) in keys

    return lambda value: any(map(is_listed, value)) if type(value) is list else is_listed(value)


def _all(listed: list[Any]) -> Test:
    keys = {sort_key(each) for each in listed}
    # A list of one array also matches that array itself.
    may_be_whole = len(listed) == 1 and type(listed[0]) is list

    def test(value: Any) -> bool:
        if type(value) is not list or not keys:
            return False
        return keys.issubset(map(sort_key, value)) or (may_be_whole and sort_key(value) in keys)

    return test


def _mod(divisor: int, remainder: int) -> Test:
    # The remainder takes the sign of the dividend, unlike Python's.
    size = abs(divisor)
    return lambda value: (
        type(value) is int and (value % size if value >= 0 else -(-value % size)) == remainder
    )


def _begins_with(prefix: str) -> Test:
    """The prefix may not end inside a character as a reader sees it: an `e` with an accent is not an `e`."""
    length = len(prefix)
    last = length - len(_GRAPHEME.findall(prefix[-64:])[-1]) if prefix else 0

    def test(value: Any) -> bool:
        if type(value) is not str or not value.startswith(prefix):
            return False
        if not prefix or _is_plain(value[last : length + 1]):
            return True
        grapheme = _GRAPHEME.match(value, last)
        return grapheme is not None and grapheme.end() == length

    return test


def _nested(name: str, test: Test) -> Test:
    if name == "$elemMatch":
        return lambda value: type(value) is list and any(map(test, value))
    if name == "$allMatch":
        return lambda value: type(value) is list and len(value) > 0 and all(map(test, value))
    return lambda value: type(value) is dict and any(map(test, value))
