"""The key ranges of an index that hold every document a selector can match.

They may hold more: the selector is applied to each row all the same. They may never hold less.
"""

from collections.abc import Iterable
from itertools import product
from typing import Any

import regex

from couchring.config.mango import FEW_CONDITIONS, MAX_ALTERNATIVES, MAX_RANGES, PLANNING_SPANS
from couchring.indexing.collation import HIGHEST, array_prefix, sort_key, text_key
from couchring.mango.fields import ID, Path
from couchring.mango.index import ALL_DOCS, MangoIndex
from couchring.mango.selector import And, Condition, Or, Selector, conjuncts
from couchring.storage.disk import prefix_end

Span = tuple[bytes, bytes]
"""The keys from the first up to, but without, the second."""

Box = dict[Path, list[Span]]
"""One way to match: for each column that it limits, sorted spans of that column's values."""

WHOLE: Span = (b"", HIGHEST)

COMPARISONS = frozenset({"$lt", "$lte", "$eq", "$gte", "$gt"})
BOUNDING = COMPARISONS | {"$beginsWith"}
"""The operators that confine a field to one span."""

_ARRAYS: Span = (array_prefix(()), prefix_end(array_prefix(())))
_AFTER_NULL = sort_key(None) + HIGHEST

# Thai and its neighbours write some vowels first and sort them second, or join them to the next letter.
_JOINS_WHAT_FOLLOWS = regex.compile(r"(?r)[\p{Logical_Order_Exception}\u0e4d\u0ecd]*\Z")


def key_ranges(selector: Selector, index: MangoIndex) -> list[Span]:
    """Sorted and disjoint. For ALL_DOCS they are of ids in UTF-8; otherwise of the columns' joined keys."""
    boxes = _Boxer(index).boxes(selector)
    if index is ALL_DOCS:
        return _union(span for box in boxes for span in box.get(ID, [WHOLE]))
    share = MAX_RANGES // max(1, len(boxes))
    return _union(span for box in boxes for span in _join_columns(box, index.columns, share))


def stored_ranges(ranges: list[Span], index: MangoIndex, partition: str) -> list[Span]:
    """The same ranges, of the keys that rows are stored under."""
    if index is ALL_DOCS:
        prefix = f"{partition}:".encode()
        return _intersection(ranges, [(prefix, prefix + HIGHEST)]) if partition else ranges
    prefix = (text_key(partition) if partition else b"") + _ARRAYS[0]
    return [(prefix + low, prefix + high) for low, high in ranges]


def ranges_suffice(selector: Selector, index: MangoIndex) -> bool:
    """Whether every row in the key ranges matches: equalities on leading columns, then bounds on one more."""
    operators: dict[Path, set[str]] = {}
    parts = conjuncts(selector)
    for part in parts:
        if not isinstance(part, Condition) or part.negated or not part.path or part.path[0][:1] == "_":
            return False
        operators.setdefault(part.path, set()).add(part.operator)
    columns = index.columns[: len(operators)]
    return (
        len(parts) <= FEW_CONDITIONS  # So few that none was left out of the ranges.
        and operators.keys() == set(columns)
        and all(each <= COMPARISONS for each in operators.values())
        and all("$eq" in operators[path] for path in columns[:-1])
    )


def is_whole(ranges: list[Span]) -> bool:
    """Whether they leave out next to nothing. `{"$gt": null}` is how people say "any value"."""
    return len(ranges) == 1 and ranges[0][0] in (b"", _AFTER_NULL) and ranges[0][1] == HIGHEST


def matches_nothing(condition: Condition) -> bool:
    return condition.operator in ("$in", "$all") and not condition.argument and not condition.negated


class _Boxer:
    def __init__(self, index: MangoIndex) -> None:
        self._columns = index.columns
        self._spans = _id_spans if index is ALL_DOCS else value_spans
        self._allowance = PLANNING_SPANS

    def boxes(self, selector: Selector) -> list[Box]:
        """Every match is in one of them."""
        if isinstance(selector, Condition):
            if matches_nothing(selector):
                return []
            if selector.negated or selector.path not in self._columns:
                return [{}]
            found = self._spans(selector)
            return [{selector.path: found}] if found else []
        if isinstance(selector, Or) and selector.parts:
            boxes = [box for part in selector.parts for box in self.boxes(part)]
            return [{}] if {} in boxes else boxes
        boxes = [{}]
        for part in selector.parts if isinstance(selector, And) else ():
            boxes = self._overlaps(boxes, self.boxes(part))
        return boxes

    def _overlaps(self, first: list[Box], second: list[Box]) -> list[Box]:
        if first == [{}]:
            return second
        if second == [{}] or self._allowance < 0:
            return first
        if len(first) * len(second) > MAX_ALTERNATIVES:
            fewer, more = sorted((first, second), key=len)
            first, second = fewer if len(fewer) <= MAX_ALTERNATIVES else [_hull(fewer)], [_hull(more)]
        both: list[Box] = []
        for one, other in product(first, second):
            box = one | other
            self._allowance -= sum(map(len, [*one.values(), *other.values()]))
            if self._allowance < 0 and both:
                return first
            for path in one:
                if path in other:
                    box[path] = _intersection(one[path], other[path])
            both.append(box)
        return [box for box in both if all(box.values())]


def _hull(boxes: list[Box]) -> Box:
    """One box around them all."""
    shared = [path for path in boxes[0] if all(path in box for box in boxes)]
    return {path: _union(span for box in boxes for span in box[path]) for path in shared}


def _join_columns(box: Box, columns: tuple[Path, ...], most: int) -> list[Span]:
    """A column narrows the scan only under single values of the columns before it."""
    found: list[Span] = []
    prefixes = [b""]
    for path in columns:
        spans = box.get(path)
        if spans is None or (prefixes != [b""] and len(prefixes) * len(spans) > max(most, len(prefixes))):
            break
        longer = []
        for low, high in spans:
            if low and high == low + HIGHEST:
                longer += [prefix + low for prefix in prefixes]
            else:
                found += [(prefix + low, prefix + high) for prefix in prefixes]
        prefixes = longer
    return found + [(prefix, prefix + HIGHEST) for prefix in prefixes]


def _union(spans: Iterable[Span]) -> list[Span]:
    merged: list[Span] = []
    for low, high in sorted(spans):
        if merged and low <= merged[-1][1]:
            merged[-1] = (merged[-1][0], max(high, merged[-1][1]))
        elif low < high:
            merged.append((low, high))
    return merged


def _intersection(first: list[Span], second: list[Span]) -> list[Span]:
    shared = []
    i = j = 0
    while i < len(first) and j < len(second):
        low, high = max(first[i][0], second[j][0]), min(first[i][1], second[j][1])
        if low < high:
            shared.append((low, high))
        if first[i][1] == high:
            i += 1
        else:
            j += 1
    return shared


def _around(operator: str, value: Span) -> Span:
    """The span that a comparison allows, from the span of the value it compares with."""
    low = value[1] if operator == "$gt" else value[0] if operator in ("$gte", "$eq") else b""
    high = value[0] if operator == "$lt" else value[1] if operator in ("$lte", "$eq") else HIGHEST
    return low, high


def _value_span(value: Any) -> Span:
    key = sort_key(value)
    return key, key + HIGHEST


def value_spans(condition: Condition) -> list[Span]:
    """Of the sort keys of the values that may meet it."""
    operator, argument = condition.operator, condition.argument
    if operator == "$in":
        # `$in` also looks inside an array, and those could hold anything.
        return _union([*map(_value_span, argument), _ARRAYS])
    if operator == "$beginsWith":
        return [_prefix_span(argument)]
    if operator not in BOUNDING or (condition.path == ID and operator != "$eq"):
        # A selector orders ids by code point and the index does not, so no span of it holds them.
        return [WHOLE]
    return [_around(operator, _value_span(argument))]


def _prefix_span(prefix: str) -> Span:
    """An ICU key starts with the base letters' weights, and a 1 ends those."""
    if not prefix.isascii() and (unsettled := _JOINS_WHAT_FOLLOWS.search(prefix)):
        prefix = prefix[: unsettled.start()]
    letters = sort_key(prefix).partition(b"\x01")[0]
    return letters, prefix_end(letters)


def _id_span(value: Any) -> Span:
    """Whatever is not a string comes before every id."""
    return (value.encode(), value.encode() + b"\0") if type(value) is str else (b"", b"")


def _id_spans(condition: Condition) -> list[Span]:
    operator, argument = condition.operator, condition.argument
    if operator == "$in":
        return _union(map(_id_span, argument))
    if operator == "$beginsWith":
        return [(argument.encode(), argument.encode() + HIGHEST)]
    return _union([_around(operator, _id_span(argument))]) if operator in BOUNDING else [WHOLE]
