"""JSON indexes, as they are read from design documents whose language is `query`."""

from typing import Any

from msgspec import Struct

from couchring.errors import BadRequest
from couchring.mango.fields import ID, Path, parse_path
from couchring.mango.refusal import refuse
from couchring.mango.selector import Everything, Selector, parse_selector

LANGUAGE = "query"


class MangoDefinition(Struct, frozen=True):
    """What a view's `map` holds in such a design document."""

    columns: tuple[Path, ...]
    only: Selector
    """The partial filter: the documents that the index holds."""


def read_definition(source: Any) -> MangoDefinition:
    fields = source.get("fields") if type(source) is dict else None
    if type(fields) is not dict:
        raise refuse("invalid_index", "An index's `map` must be an object with `fields`, not:", source)
    # Before CouchDB 2.1.1 the partial filter was called `selector`.
    only = source.get("partial_filter_selector") or source.get("selector") or {}
    return MangoDefinition(tuple(map(parse_path, fields)), parse_selector(only))


class MangoIndex(Struct, frozen=True, eq=False):
    design_id: str
    """Empty for ALL_DOCS."""
    name: str
    columns: tuple[Path, ...]
    source: dict[str, Any]
    """The view's `map`."""
    partial: bool = False
    partitioned: bool = False

    def to_json(self) -> dict[str, Any]:
        shown = {key: value for key, value in self.source.items() if (key, value) != _NO_FILTER}
        shown["fields"] = [{name: direction} for name, direction in self.source["fields"].items()]
        if self is ALL_DOCS:
            return {"ddoc": None, "name": self.name, "type": "special", "def": shown}
        return {
            "ddoc": self.design_id,
            "name": self.name,
            "type": "json",
            "partitioned": self.partitioned,
            "def": shown,
        }


_NO_FILTER: tuple[str, Any] = ("partial_filter_selector", {})

ALL_DOCS = MangoIndex("", "_all_docs", (ID,), {"fields": {"_id": "asc"}})


def indexes_in(design_id: str, body: dict[str, Any], partitioned_database: bool) -> list[MangoIndex]:
    """A design document's indexes by name. A view that is not a sound definition is passed over."""
    views, settings = body.get("views"), body.get("options")
    if body.get("language") != LANGUAGE or type(views) is not dict:
        return []
    settings = settings if type(settings) is dict else {}
    partitioned = partitioned_database and settings.get("partitioned") is not False
    found = []
    for name, view in sorted(views.items()):
        if type(view) is not dict or type(view.get("options")) is not dict:
            continue
        if "raw" in (settings.get("collation"), view["options"].get("collation")):
            continue  # Its rows are not in the order that selectors compare by.
        try:
            definition = read_definition(view.get("map"))
        except BadRequest:
            continue
        partial = not isinstance(definition.only, Everything)
        found.append(MangoIndex(design_id, name, definition.columns, view["map"], partial, partitioned))
    return found
