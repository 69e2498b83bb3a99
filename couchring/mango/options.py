"""Checks on the members of a Mango request body, under CouchDB's names for each fault."""

from collections.abc import Collection
from typing import Any

from couchring.config.mango import MAX_FIELDS
from couchring.errors import BadRequest
from couchring.mango.refusal import refuse


def check_keys(body: dict[str, Any], required: str, optional: Collection[str]) -> None:
    if required not in body:
        raise BadRequest(f"Missing required key: {required}", error="missing_required_key")
    for key in body:
        if key != required and key not in optional:
            raise BadRequest(f"Invalid key {key[:200]} for this request.", error="invalid_key")


def flag(body: dict[str, Any], key: str, default: bool) -> bool:
    value = body.get(key, default)
    if type(value) is not bool:
        raise refuse("invalid_boolean", f"Invalid boolean value for `{key}`:", value)
    return value


def count(body: dict[str, Any], key: str, default: int) -> int:
    value = body.get(key, default)
    if type(value) is not int or value < 0:
        raise refuse("invalid_non_neg_integer", f"`{key}` must be an integer, zero or more, not:", value)
    return value


def positive(body: dict[str, Any], key: str, default: int) -> int:
    value = body.get(key, default)
    if type(value) is not int or value < 1:
        raise refuse("invalid_pos_integer", f"`{key}` must be an integer greater than zero, not:", value)
    return value


def text(body: dict[str, Any], key: str, default: str) -> str:
    value = body.get(key, default)
    if type(value) is not str:
        raise refuse("invalid_string", f"Invalid string for `{key}`:", value)
    return value


def directions(source: Any) -> dict[str, str]:
    """A `sort`, or an index's `fields`: each field name, in order, with "asc" or "desc"."""
    if type(source) is not list:
        raise refuse("invalid_sort_json", "Sort must be an array of sort specs, not:", source)
    if len(source) > MAX_FIELDS:
        raise BadRequest(
            f"A sort or an index may name at most {MAX_FIELDS} fields.", error="invalid_sort_json"
        )
    pairs = [_direction(each) for each in source]
    if len({direction for _, direction in pairs}) > 1:
        raise BadRequest(
            "Sorts currently only support a single direction for all fields.", error="unsupported_mixed_sort"
        )
    return dict(pairs)


def _direction(source: Any) -> tuple[str, str]:
    if type(source) is str and source:
        return source, "asc"
    if type(source) is dict and len(source) == 1:
        [(name, direction)] = source.items()
        if direction in ("asc", "desc"):
            return name, direction
    raise refuse("invalid_sort_field", "Invalid sort field:", source)


def index_name(source: Any) -> list[str]:
    """`use_index`: nothing, a design document's name, or that and an index's."""
    parts = source
    if source is None:
        parts = []
    elif type(source) is str:
        parts = source.removeprefix("_design/").split("/")
    if type(parts) is not list or len(parts) > 2 or any(type(part) is not str for part in parts):
        raise refuse("invalid_index_name", "Invalid index name:", source)
    return parts


def design_id(name: str) -> str:
    return "_design/" + name.removeprefix("_design/")
