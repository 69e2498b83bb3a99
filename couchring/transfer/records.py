"""The documents in a file of JSON, one at a time, each with the line that it starts on."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import msgspec

from couchring.documents import json
from couchring.terminal import Failed
from couchring.transfer.batches import Members, is_object, members_of
from couchring.transfer.text import UNDECODABLE, Malformed, Text, first_members, is_one_value

Format = Literal["lines", "array", "docs"]

_LISTS = ("docs", "rows")
_ENVELOPE = frozenset(
    {*_LISTS, "new_edits", "all_or_nothing"}
    | {"total_rows", "offset", "update_seq"}
    | {"bookmark", "warning", "execution_stats"}
)
"""What `_bulk_docs` takes, and what `_all_docs` and `_find` answer."""

_WRAPPERS = ("data", "results", "records", "documents")
"""Where other programs put their lists."""

_LOOKAHEAD_CHARACTERS = 1 << 20


@dataclass(slots=True)
class Record:
    line: int
    members: Members
    size: int


@dataclass(slots=True)
class Fault:
    line: int
    reason: str


class Records:
    def __init__(self, text: Text, stated: Format | None, listed_in: str | None = None) -> None:
        """`listed_in` names the member of the outer object that has the documents."""
        self._text, self._listed_in = text, listed_in
        if not text.peek():
            raise Failed("the file is empty")
        self._preamble = _pass_preamble(text)
        if not (first := text.peek()):
            raise Failed("no line of the file begins a JSON object or array; for CSV, give --format csv")
        ahead = text.ahead(_LOOKAHEAD_CHARACTERS)
        members = first_members(ahead) if first == "{" else {}
        self.format = "docs" if listed_in else stated or _format_of(first, members)
        self.remark = _doubt_about(members, ahead) if self.format == "lines" and not stated else None
        self.keeps_revisions = self.format == "docs" and members.get("new_edits") is False

    def __iter__(self) -> Iterator[Record | Fault]:
        text = self._text
        yield from self._preamble
        try:
            while first := text.peek():
                if self.format == "lines":
                    yield from self._line(first)
                elif self.format == "array":
                    yield from self._array(rows=False)
                else:
                    yield from self._envelope()
        except Malformed as error:
            # Within an array there is no telling where the next document begins.
            yield Fault(text.line, f"invalid JSON: {error}; the rest of the file was not read")

    def _line(self, first: str) -> Iterator[Record | Fault]:
        text = self._text
        line, column = text.line, text.column
        if first == ",":
            text.skip(1)
            return
        try:
            value = text.value()
        except Malformed as error:
            yield Fault(line, f"invalid JSON: {error}{self._pass_over(column)}")
            return
        record = self._record(line, value, rows=False)
        if first != "{" and text.peek() and text.line == line:
            # Such as `12: {"a": 1}`, whose rest may be anything.
            self._pass_over(column)
        yield record

    def _pass_over(self, column: int) -> str:
        """The line, and those that go on with it. An object nested there must not pass for a document."""
        text = self._text
        first = last = text.line
        text.skip_line()
        while (character := text.peek()) and (text.column > column or character in "]}"):
            last = text.line
            text.skip_line()
        return f"; passed over up to line {last}" if last > first else ""

    def _array(self, rows: bool) -> Iterator[Record | Fault]:
        for _ in self._items("[", "]"):
            line = self._text.line
            yield self._record(line, self._text.value(), rows)

    def _envelope(self) -> Iterator[Record | Fault]:
        text, began, listed = self._text, self._text.line, False
        for _ in self._items("{", "}"):
            line, name = text.line, text.value().strip('"')
            self._expect(":")
            if name == self._listed_in or (name in _LISTS and not self._listed_in):
                listed = True
                yield from self._array(rows=name == "rows" and not self._listed_in)
            elif (text.value(), name) == ("false", "new_edits") and not self.keeps_revisions:
                reason = '"new_edits": false came too late to apply; import anew with --keep-revisions'
                yield Fault(line, reason)
            elif name in ("_id", "error"):
                yield Fault(line, f'"{name}" is not part of a list of documents, and was not imported')
        if not listed:
            lacks = f'no "{self._listed_in}"' if self._listed_in else 'neither "docs" nor "rows"'
            yield Fault(began, f"the object has {lacks}; --list names the member with the documents")

    def _items(self, opening: str, closing: str) -> Iterator[None]:
        """Stops at the start of each item, for the caller to read it."""
        self._expect(opening)
        while self._text.peek() != closing:
            yield
            if self._text.peek() != closing:
                self._expect(",")
        self._text.skip(1)

    def _expect(self, character: str) -> None:
        if (found := self._text.peek()) != character:
            where = f"found {found!r} at column {self._text.column + 1}" if found else "but the file ends"
            raise Malformed(f"expecting {character!r}, {where}")
        self._text.skip(1)

    def _record(self, line: int, value: str, rows: bool) -> Record | Fault:
        if UNDECODABLE in value:
            return Fault(line, self._text.undecodable)
        if value[0] != "{":
            return Fault(line, f"a document must be a JSON object, not {value[:40]}")
        try:
            members = members_of(value)
            if not rows:
                return Record(line, members, len(value))
            if is_object(members.get("doc")):
                return Record(line, members_of(members["doc"]), len(value))
            return Fault(line, _why_no_document(members))
        except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
            return Fault(line, f"invalid JSON: {_explain(error, value)}")


def _pass_preamble(text: Text) -> list[Fault]:
    """A title, a comment or HTTP headers must not hide what the rest of the file is."""
    first, last = text.line, 0
    while text.peek() not in ("{", "[", ""):
        last = text.line
        text.skip_line()
    through = f"; passed over up to line {last}" if last > first else ""
    return [Fault(first, f"the line does not begin a JSON object or array{through}")] if last else []


def _explain(error: Exception, value: str) -> str:
    """For what Python's parser lets through and JSON does not, such as NaN."""
    problem, _, place = str(error).removeprefix("JSON is malformed: ").partition(" (byte ")
    at = int(place[:-1]) if place[:-1].isdigit() else 0
    near = value.encode(errors="replace")[max(0, at - 15) : at + 15]
    return f"{problem}, near {near.decode(errors='ignore')!r}"


def _format_of(first: str, members: dict[str, object]) -> Format:
    if first == "[":
        return "array"
    if members.keys() == {"error", "reason"}:
        raise Failed(f"the file holds a server's error ({members['reason']}); if not, give --format lines")
    name = next((name for name in _LISTS if isinstance(members.get(name), list)), None)
    if name is None or "_id" in members:
        return "lines"
    if members.keys() <= _ENVELOPE:
        return "docs"
    raise Failed(
        f'the first object has "{name}" among other members: give --format docs if that lists the documents, '
        "or --format lines if the object is itself one"
    )


def _doubt_about(members: dict[str, object], text: str) -> str | None:
    """Whether the first object is a wrapper around the documents. If it very likely is, this raises."""
    lists = [
        name
        for name, value in members.items()
        if isinstance(value, list) and (name in _WRAPPERS or (value and isinstance(value[0], dict)))
    ]
    if not lists or "_id" in members:
        return None
    name = next((name for name in lists if name in _WRAPPERS), lists[0])
    likely, alone = name in _WRAPPERS or len(members) == 1, is_one_value(text)
    advice = f'give --list {name} if "{name}" lists the documents'
    if likely and alone:
        raise Failed(f"the file is one object: {advice}, or --format lines if the object is itself one")
    return f"Each outer object is taken as one document; {advice}." if likely or alone else None


def _why_no_document(row: Members) -> str:
    if "doc" in row or "error" in row:
        return f"the row for {json.encode(row.get('key')).decode()} is of a deleted or missing document"
    return "the row has no document; save _all_docs with include_docs=true"
