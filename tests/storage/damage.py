"""Ways in which the files of a data directory get spoilt."""

import os
import shutil
from pathlib import Path
from random import Random

from couchring.storage.log_format import BLOCK_BYTES, FIRST, FULL, HEADER, LAST, MIDDLE, checksum


def framed(record: bytes, at: int) -> bytes:
    """A record as LevelDB appends it to a log of that length."""
    written, first = b"", True
    while first or record:
        left = BLOCK_BYTES - (at + len(written)) % BLOCK_BYTES
        if left < HEADER.size:
            written += bytes(left)
            continue
        part, record = record[: left - HEADER.size], record[left - HEADER.size :]
        kind = (FIRST if record else FULL) if first else (MIDDLE if record else LAST)
        written += HEADER.pack(checksum(bytes([kind]) + part), len(part), kind) + part
        first = False
    return written


TEARS = {
    "zeros_last": lambda data, at: data[:at] + bytes(len(data) - at),
    "zeros_first": lambda data, at: bytes(at) + data[at:],
    "all_zeros": lambda data, _: bytes(len(data)),
    "garbage": lambda data, at: data[:at] + Random(at).randbytes(len(data) - at),
    "cut_short": lambda data, at: data[:at],
}
"""What a power cut may leave of a write, given a place in it."""


def tear(path: Path, how: str, size: int = 300) -> None:
    write = framed(Random(size).randbytes(size), path.stat().st_size)
    with path.open("ab") as file:
        file.write(TEARS[how](write, len(write) // 2))


def remove(path: Path) -> None:
    shutil.rmtree(path) if path.is_dir() else path.unlink()


def empty(path: Path) -> None:
    for each in list(path.iterdir()) if path.is_dir() else ():
        remove(each)
    if path.is_file():
        os.truncate(path, 0)


def halve(path: Path) -> None:
    for each in list(path.iterdir()) if path.is_dir() else [path]:
        os.truncate(each, each.stat().st_size // 2)


def clip(path: Path) -> None:
    for each in list(path.iterdir()) if path.is_dir() else [path]:
        os.truncate(each, max(0, each.stat().st_size - 1))


LOSSES = remove, empty, halve, clip


def newest(directory: Path, pattern: str) -> Path:
    return max(directory.glob(pattern))


def contents(directory: Path) -> dict[Path, bytes | None]:
    paths = directory.rglob("*")
    return {each.relative_to(directory): each.read_bytes() if each.is_file() else None for each in paths}
