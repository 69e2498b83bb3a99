"""Opens or makes a repository, and reads and writes its sealed objects."""

import asyncio
import secrets
from collections import deque
from collections.abc import AsyncGenerator, Iterable
from dataclasses import dataclass, field
from typing import TypeVar

import msgspec

from couchring.terminal import Failed
from couchring.transfer.repository.model import FORMAT, RepositoryConfig
from couchring.transfer.repository.sealing import Sealer
from couchring.transfer.repository.stores import Folder, ObjectStore

T = TypeVar("T")

PASSPHRASE_VARIABLE = "COUCHRING_BACKUP_PASSPHRASE"
DATA = "data"

_CONFIG = "couchring-repository.json"
_READ_AHEAD = 8
"""Objects on their way at once. It hides a store's latency, and bounds memory."""


@dataclass(frozen=True)
class RepositoryAddress:
    location: str
    passphrase: bytes | None = field(repr=False)


class _Version(msgspec.Struct):
    format: int


class Repository:
    def __init__(self, location: str, store: ObjectStore, repository_id: str, sealer: Sealer) -> None:
        self.location, self.store, self.id, self._sealer = location, store, repository_id, sealer
        self.fingerprint = sealer.fingerprint
        self.written = 0
        """Bytes, by this process."""

    async def write(self, name: str, data: bytes) -> None:
        await self.store.put(name, sealed := self._sealer.seal(name, data))
        self.written += len(sealed)

    async def write_new(self, generation: int, value: object) -> str:
        """Returns the name that it was given."""
        await self.write(name := data_name(generation, secrets.token_hex(16)), msgspec.json.encode(value))
        return name

    async def create(self, name: str, value: object) -> bool:
        sealed = self._sealer.seal(name, msgspec.json.encode(value))
        if created := await self.store.create(name, sealed):
            self.written += len(sealed)
        return created

    async def read(self, name: str) -> bytes:
        if (sealed := await self.store.get(name)) is None:
            raise self.damaged(name, "is missing; if a pruning was under way, try again")
        if (data := self._sealer.unseal(name, sealed)) is None:
            raise self.damaged(name, "is not as it was written")
        return data

    async def read_json(self, name: str, shape: type[T]) -> T:
        try:
            return msgspec.json.decode(await self.read(name), type=shape)
        except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
            raise self.damaged(name, f"cannot be read: {error}") from None

    async def read_each(self, names: Iterable[str], shape: type[T]) -> AsyncGenerator[T, None]:
        reading: deque[asyncio.Task[T]] = deque()
        try:
            for name in names:
                reading.append(asyncio.create_task(self.read_json(name, shape)))
                if len(reading) == _READ_AHEAD:
                    yield await reading.popleft()
            while reading:
                yield await reading.popleft()
        finally:
            for task in reading:
                task.cancel()
            await asyncio.gather(*reading, return_exceptions=True)

    def damaged(self, name: str, cause: str) -> Failed:
        return Failed(f"the repository {self.location} is damaged: {name} {cause}")


def data_name(generation: int, key: str) -> str:
    return f"{DATA}/{generation}-{key}"


def generation_of(name: str) -> int | None:
    """None for what is not an object of a repository's data."""
    number = name.removeprefix(f"{DATA}/").partition("-")[0]
    return int(number) if number.isascii() and number.isdigit() else None


async def open_repository(address: RepositoryAddress, *, create: bool = False) -> Repository:
    location, store = address.location, _store_at(address.location)
    text = await store.get(_CONFIG)
    if text is None and create:
        if made := await _make(address, store):
            return made
        text = await store.get(_CONFIG)
    if text is None:
        raise Failed(f"there is no backup repository at {location}")
    try:
        if (version := msgspec.json.decode(text, type=_Version).format) != FORMAT:
            raise Failed(f"the repository {location} has format {version}, and this release reads {FORMAT}")
        config = msgspec.json.decode(text, type=RepositoryConfig)
    except (msgspec.DecodeError, UnicodeError) as error:
        raise Failed(f"the repository {location} is damaged: {_CONFIG} cannot be read: {error}") from None
    if config.encrypted and address.passphrase is None:
        raise Failed(f"{location} is encrypted: set {PASSPHRASE_VARIABLE}, or give --passphrase-file")
    if not config.encrypted and address.passphrase is not None:
        raise Failed(
            f"{location} is not encrypted, yet a passphrase is given; only a new repository takes one"
        )
    sealer = Sealer(address.passphrase, config.id.encode())
    if sealer.unseal(_CONFIG, config.check) is None:
        raise Failed(f"wrong passphrase for {location}" if config.encrypted else f"{location} is damaged")
    return Repository(location, store, config.id, sealer)


async def _make(address: RepositoryAddress, store: ObjectStore) -> Repository | None:
    """None if another process has just made it."""
    location, names = address.location, await store.names("")
    if _CONFIG in names:
        return None
    if any(not name.startswith(_CONFIG) for name in names):
        raise Failed(f"{location} is neither a backup repository nor empty")
    repository_id = secrets.token_hex(16)
    sealer = Sealer(address.passphrase, repository_id.encode())
    config = RepositoryConfig(
        FORMAT, repository_id, address.passphrase is not None, sealer.seal(_CONFIG, b"")
    )
    if not await store.create(_CONFIG, text := msgspec.json.encode(config)):
        return None
    if await store.create(_CONFIG, text):
        await store.delete([_CONFIG])
        raise Failed(f"{location} ignores If-None-Match, so two backups at once would overwrite each other")
    return Repository(location, store, repository_id, sealer)


def _store_at(location: str) -> ObjectStore:
    if location.startswith("s3://"):
        # Loading the library takes a good part of a small backup's time.
        from couchring.transfer.repository.bucket import Bucket

        return Bucket(location)
    if "://" in location or not location:
        raise Failed("a repository is a folder, or an address like s3://BUCKET/PATH")
    return Folder(location)
