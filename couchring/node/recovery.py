"""What a node does about a failed disk: salvage it, set its files aside, or wait until it has room."""

import asyncio
import logging
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

from couchring.cluster.membership import REFILLING_NOTE
from couchring.cluster.messages import State
from couchring.cluster.tables import DATABASES
from couchring.errors import DiskDamaged, DiskError, StartupError
from couchring.handoff.readiness import LOSS_ACCEPTED_NOTE, SALVAGED_NOTE
from couchring.node.node import Node
from couchring.storage import directory, keys, worker_directories
from couchring.storage.disk import Batch, prefix_end
from couchring.storage.store import Disks

log = logging.getLogger(__name__)

RETRY_SECONDS = 1.0


@dataclass(frozen=True)
class Rescue:
    """What the operator asks for at this start, after a disk has failed."""

    salvage: bool = False
    salvage_from: Path | None = None
    accept_loss: bool = False

    def of_worker(self, data: Path, number: int) -> "Rescue":
        """A folder that was set aside concerns only the worker in whose directory it is."""
        if self.salvage_from is None or number in _owners(self.salvage_from, data):
            return self
        return Rescue(accept_loss=self.accept_loss)


def _owners(aside: Path, data: Path) -> list[int]:
    """The path may start at the node's directory, or be only a name to look for in each worker's."""
    numbers = [1, *worker_directories.numbers_in(data)]
    homes = {worker_directories.path_of(data, number).resolve(): number for number in numbers}
    if aside.name == str(aside):
        return [number for home, number in homes.items() if (home / aside).exists()] or [1]
    for home in (aside.parent.resolve(), (data / aside).parent.resolve()):
        if home in homes:
            return [homes[home]]
    raise StartupError(f"{aside} is not a folder that was set aside in {data} or by one of its workers")


class DiskRecovery:
    def __init__(self, data: Path, clustered: bool) -> None:
        self._data, self._clustered = data, clustered
        self._node: Node | None = None
        self._troubles: dict[str, DiskError] = {}
        self._troubled = asyncio.Event()
        self._carried: Batch = {}
        """For the files that are opened next: the operator's word, or what is saved from damaged ones."""

    def rescue(self, rescue: Rescue) -> None:
        """Before the first start."""
        notes = [LOSS_ACCEPTED_NOTE] if rescue.accept_loss else []
        if rescue.salvage or rescue.salvage_from:
            aside = self._data / rescue.salvage_from.name if rescue.salvage_from else self._awaited_files()
            directory.salvage_directory(self._data, aside)
            notes = [REFILLING_NOTE, LOSS_ACCEPTED_NOTE, SALVAGED_NOTE]
        if not self._clustered:
            # There is nowhere to refill from. But one worker's directory can be lost while the node goes on.
            notes = [LOSS_ACCEPTED_NOTE] if rescue.accept_loss else []
        self._carried = {keys.NODE + note.encode(): b"1" for note in notes}

    def _awaited_files(self) -> Path | None:
        """Those last set aside, if the node has not been refilled since."""
        if aside := directory.last_damaged(self._data):
            with suppress(DiskDamaged), closing(directory.open_directory(self._data)) as disks:
                notes = (disks.data.get(keys.NODE + each.encode()) for each in (REFILLING_NOTE, "name"))
                refilling, named = notes
                return aside if refilling or not named else None
        return None

    def begin(self) -> None:
        """Before each start of the node."""
        self._troubles, self._node = {}, None
        self._troubled.clear()

    async def carry_into(self, disks: Disks) -> None:
        if self._carried:
            await disks.data.write(self._carried, sync=True)
            self._carried = {}

    def watch(self, node: Node) -> None:
        """Trouble from here on takes this node out of service."""
        self._node = node

    async def wait_until_mendable(self, node: Node) -> None:
        """Return when the disk has failed and the time has come to open it again."""
        await self._troubled.wait()
        while not await self._can_be_mended(node):
            await asyncio.sleep(RETRY_SECONDS)

    def on_trouble(self, path: Path, error: DiskError) -> None:
        if type(self._troubles.get(path.name)) not in (type(error), DiskDamaged):
            self._troubles[path.name] = error
            log.error("%s", error.reason)
            self._troubled.set()
        if self._node is not None:
            # Indexes can be built again, so damage to them is no reason to distrust the documents.
            self._node.withdraw(DiskError(error.reason) if path.name == directory.INDEXES else error)

    def _is_damaged(self, *names: str) -> bool:
        return any(isinstance(self._troubles.get(name), DiskDamaged) for name in names)

    async def _can_be_mended(self, node: Node) -> bool:
        if not self._is_damaged(directory.DATA, directory.ATTACHMENTS):
            return await asyncio.to_thread(directory.has_room, self._data)
        others = node.peers.addresses
        if (
            not self._clustered
            or not others
            or any(node.peers.state_of(each) is not State.SERVING for each in others)
        ):
            return False
        with suppress(DiskDamaged):
            for count, name in enumerate(node.catalog.names(DATABASES)):
                db = node.catalog.get(DATABASES, name)
                if db and any(
                    len(shard.copies) == 1 and shard.copy_on(node.profile.name) for shard in db.shards
                ):
                    return False
                if count % 500 == 0:
                    await asyncio.sleep(0)
            reader = node.store.disks.data.snapshot()
            kept = (reader.scan(each, prefix_end(each)) for each in (keys.NODE, keys.CATALOG))
            self._carried = {key: value for pairs in kept for key, value in pairs}
            self._carried[keys.NODE + REFILLING_NOTE.encode()] = b"1"
        return True

    def check_can_go_on(self, error: DiskError, has_served: bool) -> None:
        if self._is_damaged(directory.DATA, directory.ATTACHMENTS):
            if not self._clustered:
                raise StartupError(
                    f"{error.reason}. Restore a backup, or keep what is readable with --salvage"
                )
        elif not has_served and not self._is_damaged(directory.INDEXES):
            raise StartupError(error.reason)

    def mend(self) -> None:
        if self._is_damaged(directory.DATA, directory.ATTACHMENTS):
            aside = directory.set_aside(self._data)
            log.error("moved the damaged files to %s; this node refills from the other copies", aside)
        elif self._is_damaged(directory.INDEXES):
            directory.drop_indexes(self._data)
            log.warning("removed the damaged indexes, which are built again")
