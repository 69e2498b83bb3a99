"""Whether this node is with a majority, of a shard's copies or of the cluster, and so misses no write."""

from collections.abc import Collection

from couchring.cluster.catalog import Catalog
from couchring.cluster.messages import State
from couchring.cluster.peers import Peers, Ping
from couchring.cluster.tables import DATABASES
from couchring.errors import Unavailable
from couchring.partition.ring import range_name
from couchring.partition.shardmap import Copy, Database, Shard
from couchring.partition.workers import is_majority

_NOT_MET = "quorum_not_met"


def readable_copies(peers: Peers, shard: Shard) -> list[Copy]:
    return [copy for copy in shard.copies if peers.state_of(copy.node) < State.REFILLING]


def has_majority(shard: Shard, heard: Collection[Copy]) -> bool:
    return 2 * sum(copy in heard for copy in shard.copies) > len(shard.copies)


def require_majority(db: Database, shard: Shard, heard: Collection[Copy]) -> None:
    if shortfall := _shortfall(db, shard, heard):
        raise Unavailable(shortfall, error=_NOT_MET)


def require_copies(peers: Peers, db: Database) -> None:
    for shard in db.shards:
        require_majority(db, shard, readable_copies(peers, shard))


async def confirm_catalog(peers: Peers, catalog: Catalog, *, name_a_shard: bool) -> None:
    """On return, this node's catalog is as new as that of a majority of the members was at the call."""
    # Every answer carries its sender's epoch.
    heard = {peers.name, *await peers.tell(peers.up(), Ping())}
    latest = max(map(peers.epoch_of, heard))
    await catalog.catch_up()
    members = catalog.members()
    silent = sorted(members.keys() - heard)
    if not is_majority(heard, members):
        reason = f"Node {peers.name} cannot confirm its catalog with a majority: no answer from "
        example = _first_shortfall(peers, catalog) if name_a_shard else ""
        raise Unavailable(f"{reason}{', '.join(silent)}. {example}".strip(), error=_NOT_MET)
    if catalog.epoch < latest:
        raise Unavailable(f"The catalog of node {peers.name} is behind that of its peers.", error=_NOT_MET)


def _first_shortfall(peers: Peers, catalog: Catalog) -> str:
    databases = catalog.records(DATABASES).values()
    found = (_shortfall(db, shard, readable_copies(peers, shard)) for db in databases for shard in db.shards)
    return next(filter(None, found), "")


def _shortfall(db: Database, shard: Shard, heard: Collection[Copy]) -> str:
    if has_majority(shard, heard):
        return ""
    silent = [copy.node for copy in shard.copies if copy not in heard]
    return (
        f"Shard {range_name(shard.range)} of {db.name} has no quorum: {len(silent)} of its "
        f"{len(shard.copies)} copies cannot be read (on {', '.join(silent)})."
    )
