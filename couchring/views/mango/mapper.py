"""The map function of a JSON index. It is Python: Mango never needs JavaScript."""

from collections.abc import Callable, Sequence
from typing import Any

from couchring.views.mango.fields import ABSENT, UNREACHABLE, lookup
from couchring.views.mango.index import read_definition
from couchring.views.mango.matcher import Matcher
from couchring.views.mango.selector import Everything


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
