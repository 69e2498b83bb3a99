"""Making one JSON value from others: the two kinds of patch, and the union of conflicting revisions."""

import re
from collections.abc import Awaitable, Callable, Iterable
from typing import Any

import jsonpatch
import jsonpointer
import msgspec

from couchring.config.core import MAX_NESTING
from couchring.documents.json import decode, encode
from couchring.errors import BadRequest, Conflict, TooLarge
from couchring.runtime.slices import in_slices

MAX_OPERATIONS = 10_000
MAX_COPY_OPERATIONS = 100
"""Each can double the document, so the size is checked after each."""

Patch = Callable[[Any], Awaitable[Any]]
"""Changes the value that it is given, and returns the result. It can be applied again to another."""

_MEMBERS = {
    "add": "value",
    "replace": "value",
    "test": "value",
    "move": "from",
    "copy": "from",
    "remove": "path",
}
_NO_POINTER = re.compile(r"\A[^/]|~(?![01])")
_sorted = msgspec.json.Encoder(order="sorted").encode


def merge_patch(patch: object) -> Patch:
    """RFC 7396."""
    if not isinstance(patch, dict):
        raise BadRequest("A merge patch of a document must be a JSON object.")

    async def apply(target: Any) -> Any:
        return _merged(target, patch)

    return apply


def json_patch(operations: object, max_bytes: int) -> Patch:
    """RFC 6902. A patch that is well formed but does not fit the document raises Conflict."""
    if not isinstance(operations, list) or len(operations) > MAX_OPERATIONS:
        raise BadRequest(f"A JSON Patch must be an array of at most {MAX_OPERATIONS} operations.")
    for index, operation in enumerate(operations):
        _check_operation(index, operation)
    if sum(operation["op"] == "copy" for operation in operations) > MAX_COPY_OPERATIONS:
        raise BadRequest(f"A JSON Patch may have at most {MAX_COPY_OPERATIONS} copy operations.")

    copies = any(operation["op"] == "copy" for operation in operations)

    async def apply(target: Any) -> Any:
        # No less than the document's size, which is measured again only when this passes the limit.
        size = len(encode(target)) if copies else 0
        async for index, operation in in_slices(enumerate(operations)):
            try:
                target, added = _operate(target, operation)
                size += added
                if (
                    operation["op"] == "copy"
                    and size > max_bytes
                    and (size := len(encode(target))) > max_bytes
                ):
                    raise TooLarge("The patched document is too large.", error="document_too_large")
            except RecursionError:
                raise BadRequest(f"The document is nested more than {MAX_NESTING} levels deep.") from None
            except (
                jsonpatch.JsonPatchException,
                jsonpointer.JsonPointerException,
                TypeError,
                LookupError,
                ValueError,
            ):
                where = f"Operation {index} ({operation['op']} {operation['path'][:200]})"
                raise Conflict(f"{where} does not fit the document.") from None
        return target

    return apply


async def union(winner: Any, others: Iterable[Any]) -> Any:
    """Objects by key, arrays as a union in order of appearance, and the first value otherwise.

    It changes the values that it is given.
    """
    members: dict[int, set[bytes]] = {}
    async for other in in_slices(others):
        _unite(winner, other, members)
    return winner


def _unite(ours: Any, other: Any, members: dict[int, set[bytes]]) -> None:
    """`members` remembers what each of our arrays holds, so that a step costs only as much as `other`."""
    if isinstance(ours, dict) and isinstance(other, dict):
        for key, value in other.items():
            if key in ours:
                _unite(ours[key], value, members)
            else:
                ours[key] = value
    elif isinstance(ours, list) and isinstance(other, list) and not _same_text(ours, other):
        had = members[id(ours)] = members.get(id(ours)) or set(map(_identity, ours))
        new = {key: item for item in other if (key := _identity(item)) not in had}
        had.update(new)
        ours += new.values()


def _same_text(one: Any, other: Any) -> bool:
    """Quick, and enough for most values that are equal."""
    return bool(one == other) and _sorted(one) == _sorted(other)


def _merged(target: Any, patch: Any) -> Any:
    if not isinstance(patch, dict):
        return decode(encode(patch)) if isinstance(patch, list) else patch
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
        pointer = operation.get(member)
        if not isinstance(pointer, str) or _NO_POINTER.search(pointer):
            raise BadRequest(f"The `{member}` of operation {index} must be a JSON Pointer, such as /a/0.")


def _operate(target: Any, operation: dict[str, Any]) -> tuple[Any, int]:
    """The result, and at least as many bytes as it has grown by."""
    name, path = operation["op"], operation["path"]
    # The library would take a string for an array of characters, and true for 1.
    for member in ("path", "from") if _MEMBERS[name] == "from" else ("path",):
        if operation[member].count("/") > MAX_NESTING:
            raise LookupError(member)
        parent, step = jsonpointer.JsonPointer(operation[member]).to_last(target)
        if step is not None and not isinstance(parent, dict | list):
            raise LookupError(step)
    if name == "test":
        found, value = jsonpointer.resolve_pointer(target, path), operation["value"]
        if found != value or not (_same_text(found, value) or _identity(found) == _identity(value)):
            raise jsonpatch.JsonPatchTestFailed
        return target, 0
    growth = len(encode(path)) + 2
    if name in ("move", "remove"):
        return jsonpatch.JsonPatch([operation]).apply(target, in_place=True), growth
    text = encode(
        jsonpointer.resolve_pointer(target, operation["from"]) if name == "copy" else operation["value"]
    )
    return _put(target, path, decode(text), replacing=name == "replace"), growth + len(text)


def _put(target: Any, path: str, value: Any, replacing: bool) -> Any:
    """The library would copy the value again, many times more slowly than JSON does."""
    parent, step = jsonpointer.JsonPointer(path).to_last(target)
    if step is None:
        return value
    if isinstance(parent, list) and not replacing:
        at = len(parent) if step == "-" else int(step)
        if at > len(parent):
            raise LookupError(step)
        parent.insert(at, value)
    elif isinstance(parent, dict) and replacing and step not in parent:
        raise LookupError(step)
    else:
        parent[step] = value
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
