"""Where a node's workers keep their data: the first in the data directory, the others in `workers/NUMBER`."""

import logging
import shutil
import time
from pathlib import Path

from couchring.storage.directory import DAMAGED, REPLACED

log = logging.getLogger(__name__)

_FOLDER = "workers"
_ERASING = "erasing"


def path_of(data: Path, number: int) -> Path:
    return data if number == 1 else data / _FOLDER / str(number)


def numbers_in(data: Path) -> list[int]:
    """Of the workers after the first that have a directory."""
    names = (each.name for each in data.glob(f"{_FOLDER}/[1-9]*"))
    return sorted(int(name) for name in names if name.isascii() and name.isdigit() and name != "1")


def erase(data: Path, number: int) -> None:
    """For a worker that holds nothing. It is renamed first, since half a directory would look damaged."""
    directory = path_of(data, number)
    if any(any(directory.glob(f"{kind}-*")) for kind in (DAMAGED, REPLACED)):
        kept = directory.rename(
            directory.with_name(time.strftime(f"removed-{number}-%Y%m%d-%H%M%S", time.gmtime()))
        )
        log.warning("kept %s, which has files that were set aside", kept)
        return
    doomed = directory.with_name(_ERASING)
    shutil.rmtree(doomed, ignore_errors=True)
    shutil.rmtree(directory.rename(doomed), ignore_errors=True)
