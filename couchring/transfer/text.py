"""A window on a text file, in whatever encoding and line ends it was saved with."""

import codecs
import gzip
import io
import json
import re
import zlib
from collections.abc import Iterator
from typing import IO, Any

from couchring.runtime.encodings import encoding_of, name_of
from couchring.terminal import Advance, Failed

MAX_RECORD_CHARACTERS = 64 << 20

_READ_CHARACTERS = 256 << 10
_HEAD_BYTES = 64
_LONGEST_TOKEN = 16
"""An error this near the end of the window may only mean that a literal or an escape is cut in two."""

UNDECODABLE = "\udcff"
"""Stands in the text for bytes that are wrong in its encoding. No decoder yields it otherwise."""
codecs.register_error("couchring.mark", lambda error: (UNDECODABLE, getattr(error, "end", 0)))

# Also what joined files, DOS and RFC 7464 leave between values: byte-order marks, Ctrl-Z, record separators.
_BLANK = re.compile(r"[\s\ufeff\u200b\x1a]*")

_JSON_START = re.compile(rb'\s*(\[\s*)?\{\s*"')

# Numbers stay text: only the extent of a value is wanted here.
_decode = json.JSONDecoder(parse_int=str, parse_float=str).raw_decode


class Malformed(Exception):
    """The text at hand is not a JSON value."""


class Text:
    def __init__(self, file: IO[bytes], encoding: str | None, advance: Advance) -> None:
        source = _Replay(file, advance)
        if source.head.startswith(b"\x1f\x8b"):
            source = _Replay(gzip.GzipFile(fileobj=io.BufferedReader(source)), lambda _: None)
        encoding = _chosen_encoding(source.head, encoding)
        advice = "name the file's encoding, as in --encoding cp1252"
        self.undecodable = f"the text is not valid {name_of(encoding)}; {advice}"
        """What to say of a record that has `UNDECODABLE`."""
        self._head = source.head
        self._file = io.TextIOWrapper(io.BufferedReader(source), encoding, "couchring.mark")
        self._window, self._at, self._ended = "", 0, False
        self.line = 1
        self.column = 0

    def begins_as_json(self) -> bool:
        """Reads nothing. It looks past the marks and zeros of any Unicode encoding."""
        return _JSON_START.match(self._head.translate(None, b"\0\xef\xbb\xbf\xfe\xff")) is not None

    def lines(self) -> Iterator[str]:
        """The whole file, in place of the other methods. Line ends stay, as one may be part of a cell."""
        self._file.reconfigure(newline="")
        while line := self._file.readline(MAX_RECORD_CHARACTERS):
            if len(line) == MAX_RECORD_CHARACTERS:
                raise Failed(f"line {self.line} is longer than {MAX_RECORD_CHARACTERS:,} characters")
            self.line += 1
            yield line

    def peek(self) -> str:
        """The next character that is not blank, or nothing at the end."""
        while True:
            blank = _BLANK.match(self._window, self._at)
            assert blank is not None
            self.skip(blank.end() - self._at)
            if self._at < len(self._window) or not self._read_more():
                return self._window[self._at : self._at + 1]

    def ahead(self, characters: int) -> str:
        while len(self._window) - self._at < characters and self._read_more():
            pass
        return self._window[self._at : self._at + characters]

    def skip(self, characters: int) -> None:
        end = self._at + characters
        if (last := self._window.rfind("\n", self._at, end)) >= 0:
            self.line += self._window.count("\n", self._at, end)
            self.column = end - last - 1
        else:
            self.column += characters
        self._at = end

    def skip_line(self) -> None:
        while (end := self._window.find("\n", self._at)) < 0:
            self.skip(len(self._window) - self._at)
            if not self._read_more():
                return
        self.skip(end + 1 - self._at)

    def value(self) -> str:
        """The text of the next value. If it is malformed, nothing is consumed."""
        self.peek()
        while True:
            try:
                end = _decode(self._window, self._at)[1]
            except json.JSONDecodeError as error:
                cut = error.msg.startswith("Unterminated") or error.pos > len(self._window) - _LONGEST_TOKEN
                if not (cut and self._widen()):
                    raise Malformed(self._explain(error)) from None
            except RecursionError:
                raise Malformed("it is nested too deeply") from None
            else:
                if end < len(self._window) - _LONGEST_TOKEN or not self._widen():
                    text = self._window[self._at : end]
                    self.skip(len(text))
                    return text

    def _widen(self) -> bool:
        if len(self._window) - self._at > MAX_RECORD_CHARACTERS:
            raise Malformed(f"it is longer than {MAX_RECORD_CHARACTERS:,} characters")
        return self._read_more()

    def _read_more(self) -> bool:
        if self._ended:
            return False
        # Doubling, so that a long value is not parsed once for every read.
        more = self._file.read(max(_READ_CHARACTERS, len(self._window) - self._at))
        if more:
            self._window, self._at = self._window[self._at :] + more, 0
        self._ended = not more
        return bool(more)

    def _explain(self, error: json.JSONDecodeError) -> str:
        if error.msg.startswith("Unterminated") or not self._window[error.pos :].strip():
            return "the file ends in the middle of it"
        lines = self._window.count("\n", self._at, error.pos)
        column = error.colno if lines else self.column + error.pos - self._at + 1
        problem = error.msg.removesuffix(" at")
        found = self._window[error.pos : error.pos + 1]
        return (
            f"{problem[0].lower()}{problem[1:]}, found {found!r} at line {self.line + lines}, column {column}"
        )


def first_members(text: str) -> dict[str, Any]:
    """Of the object that the text begins with, as far as it goes.

    An array that is cut short is empty, or has one empty object if it begins with an object.
    """
    members: dict[str, Any] = {}
    at = 0
    while found := _MEMBER.match(text, at):
        name, at = found[1], found.end()
        try:
            members[name], at = _decode(text, at)
        except (json.JSONDecodeError, RecursionError):
            members[name] = [{}] if _OBJECTS.match(text, at) else [] if text.startswith("[", at) else None
            break
    return members


def is_one_value(text: str) -> bool:
    """As far as the text goes, no other value follows the first."""
    try:
        return _BLANK.fullmatch(text, _decode(text)[1]) is not None
    except (json.JSONDecodeError, RecursionError) as error:
        cut = getattr(error, "pos", 0) > len(text) - _LONGEST_TOKEN
        return cut or str(error).startswith("Unterminated")


_OBJECTS = re.compile(r"\[\s*\{")
_MEMBER = re.compile(r'(?:\A\{|\s*,)\s*"((?:[^"\\]|\\.)*)"\s*:\s*')


def _chosen_encoding(head: bytes, stated: str | None) -> str:
    """What the file shows of itself, else what the user says, else UTF-8."""
    shown = encoding_of(head)
    encoding = stated if stated and shown == "utf-8" else shown
    try:
        b" ".decode(encoding, "couchring.mark")
    except (LookupError, ValueError):
        raise Failed(f"{encoding!r} is not an encoding; try cp1252, latin-1 or shift_jis") from None
    return encoding


class _Replay(io.RawIOBase):
    """Shows the first bytes of a stream that cannot seek, and counts what is read."""

    def __init__(self, file: IO[bytes] | gzip.GzipFile, advance: Advance) -> None:
        self._file, self._advance = file, advance
        self.head = self._unread = self._read(_HEAD_BYTES)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._unread[: len(buffer)] or self._read(len(buffer))
        self._unread = self._unread[len(buffer) :]
        buffer[: len(data)] = data
        return len(data)

    def _read(self, length: int) -> bytes:
        try:
            data = self._file.read(length)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise Failed(f"the gzip data is damaged: {error}") from None
        self._advance(len(data))
        return data
