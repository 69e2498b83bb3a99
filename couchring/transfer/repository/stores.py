"""Where a repository's objects are kept: the interface, and a folder."""

import asyncio
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Protocol

from couchring.transfer import files


class ObjectStore(Protocol):
    """An object appears whole or not at all, and is durable once the call that writes it returns."""

    async def get(self, name: str) -> bytes | None: ...

    async def has(self, name: str) -> bool: ...

    async def put(self, name: str, data: bytes) -> None: ...

    async def create(self, name: str, data: bytes) -> bool:
        """False if there is one of that name. Of several who try at once, exactly one succeeds."""

    async def names(self, folder: str) -> list[str]:
        """The whole names of all that is under it, in order."""

    async def delete(self, names: Sequence[str]) -> None:
        """In this order. One that is missing is no error."""


class Folder:
    """Not obstore's, which never syncs a file and lets other users read it."""

    def __init__(self, path: str) -> None:
        self._root = Path(path)

    async def get(self, name: str) -> bytes | None:
        try:
            return (self._root / name).read_bytes()
        except FileNotFoundError:
            return None

    async def has(self, name: str) -> bool:
        return (self._root / name).exists()

    async def put(self, name: str, data: bytes) -> None:
        try:
            await asyncio.to_thread(self._write, name, data, False)
        except FileNotFoundError:
            # A pruning has taken the unfinished file for one that a killed backup left.
            await asyncio.to_thread(self._write, name, data, False)

    async def create(self, name: str, data: bytes) -> bool:
        try:
            await asyncio.to_thread(self._write, name, data, True)
        except FileExistsError:
            return False
        return True

    async def names(self, folder: str) -> list[str]:
        return sorted(
            str(Path(directory, each).relative_to(self._root))
            for directory, _, found in os.walk(self._root / folder)
            for each in found
        )

    async def delete(self, names: Sequence[str]) -> None:
        for name in names:
            (self._root / name).unlink(missing_ok=True)

    def _write(self, name: str, data: bytes, exclusive: bool) -> None:
        path = self._root / name
        for parent in reversed([each for each in path.parents if not each.exists()]):
            parent.mkdir(0o700, exist_ok=True)
            files.sync_directory(str(parent.parent))
        with files.whole_file(str(path), exclusive=exclusive) as file:
            file.write(data)
