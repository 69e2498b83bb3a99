"""Checking a repository, and pruning its old snapshots."""

from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from datetime import datetime

from msgspec.structs import replace

from couchring.terminal import Failed
from couchring.transfer.repository import log
from couchring.transfer.repository.model import Lineage, LogEntry, SavedDatabase, SavedDocument
from couchring.transfer.repository.objects import DATA, Repository, generation_of
from couchring.transfer.repository.packs import PackWriter, current_documents


@dataclass
class Checked:
    snapshots: int = 0
    objects: int = 0
    faults: list[str] = field(default_factory=list)


@dataclass
class Pruned:
    snapshots: int = 0
    objects: int = 0
    oldest: str | None = None
    """The time of the oldest snapshot that is left."""


async def check(repository: Repository) -> Checked:
    """Reads every object that any snapshot needs."""
    checked = Checked(sum([1 async for _ in log.snapshot_entries(repository)]))
    seen: set[str] = set()

    async def read(name: str, is_pack: bool = False) -> list[SavedDocument]:
        if name in seen:
            return []
        seen.add(name)
        try:
            if is_pack:
                return await repository.read_json(name, list[SavedDocument])
            await repository.read(name)
        except Failed as fault:
            checked.faults.append(f"{saved.name}: {fault.reason}")
        return []

    async for saved in log.every_layer(repository, await log.last_entry(repository)):
        for name in saved.local:
            await read(name)
        for name in saved.packs:
            for chunk in _chunks_in(await read(name, is_pack=True)):
                await read(chunk)
    checked.objects = len(seen)
    return checked


async def prune(repository: Repository, before: datetime) -> Pruned:
    """Keeps what it takes to restore any time from `before` on, and so always the latest snapshot.

    Objects are written under the log's present generation, and this ends the generation. A writer can commit
    only what it wrote under the present one, so an older object that nothing names will never be needed.
    """
    head = log.LogHead(repository)
    await head.load()
    lineage, pruned = head.lineage, Pruned()
    if head.last is None:
        return pruned
    kept = lineage
    if (snapshot := await log.find_snapshot(repository, before)) and snapshot.entry.number > lineage.first:
        base = [each async for each in _base(repository, lineage.generation, snapshot)]
        kept = Lineage(first=snapshot.entry.number, base=await repository.write_new(lineage.generation, base))
        async for each in log.entries(repository, lineage.first, kept.first - 1):
            pruned.snapshots += each.is_snapshot
    kept, entry = replace(kept, generation=lineage.generation + 1), None
    while entry is None:
        if head.lineage != lineage:
            raise Failed(f"{repository.location} has just been pruned by another command; try again")
        entry = await head.append(LogEntry(number=0, time=before, source=head.last.source, lineage=kept))
    pruned.objects = await _sweep(repository, entry)
    if oldest := await anext(log.snapshot_entries(repository), None):
        pruned.oldest = log.time_text(oldest.time)
    return pruned


async def _base(
    repository: Repository, generation: int, snapshot: log.Snapshot
) -> AsyncIterator[SavedDatabase]:
    """Each database as one layer, without the states that later ones have replaced or purged."""
    for layers in snapshot.layers.values():
        if layers.complete and (saved := log.merged(layers.complete)).description:
            if any(each.packs for each in layers.complete[1:]):
                writer = PackWriter(repository, generation)
                async for documents in current_documents(repository, saved.packs):
                    await writer.add(documents)
                saved.packs = await writer.flush()
            yield saved
        if layers.partial:
            yield log.merged(layers.partial)


async def _sweep(repository: Repository, entry: LogEntry) -> int:
    lineage, store = entry.lineage, repository.store
    unneeded = {
        name
        for name in await store.names(DATA)
        if (generation := generation_of(name)) is not None and generation < lineage.generation
    } - {lineage.base}
    async for saved in log.every_layer(repository, entry):
        unneeded.difference_update(saved.local, saved.packs)
        async for pack in repository.read_each(saved.packs, list[SavedDocument]):
            unneeded.difference_update(_chunks_in(pack))
    old = [log.entry_name(each) for each in await log.entry_numbers(repository) if each < lineage.first]
    await store.delete([*old, *filter(None, unneeded)])
    return len(old) + len(unneeded)


def _chunks_in(pack: list[SavedDocument]) -> list[str]:
    return [name for each in pack for leaf in each.leaves for blob in leaf.blobs for name in blob.objects]
