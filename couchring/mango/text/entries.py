"""How a document's fields and values are named in a text index.

The index only finds candidates, and the selector then decides. So two things may share a name, as long as
whatever a selector takes for equal always does.
"""

from functools import reduce
from hashlib import blake2b
from typing import Any

from couchring.indexing.collation import sort_key
from couchring.mango.fields import Path, is_position

DEFAULT_FIELD = "$default"
"""Has the words of all indexed strings, for `$text`."""

ELEMENTS = "[]"
"""A step into all the elements of an array."""

KEY_BYTES = 500
"""Of a value's sort key. As text, that many still fit in the engine's own keys."""

ARRAY, OBJECT = sort_key([])[:1], sort_key({})[:1]

_NAME_CHARACTERS = 200


def child(field: str, step: str) -> str:
    """The document itself is the empty field. Long names are hashed, since each value repeats its own."""
    name = field + "." + step.replace("\\", "\\\\").replace(".", "\\.")
    return name if len(name) <= _NAME_CHARACTERS else "#" + blake2b(name.encode(), digest_size=16).hexdigest()


def loose_child(field: str, step: str) -> str:
    """A selector's `a.0` may mean a key or a position, so both are found under `a.[]`."""
    return child(field, ELEMENTS if is_position(step) else step)


def loose_field(path: Path, start: str = "") -> str:
    return reduce(loose_child, path, start)


def sort_field(path: Path) -> str:
    return reduce(child, path, "")


def is_indexed(path: Path) -> bool:
    """An index is given other special members than a query is. `_id` has a field of the engine's."""
    return not path or not path[0].startswith("_")


def entry_of(value: Any) -> str:
    """In view order. All objects are alike here, and so are arrays of one length."""
    if type(value) is list:
        return size_entry(len(value))
    return as_text(OBJECT if type(value) is dict else sort_key(value))


def size_entry(length: int) -> str:
    return as_text(ARRAY + sort_key(length))


def as_text(key: bytes) -> str:
    return key[:KEY_BYTES].decode("latin-1")
