"""From a design document to the definition of its index."""

from dataclasses import dataclass
from typing import Any

from couchring.config.views import MAX_VIEWS
from couchring.documents.json import encode
from couchring.errors import InvalidDesign
from couchring.indexing.definition import Definition, View

JAVASCRIPT = "javascript"
MANGO = "query"

_TYPE_NAMES = {dict: "object", list: "array", str: "string", bool: "boolean"}
_EACH = "*"
_FIELD_TYPES: dict[tuple[str, ...], tuple[type, ...]] = {
    ("filters",): (dict,),
    ("filters", _EACH): (dict, str),
    ("language",): (str,),
    ("lists",): (dict,),
    ("lists", _EACH): (dict, str),
    ("options",): (dict,),
    ("options", "include_design"): (bool,),
    ("options", "local_seq"): (bool,),
    ("options", "partitioned"): (bool,),
    ("rewrites",): (str, list),
    ("shows",): (dict,),
    ("shows", _EACH): (dict, str),
    ("updates",): (dict,),
    ("updates", _EACH): (dict, str),
    ("validate_doc_update",): (str, dict),
    ("views",): (dict,),
    ("views", _EACH): (dict,),
}
"""A parent comes before its members."""


@dataclass(frozen=True)
class ViewGroup:
    id: str
    definition: Definition
    views: dict[str, int]
    """Each name, to its place in `definition.views`."""
    autoupdate: bool = True


def parse_design(doc: dict[str, Any], *, partitioned: bool) -> ViewGroup:
    """`partitioned` is the database's property. A document of the wrong shape is an `InvalidDesign`."""
    language = doc.get("language", JAVASCRIPT)
    for path, types in _FIELD_TYPES.items():
        _check_type(doc, path, types)
    options, members = doc.get("options", {}), dict(doc.get("views", {}))
    lib = members.pop("lib", {})
    if options.get("partitioned") and not partitioned:
        raise InvalidDesign("partitioned option cannot be true in a non-partitioned database.")
    if len(members) > MAX_VIEWS:
        raise InvalidDesign(f"A design document can have at most {MAX_VIEWS} views.")
    sources = {name: _map_source(name, view, language) for name, view in members.items()}
    maps = _numbered(sources)
    views = {
        name: View(maps[sources[name]], view.get("reduce", ""), _is_raw(view))
        for name, view in members.items()
    }
    numbers = _numbered(views)
    definition = Definition(
        language if language == MANGO else language.lower(),
        tuple(maps),
        tuple(numbers),
        encode(lib),
        options.get("partitioned", partitioned),
        options.get("include_design", False),
        options.get("local_seq", False),
    )
    named = {name: numbers[view] for name, view in views.items()}
    return ViewGroup(doc.get("_id", ""), definition, named, doc.get("autoupdate") is not False)


def _numbered(named: dict[str, Any]) -> dict[Any, int]:
    return {value: number for number, value in enumerate(sorted(set(named.values())))}


def _map_source(name: str, view: dict[str, Any], language: str) -> str:
    _check_type(view, ("map",), (dict,) if language == MANGO else (str,), f"views.{name}.")
    _check_type(view, ("reduce",), (str,), f"views.{name}.")
    if "map" not in view:
        raise InvalidDesign(f"View `{name}` must contain map function")
    return encode(view["map"]).decode() if language == MANGO else str(view["map"])


def _is_raw(view: dict[str, Any]) -> bool:
    options = view.get("options")
    return isinstance(options, dict) and options.get("collation") == "raw"


def _check_type(parent: dict[str, Any], path: tuple[str, ...], types: tuple[type, ...], at: str = "") -> None:
    for name in parent if path[0] == _EACH else parent.keys() & {path[0]}:
        if len(path) > 1:
            _check_type(parent[name], path[1:], types, f"{at}{name}.")
        elif not isinstance(parent[name], types):
            expected = " or ".join(_TYPE_NAMES[each] for each in types)
            raise InvalidDesign(f"`{at}{name}` field must have {expected} type")
