"""Groups and their running values. The outcome is the same in whatever order or parts documents come."""

from collections.abc import Iterator
from typing import Any

from msgspec import Raw, Struct

from couchring.config.mango import MAX_GROUP_BYTES, MAX_GROUPS
from couchring.documents.json import encode
from couchring.errors import BadRequest
from couchring.indexing.collation import sort_key
from couchring.mango.aggregates.request import Aggregate, Grouping
from couchring.mango.fields import ABSENT, UNREACHABLE, lookup

_SCALE = 1074
"""Every float times two to this power is a whole number, so sums of them need no rounding."""
_LARGEST_BITS = 1024
_TALLY_BYTES = 300
"""What a value takes in memory, its extreme aside."""
_LACKING = b"\0"
"""In place of the sort key of a field that is not there. It comes before that of null."""


class PartialValue(Struct, array_like=True, gc=False):
    """One value of one group, as it travels."""

    count: int = 0
    total: bytes = b""
    inexact: bool = False
    extreme: tuple[bytes, bytes] | None = None


class PartialGroup(Struct, array_like=True, gc=False):
    key: bytes
    shown: list[bytes]
    """The JSON of each field of the key, or nothing where the documents lack it."""
    values: list[PartialValue]


class _Running:
    __slots__ = ("count", "extreme", "inexact", "total")

    def __init__(self) -> None:
        self.count = self.total = 0
        self.inexact = False
        """Some number in the total was a float."""
        self.extreme: tuple[bytes, bytes] | None = None
        """The sort key and the JSON of the least or greatest value."""


class Groups:
    """Values that are equal but spelt differently, as 1 and 1.0, are shown in the least spelling."""

    def __init__(self, grouping: Grouping) -> None:
        self._by, self._measures = grouping.by, grouping.measures
        self._groups: dict[bytes, tuple[list[bytes], list[_Running]]] = {}
        self.size = 0
        """About how many bytes they take."""
        if not self._by:
            self._group(b"", [])

    def add_count(self, documents: int) -> None:
        """For a grouping that only counts."""
        for running in self._group(b"", []):
            running.count += documents

    def add_document(self, document: dict[str, Any]) -> None:
        key, shown = b"", []
        for path in self._by:
            value = lookup(document, path)
            lacking = value is ABSENT or value is UNREACHABLE
            key += _LACKING if lacking else sort_key(value)
            shown.append(b"" if lacking else encode(value))
        for measure, running in zip(self._measures, self._group(key, shown), strict=True):
            value, function = lookup(document, measure.path), measure.function
            if value is None or value is ABSENT or value is UNREACHABLE:
                continue
            if function == "count":
                running.count += 1
            elif function in ("min", "max"):
                self._offer(running, function, (sort_key(value), encode(value)))
            elif type(value) is int or type(value) is float:
                numerator, denominator = value.as_integer_ratio()
                running.count += 1
                running.total += numerator << (_SCALE + 1 - denominator.bit_length())
                running.inexact |= type(value) is float

    def add_group(self, group: PartialGroup) -> None:
        own = self._group(group.key, group.shown)
        for measure, running, value in zip(self._measures, own, group.values, strict=True):
            running.count += value.count
            running.total += int.from_bytes(value.total, signed=True)
            running.inexact |= value.inexact
            if value.extreme:
                self._offer(running, measure.function, value.extreme)

    def parts(self) -> Iterator[PartialGroup]:
        for key, (shown, own) in self._groups.items():
            yield PartialGroup(
                key, shown, [PartialValue(r.count, _bytes_of(r.total), r.inexact, r.extreme) for r in own]
            )

    def rows(self, request: Aggregate) -> Iterator[bytes]:
        """As a client reads them, in the order of their keys."""
        for key in sorted(self._groups):
            shown, own = self._groups[key]
            fields = {name: Raw(text) for name, text in zip(request.group_names, shown, strict=True) if text}
            values = {
                name: _outcome(name, measure.function, running)
                for name, measure, running in zip(request.value_names, self._measures, own, strict=True)
            }
            yield encode({"key": fields, "values": values})

    def _group(self, key: bytes, shown: list[bytes]) -> list[_Running]:
        group = self._groups.get(key)
        if group is None:
            if len(self._groups) == MAX_GROUPS:
                raise _too_many(f"There are more than {MAX_GROUPS} groups.")
            self._grow(len(key) + sum(map(len, shown)) + _TALLY_BYTES * (1 + len(self._measures)))
            group = self._groups[key] = shown, [_Running() for _ in self._measures]
        elif shown < group[0]:
            self._grow(sum(map(len, shown)) - sum(map(len, group[0])))
            group[0][:] = shown
        return group[1]

    def _offer(self, running: _Running, function: str, offered: tuple[bytes, bytes]) -> None:
        best = running.extreme
        if best is None or (
            offered[1] < best[1] if offered[0] == best[0] else (offered < best) == (function == "min")
        ):
            self._grow(sum(map(len, offered)) - sum(map(len, best or ())))
            running.extreme = offered

    def _grow(self, size: int) -> None:
        self.size += size
        if self.size > MAX_GROUP_BYTES:
            raise _too_many(f"The groups take more than {MAX_GROUP_BYTES >> 20} MiB.")


def _too_many(complaint: str) -> BadRequest:
    return BadRequest(f"{complaint} Narrow the selector, or use a view.", error="too_many_groups")


def _bytes_of(number: int) -> bytes:
    return number.to_bytes(number.bit_length() // 8 + 1, signed=True)


def _outcome(name: str, function: str, running: _Running) -> Any:
    if function == "count":
        return running.count
    if function in ("min", "max"):
        return Raw(running.extreme[1]) if running.extreme else None
    if function == "avg" and not running.count:
        return None
    whole = running.total >> _SCALE
    if function == "sum" and not running.inexact and whole.bit_length() <= _LARGEST_BITS:
        return whole
    try:
        return running.total / ((running.count if function == "avg" else 1) << _SCALE)
    except OverflowError:
        raise BadRequest(f"`{name[:200]}` is too large for a number.", error="number_too_large") from None
