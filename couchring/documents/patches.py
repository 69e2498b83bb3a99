"""Making one JSON value from others: the two kinds of patch, and the union of conflicting revisions."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import jsonpatch
import jsonpointer
import msgspec

from couchring.documents.json import encode
from couchring.errors import BadRequest, Conflict, TooLarge

MAX_OPERATIONS = 10_000
MAX_COPY_OPERATIONS = 100
"""Each can double the document, so the size is checked after each."""

Patch = Callable[[Any], Any]
"""Changes the value that it is given, and returns the result. It can be applied again to another."""

_MEMBERS = {
    "add": "value",
    "replace": "value",
    "test": "value",
    "move": "from",
    "copy": "from",
    "remove": "path",
}
_sorted = msgspec.json.Encoder(order="sorted").encode


def merge_patch(patch: object) -> Patch:
    """RFC 7396."""
    if not isinstance(patch, dict):
        raise BadRequest("A merge patch of a document must be a JSON object.")
    return lambda target: _merged(target, patch)


def json_patch(operations: object, max_bytes: int) -> Patch:
    """RFC 6902. A patch that is well formed but does not fit the document raises Conflict."""
    if not isinstance(operations, list) or len(operations) > MAX_OPERATIONS:
        raise BadRequest(f"A JSON Patch must be an array of at most {MAX_OPERATIONS} operations.")
    for index, operation in enumerate(operations):
        _check_operation(index, operation)
    if sum(operation["op"] == "copy" for operation in operations) > MAX_COPY_OPERATIONS:
        raise BadRequest(f"A JSON Patch may have at most {MAX_COPY_OPERATIONS} copy operations.")

    def apply(target: Any) -> Any:
        for index, operation in enumerate(operations):
            try:
                target = _operate(target, deepcopy(operation))
            except (
                jsonpatch.JsonPatchException,
                jsonpointer.JsonPointerException,
                TypeError,
                LookupError,
                ValueError,
            ):
                where = f"Operation {index} ({operation['op']} {operation['path'][:200]})"
                raise Conflict(f"{where} does not fit the document.") from None
            if operation["op"] == "copy" and len(encode(target)) > max_bytes:
                raise TooLarge("The patched document is too large.", error="document_too_large")
        return target

    return apply


def union(winner: Any, other: Any) -> Any:
    """Objects by key, arrays as a union in order of appearance, and the winner's value otherwise."""
    if isinstance(winner, dict) and isinstance(other, dict):
        shared = {key: union(value, other[key]) if key in other else value for key, value in winner.items()}
        return shared | {key: value for key, value in other.items() if key not in winner}
    if isinstance(winner, list) and isinstance(other, list):
        had = set(map(_identity, winner))
        return winner + list({key: item for item in other if (key := _identity(item)) not in had}.values())
    return winner


def _merged(target: Any, patch: Any) -> Any:
    if not isinstance(patch, dict):
        return deepcopy(patch)
    target = target if isinstance(target, dict) else {}
    for key, value in patch.items():
        if value is None:
            target.pop(key, None)
        else:
            target[key] = _merged(target.get(key), value)
    return target


def _check_operation(index: int, operation: object) -> None:
    name = operation.get("op") if isinstance(operation, dict) else None
    if not isinstance(operation, dict) or not isinstance(name, str) or name not in _MEMBERS:
        raise BadRequest(f"Operation {index} must be an object whose `op` is one of {', '.join(_MEMBERS)}.")
    if _MEMBERS[name] not in operation:
        raise BadRequest(f"Operation {index} ({name}) needs `{_MEMBERS[name]}`.")
    for member in ("path", "from") if _MEMBERS[name] == "from" else ("path",):
        try:
            jsonpointer.JsonPointer(operation[member])
        except (jsonpointer.JsonPointerException, TypeError, KeyError):
            raise BadRequest(
                f"The `{member}` of operation {index} must be a JSON Pointer, such as /a/0."
            ) from None


def _operate(target: Any, operation: dict[str, Any]) -> Any:
    # The library would take a string for an array of characters, and true for 1.
    for member in ("path", "from") if _MEMBERS[operation["op"]] == "from" else ("path",):
        parent, step = jsonpointer.JsonPointer(operation[member]).to_last(target)
        if step is not None and not isinstance(parent, dict | list):
            raise LookupError(step)
    if operation["op"] != "test":
        return jsonpatch.JsonPatch([operation]).apply(target, in_place=True)
    if _identity(jsonpointer.resolve_pointer(target, operation["path"])) != _identity(operation["value"]):
        raise jsonpatch.JsonPatchTestFailed
    return target


def _identity(value: Any) -> bytes:
    """The same for values that JSON holds equal: 1 and 1.0, or objects in another order."""
    return _sorted(_whole(value))


def _whole(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _whole(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_whole(item) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value
