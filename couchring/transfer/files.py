"""The FILE of a command, where `-` is standard input or output."""

import os
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import BufferedReader
from typing import IO, cast

STANDARD = "-"


def name_of(path: str) -> str:
    return "standard input" if path == STANDARD else path


@contextmanager
def reading(path: str) -> Iterator[BufferedReader]:
    if path == STANDARD:
        yield cast(BufferedReader, sys.stdin.buffer)
    else:
        with open(path, "rb") as file:
            yield file


def size_of(file: IO[bytes]) -> int | None:
    """None for a pipe."""
    status = os.fstat(file.fileno())
    return status.st_size if stat.S_ISREG(status.st_mode) else None


@contextmanager
def writing(path: str) -> Iterator[IO[bytes]]:
    """A file appears whole or not at all, so a failure never costs the last good one. It is private."""
    if path == STANDARD:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    elif os.path.exists(path) and not os.path.isfile(path):
        with open(path, "wb") as device:
            yield device
    else:
        with whole_file(path) as file:
            yield file


@contextmanager
def whole_file(path: str, *, exclusive: bool = False) -> Iterator[IO[bytes]]:
    """If `exclusive`, a file of that name is not replaced: FileExistsError is raised."""
    directory, name = os.path.split(real := os.path.realpath(path))
    try:
        descriptor, partial = tempfile.mkstemp(".partial", name + ".", directory)
    except OSError as error:
        raise OSError(error.errno, error.strerror, path) from None
    try:
        with open(descriptor, "wb") as file:
            yield file
            file.flush()
            os.fsync(descriptor)
        (os.link if exclusive else os.replace)(partial, real)
    finally:
        with suppress(FileNotFoundError):
            os.unlink(partial)
    sync_directory(directory)


def sync_directory(directory: str) -> None:
    entry = os.open(directory, os.O_RDONLY)
    try:
        os.fsync(entry)
    finally:
        os.close(entry)
