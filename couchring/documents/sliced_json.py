"""Parsing JSON of so many values that making them all in one go would hold up the loop.

A pattern finds a run of whole members, which the usual decoder parses. A member that is too long or too
deep for a run is entered, and its own members are taken in the same way.
"""

import re
from collections.abc import Generator, Iterator
from typing import Any

import msgspec

from couchring.documents.json import decode, parse
from couchring.runtime.slices import in_slices, take_turn

_RUN_BYTES = 32 << 10
_RUN_DEPTH = 8
"""A run that proves too long is scanned in vain, which happens to each byte about this many times at most."""

_CHARACTERS = rb'(?:[^"\\]++|\\.)*+'


def _run_pattern() -> bytes:
    whole = b'"%b"' % _CHARACTERS
    string = whole
    for _ in range(_RUN_DEPTH):
        whole = rb'%b|[\[{](?:[^"\[\]{}]++|%b)*+[\]}]' % (string, whole)
    return rb'(?:(?:[^"\[\]{},]++|%b)*+,)*+' % whole


_RUN = re.compile(_run_pattern())
_IN_STRING = re.compile(_CHARACTERS)
_BARE_VALUE = re.compile(rb"[^\s,\]}]*+")
_BETWEEN = re.compile(rb"[\s,:]*+")

_skim = msgspec.json.Decoder(msgspec.Raw).decode


async def parse_in_slices(data: bytes, charset: str | None = None) -> Any:
    """Like `json.parse`, and slower."""
    await take_turn()
    found: list[Any] = []
    async for _ in in_slices(_Walk(parse(data, charset, _well_formed)).steps(found)):
        pass
    return found[0]


def _well_formed(data: bytes | str) -> bytes:
    """Skimming makes no values and so is quick. After it, the walk can trust the punctuation."""
    _skim(data)
    return data.encode() if isinstance(data, str) else data


class _Walk:
    def __init__(self, text: bytes) -> None:
        self._text, self._at = text, 0

    def steps(self, found: list[Any]) -> Iterator[None]:
        """Add the text's value to `found`."""
        entered: list[Any] = [found]
        while len(entered) > 1 or not found:
            yield from self._skip(_BETWEEN)
            if self._text[self._at] in b"]}":
                self._at += 1
                entered.pop()
            elif len(entered) == 1 or not self._add_run(entered[-1]):
                yield from self._add_member(entered)

    def _add_run(self, container: Any) -> bool:
        end = self._end_of(_RUN)
        if end == self._at:
            return False
        run = self._text[self._at : end - 1]
        if isinstance(container, dict):
            container.update(_decoded(b"{%b}" % run, self._at - 1))
        else:
            container.extend(_decoded(b"[%b]" % run, self._at - 1))
        self._at = end
        return True

    def _add_member(self, entered: list[Any]) -> Iterator[None]:
        container, name = entered[-1], None
        if isinstance(container, dict):
            name = yield from self._scalar()
            yield from self._skip(_BETWEEN)
        if (mark := self._text[self._at]) in b"[{":
            value: Any = [] if mark in b"[" else {}
            entered.append(value)
            self._at += 1
        else:
            value = yield from self._scalar()
        if name is None:
            container.append(value)
        else:
            container[name] = value

    def _scalar(self) -> Generator[None, None, Any]:
        start = self._at
        if self._text[start] in b'"':
            self._at += 1
            yield from self._skip(_IN_STRING)
            self._at += 1
        else:
            yield from self._skip(_BARE_VALUE)
        return _decoded(memoryview(self._text)[start : self._at], start)

    def _skip(self, pattern: re.Pattern[bytes]) -> Iterator[None]:
        yield
        while (end := self._end_of(pattern)) > self._at:
            self._at = end
            yield

    def _end_of(self, pattern: re.Pattern[bytes]) -> int:
        match = pattern.match(self._text, self._at, self._at + _RUN_BYTES)
        assert match is not None
        return match.end()


def _decoded(piece: bytes | memoryview, start: int) -> Any:
    try:
        return decode(piece)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        # With the padding, the complaint names the position in the whole text.
        return parse(b" " * start + piece)
