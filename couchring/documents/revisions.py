"""Revision ids: reading them, ordering them, and making the one CouchDB would make."""

import re
import struct
from collections.abc import Iterator, Sequence
from hashlib import md5
from typing import Any

from couchring.config.core import MAX_NESTING, MAX_NUMBER_DIGITS
from couchring.documents.model import Attachment
from couchring.errors import BadRequest
from couchring.runtime.slices import in_slices, take_turn

_REV = re.compile(r"\+?([0-9]{1,18})-(.*)", re.DOTALL)
_DIGEST = re.compile(r"[0-9a-fA-F]{32}")
_FEW_REVS = 32
_PIECES_PER_STEP = 2000


def parse_rev(value: object) -> str:
    """A client's revision in its one spelling: no leading zeros, and an MD5 in lower case."""
    match = _REV.fullmatch(value) if isinstance(value, str) else None
    if match is None or not is_rev_hash(match[2]):
        raise BadRequest("Invalid rev format")
    return join_rev(int(match[1]), match[2])


def parse_revs(values: object) -> list[str]:
    if not isinstance(values, list):
        raise BadRequest("Invalid list of revisions")
    return [parse_rev(value) for value in values]


async def parse_many_revs(values: object) -> list[str]:
    """For a list from a request's body, which can be far longer than one from a URL."""
    if not isinstance(values, list) or len(values) < _FEW_REVS:
        return parse_revs(values)
    # A request may have any number of such lists.
    await take_turn()
    return [parse_rev(value) async for value in in_slices(values)]


def is_rev_hash(text: str) -> bool:
    """Any text will do, except that 32 bytes are taken for an MD5 and must be hex."""
    return len(text.encode()) != 32 or _DIGEST.fullmatch(text) is not None


def join_rev(number: int, text: str) -> str:
    return f"{number}-{text.lower() if _DIGEST.fullmatch(text) else text}"


def generation(rev: str) -> int:
    return int(rev[: rev.index("-")])


def rev_order(rev: str) -> tuple[int, bytes]:
    """CouchDB compares an MD5 by its 16 bytes, and any other id by its text."""
    number, _, text = rev.partition("-")
    return int(number), bytes.fromhex(text) if _DIGEST.fullmatch(text) else text.encode()


def next_rev(
    parent: str, deleted: bool, fields: dict[str, Any] | bytes, attachments: Sequence[Attachment]
) -> str:
    """The MD5 of the edit in Erlang's external term format, so that CouchDB makes the same id.

    The fields may be in that format already.
    """
    out = [b"\x83l\0\0\0\x05", _TRUE if deleted else _FALSE]
    add = out.append
    number = 0
    if parent:
        number, text = rev_order(parent)
        add(_integer(number) + _binary(text))
    else:
        add(b"a\0a\0")
    if isinstance(fields, bytes):
        add(fields)
    else:
        _add_object(fields, out, 1)
    if attachments:
        add(_list(b"l", len(attachments)))
        for each in reversed(attachments):
            add(b"h\x03" + _binary(each.name.encode()) + _binary(each.content_type.encode()))
            add(_binary(each.digest))
    add(b"jj")
    return f"{number + 1}-{md5(b''.join(out), usedforsecurity=False).hexdigest()}"


def json_term(value: Any) -> bytes:
    """A JSON value in Erlang's external term format, without the version byte."""
    out: list[bytes] = []
    _add_value(value, out, 0)
    return b"".join(out)


async def json_term_in_slices(fields: dict[str, Any]) -> bytes:
    """Slower than `json_term`, for a document of so many values that it would hold up the loop."""
    out: list[bytes] = []
    parts = []
    async for _ in in_slices(_add_in_steps(fields, out, 0)):
        parts.append(b"".join(out))
        out.clear()
    return b"".join(parts + out)


_TRUE, _FALSE, _NULL = b"d\0\x04true", b"d\0\x05false", b"d\0\x04null"
_list = struct.Struct(">cI").pack
_int32 = struct.Struct(">ci").pack
_float = struct.Struct(">cd").pack
_BYTES = [b"a" + bytes([n]) for n in range(256)]
_BINARIES = [_list(b"m", n) for n in range(256)]
_OBJECTS = [b"h\x01" + (_list(b"l", n) if n else b"") for n in range(256)]
_LARGEST = 10**MAX_NUMBER_DIGITS

# A plain dict, emptied when full: it is read for each member of each write, and any cache class is slower.
_KEYS: dict[str, bytes] = {}
"""Documents of one application share their member names, and encoding those is half of the work."""
_MAX_KEYS, _MAX_KEY_LENGTH = 4096, 64


def _binary(data: bytes) -> bytes:
    return _list(b"m", len(data)) + data


def _integer(value: int) -> bytes:
    if 0 <= value < 256:
        return _BYTES[value]
    if -(2**31) <= value < 2**31:
        return _int32(b"b", value)
    size = abs(value)
    if size >= _LARGEST:
        raise BadRequest(f"A number has more than {MAX_NUMBER_DIGITS} digits.")
    digits = size.to_bytes((size.bit_length() + 7) // 8, "little")
    return b"n" + bytes([len(digits), value < 0]) + digits


def _member(key: str) -> bytes:
    term = b"h\x02" + _binary(key.encode())
    if len(key) <= _MAX_KEY_LENGTH:
        if len(_KEYS) == _MAX_KEYS:
            _KEYS.clear()
        _KEYS[key] = term
    return term


def _add_object(fields: dict[str, Any], out: list[bytes], depth: int) -> None:
    """The largest cost of a write, and so the commonest values are dealt with here, without a call."""
    count = len(fields)
    out.append(_OBJECTS[count] if count < 256 else b"h\x01" + _list(b"l", count))
    for key, value in fields.items():
        out.append(_KEYS.get(key) or _member(key))
        kind = type(value)
        if kind is str:
            data = value.encode()
            count = len(data)
            out.append(_BINARIES[count] if count < 256 else _list(b"m", count))
            out.append(data)
        elif kind is int and 0 <= value < 2**31:
            out.append(_BYTES[value] if value < 256 else _int32(b"b", value))
        elif kind is float:
            out.append(_float(b"F", value))
        elif kind is bool:
            out.append(_TRUE if value else _FALSE)
        else:
            _add_value(value, out, depth)
    out.append(b"j")


def _add_value(value: Any, out: list[bytes], depth: int) -> None:
    kind = type(value)
    if kind is dict or kind is list:
        if depth == MAX_NESTING:
            raise BadRequest(f"The document is nested more than {MAX_NESTING} levels deep.")
        (_add_object if kind is dict else _add_array)(value, out, depth + 1)
    elif kind is str:
        out.append(_binary(value.encode()))
    elif kind is int:
        out.append(_integer(value))
    elif kind is float:
        out.append(_float(b"F", value))
    else:
        out.append(_NULL if value is None else _TRUE if value else _FALSE)


def _add_array(items: list[Any], out: list[bytes], depth: int) -> None:
    if not items:
        out.append(b"j")
    elif type(items[0]) is int and _is_string(items):
        out.append(b"k" + len(items).to_bytes(2) + bytes(items))
    else:
        out.append(_list(b"l", len(items)))
        for item in items:
            if type(item) is dict and depth < MAX_NESTING:
                _add_object(item, out, depth + 1)
            else:
                _add_value(item, out, depth)
        out.append(b"j")


def _is_string(items: list[Any]) -> bool:
    """Erlang cannot tell a list of small integers from a string, and writes it as one."""
    return len(items) < 65536 and all(type(n) is int and 0 <= n < 256 for n in items)


def _add_in_steps(value: dict[str, Any] | list[Any], out: list[bytes], depth: int) -> Iterator[None]:
    """Like `_add_value`, but it stops whenever `out` is long, for the caller to empty it."""
    if depth == MAX_NESTING or (isinstance(value, list) and _is_string(value)):
        _add_value(value, out, depth)
        if len(value) > 16:
            yield
        return
    names = iter(value) if isinstance(value, dict) else None
    out.append((b"h\x01" if names else b"") + _list(b"l", len(value)))
    for item in value.values() if isinstance(value, dict) else value:
        if names:
            out.append(_KEYS.get(name := next(names)) or _member(name))
        if (type(item) is dict or type(item) is list) and item:
            yield from _add_in_steps(item, out, depth + 1)
        else:
            _add_value(item, out, depth + 1)
        if len(out) > _PIECES_PER_STEP:
            yield
    out.append(b"j")
