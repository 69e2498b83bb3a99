"""Indexes, as they are read from design documents whose language is `query`."""

from collections.abc import Iterator
from typing import Any

from msgspec import Struct

from couchring.errors import BadRequest
from couchring.mango.fields import ID, Path
from couchring.mango.mapper import read_definition
from couchring.mango.selector import Everything
from couchring.mango.text.definition import DIALECTS, TextDefinition, read_text_definition

LANGUAGE = "query"


class MangoIndex(Struct, frozen=True, eq=False):
    design_id: str
    """Empty for ALL_DOCS."""
    name: str
    columns: tuple[Path, ...]
    source: dict[str, Any]
    """The view's `map`, or a text index's `index`."""
    partial: bool = False
    partitioned: bool = False
    kind: str = "json"
    text: TextDefinition | None = None
    """Such an index has no columns."""

    def to_json(self) -> dict[str, Any]:
        shown = {key: value for key, value in self.source.items() if (key, value) != _NO_FILTER}
        fields = self.source.get("fields")
        if self.text is None:
            shown["fields"] = [{name: direction} for name, direction in self.source["fields"].items()]
        else:
            shown["fields"] = (
                [{each["name"]: each["type"]} for each in fields] if type(fields) is list else []
            )
        if self is ALL_DOCS:
            return {"ddoc": None, "name": self.name, "type": self.kind, "def": shown}
        return {
            "ddoc": self.design_id,
            "name": self.name,
            "type": self.kind,
            "partitioned": self.partitioned,
            "def": shown,
        }


_NO_FILTER: tuple[str, Any] = ("partial_filter_selector", {})

ALL_DOCS = MangoIndex("", "_all_docs", (ID,), {"fields": {"_id": "asc"}}, kind="special")


def indexes_in(design_id: str, body: dict[str, Any], partitioned_database: bool) -> list[MangoIndex]:
    """A design document's indexes by type and name. What is not a sound definition is passed over."""
    if body.get("language") != LANGUAGE:
        return []
    partitioned = partitioned_database and member(body, "options").get("partitioned") is not False
    return [*_json_indexes(design_id, body, partitioned), *_text_indexes(design_id, body, partitioned)]


def member(body: dict[str, Any], key: str) -> dict[str, Any]:
    value = body.get(key)
    return value if type(value) is dict else {}


def _json_indexes(design_id: str, body: dict[str, Any], partitioned: bool) -> Iterator[MangoIndex]:
    for name, view in sorted(member(body, "views").items()):
        if type(view) is not dict or type(view.get("options")) is not dict:
            continue
        if "raw" in (member(body, "options").get("collation"), view["options"].get("collation")):
            continue  # Its rows are not in the order that selectors compare by.
        try:
            definition = read_definition(view.get("map"))
        except BadRequest:
            continue
        partial = not isinstance(definition.only, Everything)
        yield MangoIndex(design_id, name, definition.columns, view["map"], partial, partitioned)


def _text_indexes(design_id: str, body: dict[str, Any], partitioned: bool) -> Iterator[MangoIndex]:
    for kind, dialect in DIALECTS.items():
        for name, index in sorted(member(body, dialect).items()):
            try:
                text = read_text_definition(index.get("index") if type(index) is dict else None, kind)
            except BadRequest:
                continue
            partial = not isinstance(text.only, Everything)
            yield MangoIndex(design_id, name, (), index["index"], partial, partitioned, kind, text)
