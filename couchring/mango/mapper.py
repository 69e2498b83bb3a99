"""The map function of a JSON index. It is Python: Mango never needs JavaScript."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from msgspec import Struct

from couchring.mango.fields import ABSENT, UNREACHABLE, Path, lookup, parse_path, reader_of
from couchring.mango.matcher import Matcher
from couchring.mango.refusal import refuse
from couchring.mango.selector import Everything, Selector, conditions, parse_selector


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


def reader_for(sources: Iterable[Any]) -> Callable[[bytes], dict[str, Any]]:
    """A JSON parser that builds no more of a document than these maps look at."""
    definitions = [read_definition(source) for source in sources]
    columns = [path for each in definitions for path in each.columns]
    return reader_of(columns + [test.path for each in definitions for test in conditions(each.only)])


def compile_map(source: Any) -> Callable[[dict[str, Any]], Sequence[tuple[Any, Any]]]:
    """From a view's `map`, a function that gives a document's one row, or none if it lacks a field."""
    definition = read_definition(source)
    columns = definition.columns
    wanted = None if isinstance(definition.only, Everything) else Matcher(definition.only).matches

    def rows(document: dict[str, Any]) -> Sequence[tuple[Any, Any]]:
        key = []
        for path in columns:
            value = document.get(path[0], ABSENT) if len(path) == 1 else lookup(document, path)
            if value is ABSENT or value is UNREACHABLE:
                return ()
            key.append(value)
        return ((key, None),) if wanted is None or wanted(document) else ()

    return rows
