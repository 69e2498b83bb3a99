"""The data directory: opening it, and what is done to it after its disk has failed."""

import os
import random
import shutil
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from couchring.errors import DiskError, StartupError
from couchring.storage import keys
from couchring.storage.disk import LevelDisk, salvage
from couchring.storage.store import Disks

DATA, ATTACHMENTS, INDEXES = "data", "attachments", "indexes"

_ROOM_BYTES = 8 << 20
"""Beyond the size of LevelDB's logs: opening it turns them into tables, and then deletes them."""

_DATA_BUFFER_BYTES = 32 << 20, 56 << 20
"""Each flush sets off a rewrite of about 100 MB, however small it is, so flushes are kept rare.

Nodes take in the same writes. With buffers of one size they would all compact at the same moments, and a
quorum hides only one slow copy. So each start draws a size from this range.
"""

# LevelDB maps its open files into memory. Few and small ones keep a large attachment from swelling the
# process, and a LevelDB of their own keeps them from stalling the writes of documents.
_ATTACHMENT_TUNING = {
    "write_buffer_size": 1 << 20,
    "lru_cache_size": 1 << 20,
    "max_file_size": 1 << 20,
    "max_open_files": 74,
}
# Index blocks have a cache of their own, of decoded ones.
_INDEX_TUNING = {"write_buffer_size": 8 << 20, "lru_cache_size": 2 << 20}


def open_directory(directory: Path, on_trouble: Callable[[Path, DiskError], None] | None = None) -> Disks:
    """Open or make a data directory. One of a newer format is refused before anything in it is touched."""
    _check_format(directory)
    data_tuning = {"write_buffer_size": random.randint(*_DATA_BUFFER_BYTES)}
    with ExitStack() as opened:
        disks = []
        for name, tuning in (
            (DATA, data_tuning),
            (ATTACHMENTS, _ATTACHMENT_TUNING),
            (INDEXES, _INDEX_TUNING),
        ):
            disks.append(LevelDisk(directory / name, on_trouble, **tuning))
            opened.callback(disks[-1].close)
        opened.pop_all()
    return Disks(*disks)


def has_room(directory: Path) -> bool:
    """Whether the disk takes a write again. This blocks."""
    probe = directory / "probe"
    try:
        logs = sum(log.stat().st_size for log in directory.glob("*/*.log"))
        if shutil.disk_usage(directory).free < logs + _ROOM_BYTES:
            return False
        with probe.open("wb") as file:
            file.write(os.urandom(_ROOM_BYTES))
            file.flush()
            os.fsync(file.fileno())
    except OSError:
        return False
    finally:
        probe.unlink(missing_ok=True)
    return True


def drop_indexes(directory: Path) -> None:
    shutil.rmtree(directory / INDEXES, ignore_errors=True)


def set_aside(directory: Path, name: str) -> Path:
    """Leave the directory empty. The damaged files are kept, as a data directory of their own inside it."""
    aside = directory / name
    aside.mkdir()
    shutil.copy(directory / "FORMAT", aside)
    for each in (DATA, ATTACHMENTS):
        if (directory / each).exists():
            (directory / each).rename(aside / each)
    drop_indexes(directory)
    return aside


def salvage_directory(directory: Path) -> None:
    _check_format(directory)
    for each in (DATA, ATTACHMENTS):
        if (directory / each).exists():
            salvage(directory / each)
    drop_indexes(directory)


def _check_format(directory: Path) -> None:
    marker = directory / "FORMAT"
    try:
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        found = marker.read_text(errors="replace").strip() if marker.exists() else ""
        if not found:
            marker.write_text(f"{keys.FORMAT_VERSION}\n")
        elif found != str(keys.FORMAT_VERSION):
            raise StartupError(
                f"{directory} has data format {found[:20]}, and this release reads format "
                f"{keys.FORMAT_VERSION}: run the release that wrote it, or a later one"
            )
    except OSError as error:
        raise StartupError(f"cannot use {directory} as the data directory: {error.strerror}") from None
