"""The body of an `_aggregate` request."""

from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from couchring.config.mango import MAX_AGGREGATE_FIELDS
from couchring.errors import BadRequest
from couchring.mango import options
from couchring.mango.fields import ID, Path, parse_path
from couchring.mango.refusal import refuse
from couchring.mango.request import Find, parse_find

_FUNCTIONS = ("count", "sum", "min", "max", "avg")
_AS_IN_FIND = ("selector", "use_index", "allow_fallback", "partition", "update", "stale", "conflicts")


class Measure(Struct, frozen=True, array_like=True):
    function: str
    path: Path
    """Empty for the count of documents."""


class Grouping(Struct, frozen=True, array_like=True):
    by: list[Path]
    measures: list[Measure]

    @property
    def only_counts(self) -> bool:
        return not self.by and not any(measure.path for measure in self.measures)


class Aggregate(Struct, frozen=True):
    find: Find
    """Gives the matching documents, with just the fields that the grouping needs."""
    grouping: Grouping
    group_names: list[str]
    value_names: list[str]


def parse_aggregate(body: dict[str, Any]) -> Aggregate:
    options.check_keys(body, "selector", (*_AS_IN_FIND, "execution_stats", "group_by", "values"))
    rest = dict(body)
    names, values = rest.pop("group_by", []), rest.pop("values", {"count": {"count": True}})
    if type(names) is not list or any(type(name) is not str for name in names):
        raise refuse("invalid_group_by", "`group_by` must be an array of field names, not:", names)
    if type(values) is not dict:
        raise refuse("invalid_values", "`values` must be an object, not:", values)
    if len(names) + len(values) > MAX_AGGREGATE_FIELDS:
        raise BadRequest(
            f"`group_by` and `values` may have at most {MAX_AGGREGATE_FIELDS} entries together.",
            error="invalid_values",
        )
    grouping = Grouping([parse_path(name) for name in names], [_measure(each) for each in values.values()])
    paths = list(dict.fromkeys([*grouping.by, *(each.path for each in grouping.measures if each.path)]))
    return Aggregate(replace(parse_find(rest, 0), field_paths=paths or [ID]), grouping, names, list(values))


def _measure(source: Any) -> Measure:
    if type(source) is dict and len(source) == 1:
        [(function, field)] = source.items()
        if function == "count" and field is True:
            return Measure(function, ())
        if function in _FUNCTIONS and type(field) is str:
            return Measure(function, parse_path(field))
    complaint = 'A value is {"count": true}, or count, sum, min, max or avg with the name of a field, not:'
    raise refuse("invalid_values", complaint, source)
