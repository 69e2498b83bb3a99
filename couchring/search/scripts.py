"""Index functions that are written in JavaScript."""

from collections.abc import AsyncIterator
from typing import Any

from couchring.errors import BadRequest
from couchring.javascript.engine import JavaScript
from couchring.search.design import NOUVEAU, SearchDefinition, index_names, parse_search_index

SCRIPT_LANGUAGE = "javascript"


def script_fields(
    js: JavaScript, definition: SearchDefinition, scope: str, name: str, docs: list[bytes]
) -> AsyncIterator[bytes]:
    """With its first argument given, this is a `FieldMapper`."""
    typed = definition.dialect == NOUVEAU
    return js.index(scope, definition.source, definition.lib, docs, typed=typed, name=name)


async def check_search_indexes(js: JavaScript, design: dict[str, Any], partitioned: bool) -> None:
    """Refuse indexes that could never be built. Those in a language that this server lacks are let be."""
    for dialect, name in index_names(design):
        definition = parse_search_index(design, dialect, name, partitioned)
        if definition.language == SCRIPT_LANGUAGE and (
            complaint := await js.check(definition.source, definition.lib)
        ):
            reason = f"Compilation of the index function of '{name}' failed: {complaint}"
            raise BadRequest(reason, error="compilation_error")
