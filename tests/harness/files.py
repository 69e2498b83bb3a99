"""The files of a running node, which may remove any of them between one look and the next."""

from contextlib import suppress
from glob import glob
from pathlib import Path


def paths_in(folder: Path, pattern: str) -> list[Path]:
    """`Path.glob` and `Path.rglob` fail if a folder goes while they walk, and this does not."""
    return sorted(folder / name for name in glob(pattern, root_dir=folder, recursive=True))


def bytes_in(folder: Path, *patterns: str) -> int:
    """A count that lost a file is made again, since it may also lack the file that took its place."""
    while True:
        with suppress(FileNotFoundError):
            return sum(path.stat().st_size for pattern in patterns for path in paths_in(folder, pattern))
