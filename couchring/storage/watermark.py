"""How much of a LevelDB's logs is known to be on disk. LevelDB takes a shortened log for a whole one.

The mark is a file beside the LevelDB's folder. It is written between each sync and its answer, and is itself
synced only at a stop. After a power cut it may therefore say too little, but it never says too much.
"""

import os
import struct
from contextlib import suppress
from pathlib import Path

from couchring.storage.log_format import checksum

_MARKS = struct.Struct("<4Q")
"""The number and synced length of the log before the latest, then of the latest. LevelDB keeps no more."""


def watermark_path(folder: Path) -> Path:
    return folder.with_suffix(".synced")


def numbered(folder: Path, *suffixes: str) -> dict[int, str]:
    """The names of LevelDB's files of these kinds, by number."""
    names = (name.partition(".") for name in (os.listdir(folder) if folder.is_dir() else ()))
    return {int(stem): f"{stem}.{end}" for stem, _, end in names if end in suffixes and stem.isdecimal()}


def read_watermark(folder: Path) -> dict[int, int]:
    """Synced lengths, by log number. A mark that is missing or spoilt says nothing."""
    path = watermark_path(folder)
    data = path.read_bytes() if path.exists() else b""
    if len(data) < _MARKS.size or data != _sealed(data[: _MARKS.size]):
        return {}
    values = _MARKS.unpack_from(data)
    return {number: length for number, length in (values[:2], values[2:]) if length}


class Watermark:
    """Told of every write, by the thread that made it, before the next."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._file = os.open(watermark_path(folder), os.O_WRONLY | os.O_CREAT, 0o644)
        self._earlier = self._latest = 0, 0
        self._log: str | None = None
        """The log that took the last write, if that was synced."""

    def note_write(self, synced: bool) -> None:
        log, self._log = self._log, None
        # A mark that cannot be raised is still true.
        with suppress(OSError):
            if synced:
                self._raise(log)

    def is_flush_late(self) -> bool:
        """Whether the latest log is half as long as the one before, which LevelDB has yet to flush."""
        number, length = self._earlier
        return 0 < length < 2 * self._latest[1] and (self._folder / f"{number:06}.log").exists()

    def close(self) -> None:
        if self._file >= 0:
            with suppress(OSError):
                os.fsync(self._file)
            os.close(self._file)
            self._file = -1

    def _raise(self, log: str | None) -> None:
        number, length = self._latest[0], 0
        with suppress(FileNotFoundError):
            length = os.stat(log).st_size if log else 0
        if length <= self._latest[1]:
            # The write may have begun a new log.
            number, name = max(numbered(self._folder, "log").items(), default=(0, "no.log"))
            log = str(self._folder / name)
            length = os.stat(log).st_size
        if number != self._latest[0]:
            self._earlier = self._latest
        self._latest, self._log = (number, length), log
        os.pwrite(self._file, _sealed(_MARKS.pack(*self._earlier, *self._latest)), 0)


def _sealed(marks: bytes) -> bytes:
    return marks + checksum(marks).to_bytes(4, "little")
