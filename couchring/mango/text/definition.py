"""The `index` member of a text index, as a client gives it and as a design document stores it."""

from functools import cached_property
from typing import Any

from msgspec import Struct

from couchring.config.mango import MAX_FIELDS
from couchring.mango import options
from couchring.mango.fields import Path, parse_path
from couchring.mango.refusal import refuse
from couchring.mango.selector import Selector, parse_selector, to_json
from couchring.mango.text.entries import DEFAULT_FIELD, ELEMENTS, loose_field
from couchring.search.design import CLOUSEAU, NOUVEAU

DIALECTS = {"text": CLOUSEAU, "nouveau": NOUVEAU}
"""For each type of index, the member of a design document that holds it."""

ALL_FIELDS = "all_fields"

_DEFAULTS: dict[str, Any] = {
    "default_analyzer": "keyword",
    "default_field": {},
    "partial_filter_selector": {},
    "selector": {},
    "fields": ALL_FIELDS,
    "index_array_lengths": True,
}
_TYPES = {"text": ("boolean", "number", "string"), "nouveau": ("boolean", "number", "string", "text")}


class TextDefinition(Struct, frozen=True, dict=True):
    listed: list[tuple[Path, str]] | None
    """Each field with its type. None for all fields."""
    has_words: bool
    """Whether `$text` can find anything in it."""
    only: Selector
    """The partial filter."""

    def holds(self, field: str) -> bool:
        return self.listed is None or field in self._held

    def has_words_of(self, field: str) -> bool:
        return self.has_words and (self.listed is None or field in self._worded)

    @cached_property
    def _held(self) -> set[str]:
        """Values of every type, whichever is listed, so that the index loses no match."""
        paths = [(*path, ELEMENTS) for path, _ in self.listed or ()]
        return {loose_field(path[:end]) for path in paths for end in range(1, len(path) + 1)}

    @cached_property
    def _worded(self) -> set[str]:
        return {loose_field(path) for path, kind in self.listed or () if kind in ("string", "text")}


def read_text_definition(source: Any, kind: str) -> TextDefinition:
    if type(source) is not dict:
        raise refuse("invalid_index", "Text indexes must be an object, not:", source)
    given = _DEFAULTS | source
    options.check_keys(given, "fields", _DEFAULTS)
    options.flag(given, "index_array_lengths", True)
    # Before CouchDB 2.1.1 the partial filter was called `selector`.
    new, old = parse_selector(given["partial_filter_selector"]), parse_selector(given["selector"])
    only = new if given["partial_filter_selector"] else old
    return TextDefinition(_listed(given["fields"], kind), _default_field(given)[0], only)


def stored_text_index(source: Any, kind: str) -> dict[str, Any]:
    """What a design document holds under the index's name."""
    read_text_definition(source, kind)
    index = _DEFAULTS | source
    index["fields"] = index["fields"] or ALL_FIELDS
    for key in ("partial_filter_selector", "selector"):
        index[key] = to_json(parse_selector(index[key]))
    enabled, analyzer = _default_field(index)
    by_field = {"name": "perfield", "default": index["default_analyzer"], "fields": {DEFAULT_FIELD: analyzer}}
    return {"index": index, "analyzer": by_field if enabled else "keyword"}


def _listed(fields: Any, kind: str) -> list[tuple[Path, str]] | None:
    if fields in (ALL_FIELDS, []):
        return None

    def is_field(each: Any) -> bool:
        named = type(each) is dict and each.keys() == {"name", "type"} and type(each["name"]) is str
        return named and each["name"] != "" and each["type"] in _TYPES[kind]

    if type(fields) is not list or len(fields) > MAX_FIELDS or not all(map(is_field, fields)):
        complaint = (
            f"The fields of a text index are an array of at most {MAX_FIELDS} objects, each with a `name` "
            f"and one of these as its `type`: {', '.join(_TYPES[kind])}. Not:"
        )
        raise refuse("invalid_index_fields_definition", complaint, fields)
    return [(parse_path(each["name"]), each["type"]) for each in fields]


def _default_field(index: dict[str, Any]) -> tuple[bool, Any]:
    """Whether it is enabled, and its analyzer."""
    given = index["default_field"]
    if type(given) is bool:
        return given, "standard"
    if type(given) is not dict:
        raise refuse("invalid_index", "`default_field` must be an object or a boolean, not:", given)
    return options.flag(given, "enabled", True), given.get("analyzer", "standard")
