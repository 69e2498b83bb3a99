"""Reading LevelDB's logs and MANIFESTs, which share one format: records, in checksummed fragments."""

import re
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import crcmod.predefined

from couchring.errors import DiskDamaged

BLOCK_BYTES = 32 << 10
HEADER = struct.Struct("<IHB")
"""A fragment's checksum, length and kind. No fragment crosses the edge of a block."""
FULL, FIRST, MIDDLE, LAST = 1, 2, 3, 4

_KIND = re.compile(rb"[\x01-\x04]")
_crc32c: Callable[[bytes], int] = crcmod.predefined.mkCrcFun("crc-32c")

_LOG_NUMBER, _DELETED_TABLE, _NEW_TABLE = 2, 6, 7
_EDIT_FIELDS = {1: "s", 2: "n", 3: "n", 4: "n", 5: "ns", 6: "nn", 7: "nnnss", 9: "n"}
"""What follows each tag in a MANIFEST's record: `n` is a number, and `s` a string after its length."""


@dataclass
class Manifest:
    log_number: int | None = None
    """The oldest log that is not yet in tables. 0 before the first."""
    tables: dict[int, int] = field(default_factory=dict)
    """Their sizes, by number."""


def checksum(data: bytes) -> int:
    crc = _crc32c(data)
    return ((crc >> 15 | crc << 17) + 0xA282EAD8) & 0xFFFFFFFF


def read_records(data: bytes, synced: int = 0) -> tuple[list[bytes], int]:
    """The whole records, and where they end. What follows is a torn write, which nobody was told of.

    It is damage instead if it lies within the bytes known to have been `synced`, or if a record follows it.
    """
    records: list[bytes] = []
    parts: list[bytes] = []
    at = end = 0
    while True:
        if (left := -at % BLOCK_BYTES) < HEADER.size:
            at += left
        kind, payload = _fragment(data, at)
        if kind not in ((MIDDLE, LAST) if parts else (FULL, FIRST)):
            break
        parts.append(payload)
        at += HEADER.size + len(payload)
        if kind in (FULL, LAST):
            records.append(b"".join(parts))
            parts, end = [], at
    if end < synced:
        raise DiskDamaged(f"can be read to byte {end}, but {synced} bytes were written")
    if _has_record_from(data, at):
        raise DiskDamaged(f"cannot be read at byte {at}, which is not its end")
    return records, end


def sequences(batch: bytes) -> range:
    """LevelDB numbers every key that it writes. These are the numbers of one record of a log."""
    first = int.from_bytes(batch[:8], "little")
    return range(first, first + int.from_bytes(batch[8:12], "little"))


def read_manifest(records: list[bytes]) -> Manifest:
    manifest = Manifest()
    for record in records:
        # A table that moves to another level is deleted and then added, in one record.
        for tag, numbers in _edits(record):
            if tag == _LOG_NUMBER:
                manifest.log_number = numbers[0]
            elif tag == _DELETED_TABLE:
                manifest.tables.pop(numbers[1], None)
            elif tag == _NEW_TABLE:
                manifest.tables[numbers[1]] = numbers[2]
    return manifest


def _fragment(data: bytes, at: int) -> tuple[int, bytes]:
    """Its kind is 0 unless it is sound."""
    if at + HEADER.size <= len(data):
        expected, length, kind = HEADER.unpack_from(data, at)
        if at % BLOCK_BYTES + HEADER.size + length <= BLOCK_BYTES:
            covered = data[at + HEADER.size - 1 : at + HEADER.size + length]
            if checksum(covered) == expected:
                return kind, covered[1:]
    return 0, b""


def _has_record_from(data: bytes, at: int) -> bool:
    """Later fragments of the torn record do not count, since a disk writes its pages in any order."""
    while found := _KIND.search(data, at + HEADER.size - 1):
        at = found.end() - HEADER.size
        kind, payload = _fragment(data, at)
        if kind in (FULL, FIRST):
            return True
        at += HEADER.size + len(payload) if kind else 1
    return False


def _edits(record: bytes) -> Iterator[tuple[int, list[int]]]:
    at = 0
    while at < len(record):
        tag, at = _varint(record, at)
        if tag not in _EDIT_FIELDS:
            raise DiskDamaged(f"has an entry of the unknown kind {tag}")
        numbers = []
        for each in _EDIT_FIELDS[tag]:
            number, at = _varint(record, at)
            numbers.append(number)
            at += number if each == "s" else 0
        yield tag, numbers


def _varint(data: bytes, at: int) -> tuple[int, int]:
    number = 0
    for count, byte in enumerate(data[at : at + 10]):
        number |= (byte & 0x7F) << 7 * count
        if byte < 0x80:
            return number, at + count + 1
    raise DiskDamaged("has an entry that is cut short")
