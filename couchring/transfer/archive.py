"""The backup file: a line that names the format, then frames. docs/commands.md describes it.

Each frame ends with a checksum of the whole file up to there, so damage, a gap or a change of order shows at
the frame where it is, before that frame is used.
"""

import hashlib
import re
import struct
import zlib
from enum import Enum
from typing import IO, Any, TypeVar

import msgspec
from msgspec import Struct

from couchring.terminal import Advance, Failed

T = TypeVar("T")

VERSION = 1
MAX_FRAME_BYTES = 256 << 20

_FIRST_LINE = re.compile(rb"couchring backup ([0-9]{1,9})(\r?)\n")
_HEAD = struct.Struct(">cI")
_CHECKSUM_BYTES = 16
_FAST = 1


class FrameKind(Enum):
    HEADER = b"H"
    DATABASE = b"D"
    """A Description. What follows belongs to it, up to the next."""
    REVISIONS = b"R"
    """An array of leaf revisions, each with its `_revisions`, and any attachments inline."""
    STREAM = b"S"
    """One revision as the body of a PUT, in the chunks that follow. An empty chunk ends it."""
    CHUNK = b"C"
    LOCAL = b"L"
    """An array of local documents."""
    END = b"E"


class Header(Struct):
    whole_server: bool
    made: str
    by: str


class AttachmentHeader(Struct):
    id: str
    content_type: str
    length: int | None = None


class ArchiveWriter:
    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._hash = file, hashlib.sha256()
        self.size = 0
        self._put(b"couchring backup %d\n" % VERSION)

    def write(self, kind: FrameKind, payload: bytes = b"") -> None:
        packed = zlib.compress(payload, _FAST)
        if max(len(payload), len(packed)) > MAX_FRAME_BYTES:
            raise Failed(f"a document of more than {MAX_FRAME_BYTES} bytes does not fit in a backup")
        self._put(_HEAD.pack(kind.value, len(packed)))
        self._put(packed)
        self._put(self._hash.digest()[:_CHECKSUM_BYTES])

    def write_json(self, kind: FrameKind, value: Any) -> None:
        self.write(kind, msgspec.json.encode(value))

    def _put(self, data: bytes) -> None:
        self._hash.update(data)
        self._file.write(data)
        self.size += len(data)


class ArchiveReader:
    """`kind` is that of the frame at hand, whose checksum has been checked."""

    def __init__(self, file: IO[bytes], name: str, advance: Advance) -> None:
        self._file, self._name, self._advance = file, name, advance
        self._hash, self._offset, self._frame_at = hashlib.sha256(), 0, 0
        self.kind, self._packed = FrameKind.HEADER, b""
        self._check_first_line()
        self.next(FrameKind.HEADER)
        self.header = self.json(Header)

    def next(self, *expected: FrameKind) -> FrameKind:
        self._frame_at = self._offset
        letter, length = _HEAD.unpack(self._take(_HEAD.size))
        if length > MAX_FRAME_BYTES:
            raise self.damaged("an impossible length")
        self._packed = self._take(length)
        if self._hash.digest()[:_CHECKSUM_BYTES] != self._take(_CHECKSUM_BYTES):
            raise self.damaged("the checksum does not match")
        if letter not in [kind.value for kind in expected]:
            raise self.damaged("a frame is out of place")
        self.kind = FrameKind(letter)
        if self.kind is FrameKind.END and self._file.read(1):
            raise self.damaged("something follows the end of the backup")
        return self.kind

    def payload(self) -> bytes:
        inflater = zlib.decompressobj()
        try:
            payload = inflater.decompress(self._packed, MAX_FRAME_BYTES + 1)
        except zlib.error as error:
            raise self.damaged(str(error)) from None
        if not inflater.eof:
            raise self.damaged("a frame does not unpack")
        return payload

    def json(self, shape: type[T]) -> T:
        try:
            return msgspec.json.decode(self.payload(), type=shape)
        except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
            raise self.damaged(str(error)) from None

    def damaged(self, cause: str) -> Failed:
        return Failed(f"{self._name} is damaged at byte {self._frame_at:,}: {cause}")

    def _check_first_line(self) -> None:
        line = self._note(self._file.readline(32))
        if not line:
            raise Failed(f"{self._name} is empty")
        if (found := _FIRST_LINE.fullmatch(line)) is None:
            if line.startswith(b"\x1f\x8b"):
                raise Failed(f"{self._name} is gzipped; unpack it first")
            if b"couchring backup" in line.replace(b"\0", b"") or b"c\0o\0u\0c\0h" in line:
                raise self.damaged("it was cut short, or saved as text")
            raise Failed(f"{self._name} is not a couchring backup; for JSON, use 'couchring import'")
        if found[2]:
            raise self.damaged("its line ends were changed; copy it as a binary file")
        if int(found[1]) != VERSION:
            raise Failed(f"{self._name} has format {int(found[1])}, and this release reads {VERSION}")

    def _take(self, length: int) -> bytes:
        data = self._note(self._file.read(length))
        if len(data) < length:
            raise Failed(
                f"{self._name} is truncated: it ends at byte {self._offset:,}, before the backup does"
            )
        return data

    def _note(self, data: bytes) -> bytes:
        self._hash.update(data)
        self._offset += len(data)
        self._advance(len(data))
        return data
