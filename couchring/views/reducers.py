"""The built-in reduce functions. Rows and partial reductions are JSON bytes, as a tree stores them."""

import re
from collections.abc import Callable, Iterable
from functools import reduce
from itertools import zip_longest
from operator import attrgetter, mul, or_
from typing import Any

import msgspec
from msgspec import Struct

from couchring.config.javascript import REDUCE_RATIO, SUM_FREE_CHARACTERS
from couchring.config.views import MAX_RANK
from couchring.documents.json import decode, encode
from couchring.errors import BadRequest, InvalidDesign
from couchring.indexing.collation import RAW, UNICODE, Collation
from couchring.indexing.functions import Reducer
from couchring.indexing.rows import ViewRow
from couchring.views import distinct

_SUM_ERROR = "builtin_reduce_error"
_STATS = ("sum", "count", "min", "max", "sumsqr")


class _NumberRow(Struct, gc=False):
    value: int | float


_decode_rows = msgspec.json.Decoder(list[ViewRow]).decode
_decode_number_rows = msgspec.json.Decoder(list[_NumberRow]).decode
_decode_numbers = msgspec.json.Decoder(list[int | float]).decode
_value = attrgetter("value")


class _Unfit(Exception):
    """A value that the reducer cannot use."""


class BuiltIn:
    async def reduce(self, groups: list[list[bytes]]) -> list[bytes]:
        return [self.of_rows(rows) for rows in groups]

    async def rereduce(self, groups: list[list[bytes]]) -> list[bytes]:
        return [self.of_partials(partials) for partials in groups]

    def finish(self, partial: bytes) -> bytes:
        return partial

    def of_rows(self, rows: list[bytes]) -> bytes:
        raise NotImplementedError

    def of_partials(self, partials: list[bytes]) -> bytes:
        raise NotImplementedError


class Count(BuiltIn):
    def of_rows(self, rows: list[bytes]) -> bytes:
        return b"%d" % len(rows)

    def of_partials(self, partials: list[bytes]) -> bytes:
        return b"%d" % sum(map(int, partials))


class SumLimit(Struct, frozen=True):
    """A sum of more than `threshold` bytes must be `ratio` times smaller than its input."""

    threshold: int = SUM_FREE_CHARACTERS
    ratio: float = REDUCE_RATIO.default


_DEFAULT_LIMIT = SumLimit()


class Sum(BuiltIn):
    """Of numbers, arrays of numbers, or objects of those. Anything else makes the result an error object."""

    def __init__(self, limit: SumLimit | None) -> None:
        self._limit = limit

    def of_rows(self, rows: list[bytes]) -> bytes:
        text = _array(rows)
        try:
            return encode(sum(map(_value, _decode_number_rows(text))))
        except msgspec.ValidationError:
            return self._of_any(map(_value, _decode_rows(text)), len(text))

    def of_partials(self, partials: list[bytes]) -> bytes:
        text = _array(partials)
        try:
            return encode(sum(_decode_numbers(text)))
        except msgspec.ValidationError:
            return self._of_any(decode(text), len(text))

    def _of_any(self, values: Iterable[Any], input_size: int) -> bytes:
        total = None
        for value in values:
            if isinstance(value, dict) and value.get("error") == _SUM_ERROR:
                return encode(value)
            try:
                total = _add(total, value)
            except _Unfit as unfit:
                reason = (
                    "The _sum function requires that map values be numbers, arrays of numbers, "
                    "or objects of those, and objects cannot be mixed with the others."
                )
                return encode({"error": _SUM_ERROR, "reason": reason, "caused_by": unfit.args[0]})
        text = encode(total)
        if (limit := self._limit) and len(text) > limit.threshold and limit.ratio * len(text) > input_size:
            reason = (
                f"Reduce output must shrink more rapidly: input size: {input_size} output size: {len(text)}"
            )
            return encode({"error": _SUM_ERROR, "reason": reason})
        return text


def _add(total: Any, value: Any) -> Any:
    """`total` is None at first, and may be changed in place."""
    if isinstance(value, dict):
        if total is None or total == 0:
            total = {}
        if isinstance(total, dict):
            for name, member in value.items():
                total[name] = _add(total.get(name), member)
            return total
    elif isinstance(total, dict):
        if _is_number(value) and value == 0:
            return total
    elif _is_number(value) and not isinstance(total, list):
        return value if total is None else total + value
    elif all(map(_is_number, numbers := value if isinstance(value, list) else [value])):
        so_far = total if isinstance(total, list) else [] if total is None else [total]
        return [a + b for a, b in zip_longest(so_far, numbers, fillvalue=0)]
    raise _Unfit(value)


class Stats(BuiltIn):
    """Of numbers, earlier statistics, or arrays of those. A partial that is a string says what was unfit."""

    def of_rows(self, rows: list[bytes]) -> bytes:
        return self._of_any(list(map(_value, _decode_rows(_array(rows)))))

    def of_partials(self, partials: list[bytes]) -> bytes:
        failure = next((partial for partial in partials if partial.startswith(b'"')), None)
        return failure or self._of_any(decode(_array(partials)))

    def finish(self, partial: bytes) -> bytes:
        if partial.startswith(b'"'):
            raise BadRequest(decode(partial), error="invalid_value")
        return partial

    def _of_any(self, values: list[Any]) -> bytes:
        try:
            return encode(_stats(values))
        except _Unfit as unfit:
            return encode(
                "The _stats function requires that map values be numbers, objects with "
                f"{', '.join(_STATS)}, or arrays of one length, not {encode(unfit.args[0]).decode()[:200]}"
            )


def _stats(values: list[Any]) -> Any:
    if {int, float}.issuperset(map(type, values)):
        figures = sum(values), len(values), min(values), max(values), sum(map(mul, values, values))
        return dict(zip(_STATS, figures, strict=True))
    if isinstance(values[0], list):
        for value in values:
            if not isinstance(value, list) or len(value) != len(values[0]):
                raise _Unfit(value)
        return [_stats(list(column)) for column in zip(*values, strict=True)]
    sums, counts, least, most, squares = zip(*map(_figures, values), strict=True)
    return dict(zip(_STATS, (sum(sums), sum(counts), min(least), max(most), sum(squares)), strict=True))


def _figures(value: Any) -> list[Any]:
    if _is_number(value):
        return [value, 1, value, value, value * value]
    if isinstance(value, dict) and all(map(_is_number, figures := list(map(value.get, _STATS)))):
        return figures
    raise _Unfit(value)


class DistinctKeys(BuiltIn):
    def __init__(self, collation: Collation) -> None:
        self._key = collation.key

    def of_rows(self, rows: list[bytes]) -> bytes:
        keys = (self._key(row.key) for row in _decode_rows(_array(rows)))
        return encode(distinct.to_text(distinct.sketch(keys)))

    def of_partials(self, partials: list[bytes]) -> bytes:
        return encode(distinct.to_text(reduce(or_, map(distinct.from_text, decode(_array(partials))))))

    def finish(self, partial: bytes) -> bytes:
        return b"%d" % distinct.estimate(distinct.from_text(decode(partial)))


class Ranked(BuiltIn):
    """The greatest or least distinct values."""

    def __init__(self, collation: Collation, count: int, greatest: bool) -> None:
        self._key = collation.key
        self._count = count
        self._greatest = greatest

    def of_rows(self, rows: list[bytes]) -> bytes:
        return self._best(map(_value, _decode_rows(_array(rows))))

    def of_partials(self, partials: list[bytes]) -> bytes:
        return self._best(value for values in decode(_array(partials)) for value in values)

    def _best(self, values: Iterable[Any]) -> bytes:
        by_key = {self._key(value): value for value in values}
        return encode([by_key[key] for key in sorted(by_key, reverse=self._greatest)[: self._count]])


class Outermost(BuiltIn):
    """The value of the first or last row. A partial is that whole row."""

    def __init__(self, collation: Collation, choose: Callable[..., ViewRow]) -> None:
        self._key = collation.key
        self._choose = choose

    def of_rows(self, rows: list[bytes]) -> bytes:
        return encode(self._choose(_decode_rows(_array(rows)), key=self._place))

    def of_partials(self, partials: list[bytes]) -> bytes:
        return self.of_rows(partials)

    def finish(self, partial: bytes) -> bytes:
        return encode(decode(partial)["value"])

    def _place(self, row: ViewRow) -> tuple[bytes, str, bytes]:
        return self._key(row.key), row.id, RAW.key(row.value)


def built_in(source: str, collation: Collation = UNICODE, limit: SumLimit | None = _DEFAULT_LIMIT) -> Reducer:
    """The reducer for a source that starts with an underscore. As in CouchDB, any text may follow a name."""
    if source.startswith("_sum"):
        return Sum(limit)
    if source.startswith("_count"):
        return Count()
    if source.startswith("_stats"):
        return Stats()
    if source.startswith("_approx_count_distinct"):
        return DistinctKeys(collation)
    if source.startswith(("_first", "_last")):
        return Outermost(collation, min if source.startswith("_first") else max)
    if not source.startswith(("_top_", "_bottom_")):
        raise InvalidDesign(f"`{source}` is not a supported reduce function.")
    rank = source.split("_", 2)[2]
    if not re.fullmatch(r"[+-]?[0-9]{1,20}", rank):
        raise InvalidDesign("invalid rank reducer")
    if not 1 <= int(rank) <= MAX_RANK:
        raise InvalidDesign(f"rank value must be between 1 and {MAX_RANK}")
    return Ranked(UNICODE, int(rank), source.startswith("_top_"))


def _array(items: list[bytes]) -> bytes:
    return b"[%b]" % b",".join(items)


def _is_number(value: Any) -> bool:
    return type(value) in (int, float)
