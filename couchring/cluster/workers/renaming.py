"""Giving a node that is alone another name, and so each of its workers."""

from msgspec.structs import replace

from couchring.cluster.catalog import Catalog
from couchring.cluster.tables import DATABASES, MEMBERS
from couchring.errors import StartupError
from couchring.partition.shardmap import Copy, Shard
from couchring.partition.workers import number_of, worker_name


def rename_node(catalog: Catalog, old: str, new: str) -> None:
    """On the first worker, before it meets the others. They follow when they catch up."""
    mirror, members = catalog.mirror, catalog.records(MEMBERS)
    changes = [catalog.change(MEMBERS, name, None) for name in members]
    for name, member in members.items():
        if name != old:
            renamed = replace(member, name=worker_name(new, number_of(name)))
            changes.append(catalog.change(MEMBERS, renamed.name, renamed))
    for name, db in catalog.records(DATABASES).items():
        if len(members) > 1 and (db.shadow or db.filling):
            raise StartupError(
                f"shards of {name} are on the move: start the node as {old} until it is settled"
            )
        shards, shadow, filling = (_moved(each, new) for each in (db.shards, db.shadow, db.filling))
        changes.append(
            catalog.change(DATABASES, name, replace(db, shards=shards, shadow=shadow, filling=filling))
        )
    mirror.apply([replace(change, epoch=mirror.epoch + 1) for change in changes], mirror.epoch + 1)


def _moved(layout: tuple[Shard, ...], node: str) -> tuple[Shard, ...]:
    return tuple(
        replace(
            shard,
            copies=tuple(Copy(each.id, worker_name(node, number_of(each.node))) for each in shard.copies),
        )
        for shard in layout
    )
