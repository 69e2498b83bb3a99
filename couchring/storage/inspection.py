"""Whether a LevelDB's files are all there, decided without changing any.

This comes before LevelDB opens them. It would start empty without CURRENT, overlook a lost log, believe a
shortened MANIFEST, and then delete every table that it does not know.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from couchring.errors import DiskDamaged
from couchring.storage.log_format import read_manifest, read_records, sequences
from couchring.storage.watermark import numbered, read_watermark

TornTails = dict[Path, int]
"""The files that end in a torn write, and their lengths without it."""

_TABLES = "ldb", "sst"


def was_made(folder: Path) -> bool:
    return (folder / "CURRENT").exists() or was_written(folder)


def was_written(folder: Path) -> bool:
    files = numbered(folder, "log", *_TABLES).values()
    return bool(read_watermark(folder)) or any((folder / name).stat().st_size for name in files)


def inspect(folder: Path) -> TornTails:
    """Raises DiskDamaged if anything may be lacking that was once durable. Tables are not read."""
    torn: TornTails = {}
    with _about(folder / "CURRENT") as path:
        named = re.fullmatch(rb"(MANIFEST-\d+)\n", path.read_bytes())
        if named is None:
            raise DiskDamaged("does not name a MANIFEST")
    with _about(folder / named[1].decode()) as path:
        manifest = read_manifest(_read(path, 0, torn))
        if manifest.log_number is None:
            raise DiskDamaged("is cut short")
    # LevelDB deletes a file once a synced record of the MANIFEST has replaced it. So if such a record is
    # lost, the rest names a file that is gone.
    tables = numbered(folder, *_TABLES)
    for number, size in manifest.tables.items():
        with _about(folder / tables.get(number, f"{number:06}.ldb")) as path:
            if (found := path.stat().st_size) < size:
                raise DiskDamaged(f"has {found} of its {size} bytes")
    _inspect_logs(folder, manifest.log_number, torn)
    return torn


def _inspect_logs(folder: Path, oldest: int, torn: TornTails) -> None:
    synced, expected = read_watermark(folder), None
    for number in sorted({oldest, *synced, *numbered(folder, "log")}):
        if number >= max(oldest, 1):
            with _about(folder / f"{number:06}.log") as path:
                batches = _read(path, synced.get(number, 0), torn)
                # Unsynced writes at the end of one log may be lost while the next is kept. Only a mark can
                # tell that from damage.
                if batches and not synced and expected not in (None, sequences(batches[0]).start):
                    raise DiskDamaged("does not follow on from the log before it")
                expected = sequences(batches[-1]).stop if batches else expected or 0


def _read(path: Path, synced: int, torn: TornTails) -> list[bytes]:
    data = path.read_bytes()
    records, end = read_records(data, synced)
    if end < len(data):
        torn[path] = end
    return records


@contextmanager
def _about(path: Path) -> Iterator[Path]:
    store = path.parent.name
    try:
        yield path
    except (FileNotFoundError, NotADirectoryError, DiskDamaged) as error:
        fault = error.reason if isinstance(error, DiskDamaged) else "is missing"
        raise DiskDamaged(f"A file in the node's {store} is damaged: {store}/{path.name} {fault}") from None
