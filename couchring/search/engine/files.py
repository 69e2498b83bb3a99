"""Opening the folder of an index."""

import mmap
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cachetools import TTLCache
from tantivy import Index, Searcher

from couchring.config.search import OPEN_SEARCHERS, SEARCHER_SECONDS
from couchring.errors import CouchError, DiskError
from couchring.search.request import IndexFiles


class IndexLost(CouchError):
    """The files of an index are missing or damaged. It can be built again."""


_SEGMENT_FILES = (".idx", ".pos", ".term", ".store", ".fast", ".fieldnorm", ".del")

_searchers: TTLCache[str, tuple[bytes, Searcher]] = TTLCache(OPEN_SEARCHERS, SEARCHER_SECONDS)


def searcher_of(files: IndexFiles) -> Searcher:
    """A searcher maps its files into memory, and holds no handle and no thread."""
    known = _searchers.get(files.folder)
    if known is None or known[0] != files.version:
        with failures_of_files():
            known = _searchers[files.folder] = files.version, Index.open(files.folder).searcher()
    return known[1]


@contextmanager
def failures_of_files() -> Iterator[None]:
    """tantivy reports every failure as a ValueError, or as a panic where it trusted damaged data."""
    try:
        yield
    except BaseException as error:
        if not isinstance(error, ValueError | OSError) and type(error).__name__ != "PanicException":
            raise
        if "No space left" in str(error) or "quota exceeded" in str(error):
            raise DiskError("The disk has no room for a search index.") from None
        raise IndexLost(f"A search index cannot be used: {error}") from None


def find_damage(folder: str) -> bytes:
    """What is wrong with the files, if anything. This reads them all."""
    try:
        with failures_of_files():
            Index.open(folder).searcher()
            for path in Path(folder).iterdir():
                # A merge may have removed it since it was listed.
                with suppress(FileNotFoundError):
                    if path.suffix in _SEGMENT_FILES and not _is_whole(path):
                        return f"{path.name} does not match its checksum".encode()
    except IndexLost as failure:
        return str(failure.reason).encode()
    return b""


def _is_whole(path: Path) -> bool:
    """A file ends with JSON that has the CRC-32 of the rest, then that JSON's length and a magic number."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        end = len(data) - 8 - int.from_bytes(data[-8:-4], "little")
        with memoryview(data) as view:
            return b'"crc":%d}' % zlib.crc32(view[:end]) in data[end:]
