"""The map function of a JSON index. It is Python: Mango never needs JavaScript."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from couchring.mango.fields import ABSENT, UNREACHABLE, lookup, reader_of
from couchring.mango.index import read_definition
from couchring.mango.matcher import Matcher
from couchring.mango.selector import Everything, conditions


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
