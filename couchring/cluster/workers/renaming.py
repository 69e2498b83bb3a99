"""Giving a node that is alone another name, and so each of its workers."""

from msgspec.structs import replace

from couchring.cluster.catalog import Catalog
from couchring.cluster.tables import DATABASES, DELETED, MEMBERS
from couchring.errors import StartupError
from couchring.partition.shardmap import Copy, Database, Shard
from couchring.partition.workers import number_of, worker_name


def rename_node(catalog: Catalog, old: str, new: str) -> None:
    """On the first worker, before it meets the others. They follow when they catch up."""
    mirror, members = catalog.mirror, catalog.records(MEMBERS)
    changes = [catalog.change(MEMBERS, name, None) for name in members]
    for name, member in members.items():
        if name != old:
            renamed = replace(member, name=_renamed(name, new))
            changes.append(catalog.change(MEMBERS, renamed.name, renamed))
    for name, db in catalog.records(DATABASES).items():
        if len(members) > 1 and (db.shadow or db.filling):
            raise StartupError(
                f"shards of {name} are on the move: start the node as {old} until it is settled"
            )
        changes.append(catalog.change(DATABASES, name, _on_node(db, new)))
    for db_id, kept in catalog.records(DELETED).items():
        disks = {_renamed(worker, new): disk for worker, disk in kept.disks.items()}
        changes.append(catalog.change(DELETED, db_id, replace(kept, db=_on_node(kept.db, new), disks=disks)))
    mirror.apply([replace(change, epoch=mirror.epoch + 1) for change in changes], mirror.epoch + 1)


def _renamed(worker: str, node: str) -> str:
    return worker_name(node, number_of(worker))


def _on_node(db: Database, node: str) -> Database:
    shards, shadow, filling = (_moved(each, node) for each in (db.shards, db.shadow, db.filling))
    return replace(db, shards=shards, shadow=shadow, filling=filling)


def _moved(layout: tuple[Shard, ...], node: str) -> tuple[Shard, ...]:
    return tuple(
        replace(
            shard,
            copies=tuple(Copy(each.id, _renamed(each.node, node)) for each in shard.copies),
        )
        for shard in layout
    )
