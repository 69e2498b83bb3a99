"""Field names such as `address.city`: reading them from a document, and projecting onto them."""

import re
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any, TypedDict

import msgspec

from couchring.config.mango import MAX_FIELDS, MAX_SELECTOR_DEPTH
from couchring.documents.json import decode
from couchring.errors import BadRequest
from couchring.mango.refusal import refuse

Path = tuple[str, ...]
"""Object keys and array positions, from the outside in. The empty path is the value itself."""

ID: Path = ("_id",)
REV: Path = ("_rev",)

ABSENT: Any = object()
"""An object on the path lacks the key."""

UNREACHABLE: Any = object()
"""The path runs into a scalar or past the end of an array. Not even `$exists: false` matches this."""

_UNESCAPED_DOT = re.compile(r"(?<!\\)\.")


def parse_path(name: str) -> Path:
    parts = _UNESCAPED_DOT.split(name) if "\\" in name else name.split(".")
    if "" in parts or len(parts) > MAX_SELECTOR_DEPTH:
        raise BadRequest(f"Invalid field name: {name[:200]}", error="invalid_field_name")
    return tuple([part.replace("\\", "") for part in parts] if "\\" in name else parts)


def lookup(value: Any, path: Path) -> Any:
    """The value at `path`, or ABSENT, or UNREACHABLE."""
    for step in path:
        if type(value) is dict:
            value = value.get(step, ABSENT)
            if value is ABSENT:
                break
        elif type(value) is list and is_position(step) and int(step) < len(value):
            value = value[int(step)]
        else:
            return UNREACHABLE
    return value


def is_position(step: str) -> bool:
    return step.isascii() and step.isdigit() and len(step) < 19


def assemble(values: Iterable[tuple[Path, Any]]) -> dict[str, Any]:
    """A new object with each value at its path. An array position becomes a key, as in CouchDB."""
    whole: dict[str, Any] = {}
    made = {id(whole): whole}
    for path, value in values:
        parent = whole
        for step in path[:-1]:
            if step not in parent:
                parent[step] = child = dict[str, Any]()
                made[id(child)] = child
            parent = parent[step]
            if id(parent) not in made:
                break  # A shorter path has brought this value already.
        else:
            parent[path[-1]] = value
    return whole


def parse_fields(fields: Any) -> list[Path]:
    """Check a request's `fields`. None named means all of them."""
    if type(fields) is not list:
        raise refuse("invalid_fields", "Fields must be an array of strings, not:", fields)
    if len(fields) > MAX_FIELDS:
        raise BadRequest(f"`fields` may name at most {MAX_FIELDS} fields.", error="invalid_fields")
    for name in fields:
        if type(name) is not str:
            raise refuse("invalid_field", "Invalid JSON for field spec:", name)
    return [parse_path(name) for name in fields]


def project(document: dict[str, Any], paths: list[Path]) -> dict[str, Any]:
    """The parts of `document` that `paths` name."""
    found = ((path, lookup(document, path)) for path in paths)
    return assemble(pair for pair in found if pair[1] is not ABSENT and pair[1] is not UNREACHABLE)


def reader_of(paths: Iterable[Path]) -> Callable[[bytes], dict[str, Any]]:
    """A JSON parser that may pass over whatever `paths` do not reach, which is several times faster."""
    names = {path[0] if path else "" for path in paths}
    # msgspec compares wanted keys with the text as it stands, so only names with one spelling are safe.
    if len(names) > 16 or not all(name.isascii() and name.replace("-", "_").isidentifier() for name in names):
        return decode
    return _narrow_reader(tuple(sorted(names)))


@lru_cache(maxsize=256)
def _narrow_reader(names: tuple[str, ...]) -> Callable[[bytes], dict[str, Any]]:
    wanted = TypedDict("wanted", dict.fromkeys(names, Any), total=False)  # type: ignore[misc]
    return msgspec.json.Decoder(wanted).decode  # type: ignore[return-value]
