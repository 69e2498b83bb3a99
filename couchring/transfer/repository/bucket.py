"""A repository's objects in S3, or in a store that speaks its protocol."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import timedelta

from obstore.exceptions import AlreadyExistsError, BaseError
from obstore.store import S3Store

from couchring.terminal import Failed

_REQUEST_TIME = timedelta(minutes=5)
"""For the largest object over a slow line."""


class Bucket:
    """The address and the keys come from the usual AWS_ variables."""

    def __init__(self, url: str) -> None:
        self._url = url
        with self._explained():
            # Plain HTTP is used only if the endpoint that the user names asks for it.
            self._store = S3Store.from_url(url, client_options={"allow_http": True, "timeout": _REQUEST_TIME})

    async def get(self, name: str) -> bytes | None:
        with self._explained(), suppress(FileNotFoundError):
            return bytes(await (await self._store.get_async(name)).bytes_async())
        return None

    async def has(self, name: str) -> bool:
        with self._explained(), suppress(FileNotFoundError):
            await self._store.head_async(name)
            return True
        return False

    async def put(self, name: str, data: bytes) -> None:
        with self._explained():
            await self._store.put_async(name, data, use_multipart=False)

    async def create(self, name: str, data: bytes) -> bool:
        with self._explained(), suppress(AlreadyExistsError):
            await self._store.put_async(name, data, mode="create")
            return True
        return False

    async def names(self, folder: str) -> list[str]:
        with self._explained():
            return sorted([each["path"] async for page in self._store.list(folder or None) for each in page])

    async def delete(self, names: Sequence[str]) -> None:
        for name in names:
            with self._explained(), suppress(FileNotFoundError):
                await self._store.delete_async(name)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (BaseError, OSError, ValueError) as error:
            # After a blank line, the library repeats itself as a dump of its structs.
            cause = re.sub(r"\s+", " ", str(error).partition("\n\nDebug source")[0])
            raise Failed(f"{self._url}: {cause}") from None
