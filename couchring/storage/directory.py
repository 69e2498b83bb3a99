"""The data directory: opening it, and what is done to it after its disk has failed."""

import fcntl
import logging
import os
import random
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import count
from pathlib import Path

from couchring.errors import DiskDamaged, DiskError, StartupError
from couchring.storage import keys
from couchring.storage.cold_reads import ColdReads
from couchring.storage.disk import LevelDisk, salvage
from couchring.storage.inspection import TornTails, inspect, was_made, was_written
from couchring.storage.preemption import Preemption
from couchring.storage.store import Disks
from couchring.storage.watermark import Watermark, watermark_path

log = logging.getLogger(__name__)

DATA, ATTACHMENTS, INDEXES = "data", "attachments", "indexes"
DAMAGED, REPLACED = "damaged", "replaced"
"""How the names of folders that are set aside begin."""

_ROOM_BYTES = 8 << 20
"""Beyond the size of LevelDB's logs: opening it turns them into tables, and then deletes them."""

_DATA_BUFFER_BYTES = 32 << 20, 56 << 20
"""Each flush sets off a rewrite of about 100 MB, however small it is, so flushes are kept rare.

Nodes take in the same writes. With buffers of one size they would all compact at the same moments, and a
quorum hides only one slow copy. So each start draws a size from this range.
"""

_DATA_CACHE_BYTES = 32 << 20
_LEAST_PART_BYTES = 2 << 20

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


def open_directory(
    directory: Path, on_trouble: Callable[[Path, DiskError], None] | None = None, workers: int = 1
) -> Disks:
    """Open or make a data directory. One that is damaged, in use or of a newer format is left untouched."""
    data_tuning = {
        "write_buffer_size": random.randint(*_DATA_BUFFER_BYTES),
        "lru_cache_size": _DATA_CACHE_BYTES,
    }
    with _taken(directory), ExitStack() as opened:
        _mend_tails(_inspect_stores(directory, on_trouble) | _inspect_indexes(directory))
        _write_format(directory)
        disks, reads = [], ColdReads(preempted=Preemption().seconds)
        for name, tuning in (
            (DATA, _divided(data_tuning, workers)),
            (ATTACHMENTS, _ATTACHMENT_TUNING),
            (INDEXES, _divided(_INDEX_TUNING, workers)),
        ):
            watermark = None if name == INDEXES else Watermark(directory / name)
            if watermark is not None:
                opened.callback(watermark.close)
            # But for the indexes, a key starts with a letter.
            database_at = 0 if name == INDEXES else 1
            disks.append(LevelDisk(directory / name, on_trouble, watermark, reads, database_at, **tuning))
            opened.callback(disks[-1].close)
        opened.pop_all()
    return Disks(
        disks[0],
        disks[1],
        disks[2],
        directory.absolute() / INDEXES / "search",
        partial(_raise_format, directory),
    )


def wait_until_free(directory: Path, seconds: float) -> None:
    """For at most so long, while another process has it open. This blocks."""
    deadline, lock = time.monotonic() + seconds, directory / DATA / "LOCK"
    while time.monotonic() < deadline:
        try:
            with lock.open("r+b") as file:
                fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return
        except BlockingIOError:
            time.sleep(0.05)
        except OSError:
            return


def percent_used(directory: Path) -> float:
    """As `df` counts it: the blocks that are reserved for root are left out."""
    usage = shutil.disk_usage(directory)
    return 100 * usage.used / max(1, usage.used + usage.free)


def _divided(tuning: dict[str, int], workers: int) -> dict[str, int]:
    """The sizes are for the whole node."""
    return {name: max(size // workers, _LEAST_PART_BYTES) for name, size in tuning.items()}


def has_room(directory: Path) -> bool:
    """Whether the disk takes a write again. This blocks."""
    probe = directory / "probe"
    try:
        logs = sum(each.stat().st_size for each in directory.glob("*/*.log"))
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


def set_aside(directory: Path) -> Path:
    """Leave the directory empty. Its files are kept, as a data directory of their own inside it."""
    with _taken(directory):
        return _set_aside(directory, DAMAGED)


def last_damaged(directory: Path) -> Path | None:
    return max(directory.glob(f"{DAMAGED}-*"), default=None)


def salvage_directory(directory: Path, aside: Path | None = None) -> None:
    """Keep what is readable. Files that were set `aside` first take the place of the present ones."""
    with _taken(directory):
        if aside is not None:
            if aside.resolve().parent != directory.resolve() or not (aside / "FORMAT").exists():
                raise StartupError(f"{aside} is not a folder that was set aside in {directory}")
            _check_format(aside)
            log.warning("moved the present files to %s", _set_aside(directory, REPLACED))
            _move_stores(aside, directory)
            (aside / "FORMAT").unlink()
            if not any(aside.iterdir()):
                aside.rmdir()
        drop_indexes(directory)
        for name in (DATA, ATTACHMENTS):
            salvage(directory / name)
            watermark_path(directory / name).unlink(missing_ok=True)


def _inspect_stores(directory: Path, on_trouble: Callable[[Path, DiskError], None] | None) -> TornTails:
    torn: TornTails = {}
    data, attachments, indexes = (directory / name for name in (DATA, ATTACHMENTS, INDEXES))
    # The three are made in this order, before any is written to. Only then may one be absent.
    for folder, later in ((data, (attachments, indexes)), (attachments, (indexes,))):
        if any(map(was_made, (folder, *later))) or was_written(data):
            try:
                torn |= inspect(folder)
            except DiskDamaged as error:
                if on_trouble is not None:
                    on_trouble(folder, error)
                raise
    return torn


def _inspect_indexes(directory: Path) -> TornTails:
    try:
        return inspect(directory / INDEXES) if was_made(directory / INDEXES) else {}
    except DiskDamaged as error:
        log.warning("%s. The indexes are built again", error.reason)
        drop_indexes(directory)
        return {}


def _mend_tails(torn: TornTails) -> None:
    for path, length in torn.items():
        log.warning("dropped a torn write of %d bytes from the end of %s", path.stat().st_size - length, path)
        os.truncate(path, length)


def _set_aside(directory: Path, kind: str) -> Path:
    stem = time.strftime(f"{kind}-%Y%m%d-%H%M%S", time.gmtime())
    names = (directory / (f"{stem}-{number}" if number else stem) for number in count())
    aside = next(each for each in names if not each.exists())
    aside.mkdir()
    _write_format(aside)
    drop_indexes(directory)
    _move_stores(directory, aside)
    return aside


def _move_stores(source: Path, target: Path) -> None:
    """The watermarks go last, so that a move that is cut short leaves what is seen to be damaged."""
    folders = [source / ATTACHMENTS, source / DATA]
    for path in (*folders, *map(watermark_path, folders)):
        if path.exists():
            path.rename(target / path.name)


@contextmanager
def _taken(directory: Path) -> Iterator[None]:
    """A directory of our format, that no other process is opening, repairing or serving."""
    try:
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        _check_format(directory)
        with ExitStack() as held:
            held.callback(os.close, descriptor := os.open(directory, os.O_RDONLY))
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            for name in (DATA, ATTACHMENTS, INDEXES):
                if (lock := directory / name / "LOCK").exists():
                    with lock.open("r+b") as file:
                        fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            yield
    except BlockingIOError:
        raise StartupError(f"cannot open {directory}: another process is using it") from None
    except OSError as error:
        raise DiskError(f"cannot use {directory} as the data directory: {error.strerror}") from None


def _format_of(directory: Path) -> str:
    marker = directory / "FORMAT"
    return marker.read_text(errors="replace").strip() if marker.exists() else ""


def _check_format(directory: Path) -> None:
    if (found := _format_of(directory)) not in (
        "",
        str(keys.FORMAT_VERSION),
        str(keys.ACCESS_FORMAT_VERSION),
    ):
        raise StartupError(
            f"{directory} has data format {found[:20]}, and this release reads formats "
            f"{keys.FORMAT_VERSION} and {keys.ACCESS_FORMAT_VERSION}: "
            "run the release that wrote it, or a later one"
        )


def _raise_format(directory: Path) -> None:
    """One byte changes in place, which needs no room on the disk and cannot be torn."""
    if _format_of(directory) != str(keys.ACCESS_FORMAT_VERSION):
        with (directory / "FORMAT").open("r+b", buffering=0) as marker:
            marker.write(b"%d" % keys.ACCESS_FORMAT_VERSION)
            os.fsync(marker.fileno())


def _write_format(directory: Path) -> None:
    if not _format_of(directory):
        (directory / "FORMAT").write_text(f"{keys.FORMAT_VERSION}\n")
