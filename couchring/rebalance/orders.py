"""What has been asked of the cluster and is not done yet, and the nodes that it waits for."""

from collections.abc import Mapping
from typing import Literal

from msgspec import Struct

from couchring.partition.shardmap import Database
from couchring.partition.workers import node_of, nodes_of
from couchring.rebalance.ledger import Ledger
from couchring.rebalance.planning.model import GONE, Host
from couchring.rebalance.planning.sizing import is_even


class Order(Struct, frozen=True, kw_only=True):
    """A request, as `/_cluster/jobs` lists it. Jobs carry it out."""

    id: str
    type: Literal["reshard", "drain", "rebalance"]
    db: str | None = None
    q: int | None = None
    n: int | None = None
    node: str | None = None
    waits_for: tuple[str, ...] = ()
    """Nodes that are down, without which it cannot end."""

    @property
    def title(self) -> str:
        subject = self.db or self.node
        return f"the {self.type} of {subject}" if subject else "the rebalance"


def open_orders(ledger: Ledger) -> list[Order]:
    hosts = ledger.hosts()
    orders = [
        Order(
            id=f"reshard-{db.id}",
            type="reshard",
            db=name,
            q=db.q if request.recut else None,
            n=db.n,
            waits_for=holding_up(db, request.recut, hosts),
        )
        for name, request in sorted(ledger.requests.items())
        if (db := ledger.database_of(name, request.db_id))
    ]
    absent = tuple(name for name, host in hosts.items() if host.absent)
    for name in leaving(hosts) if ledger.evacuation_due() else ():
        down = tuple(each for each in absent if name in (each, node_of(each)))
        # Once its jobs have run out, what is left is what only a node that is down could take.
        waits_for = down or (() if ledger.open_jobs() else absent)
        orders.append(Order(id=f"drain-{name}", type="drain", node=name, waits_for=waits_for))
    if ledger.round_due() or ledger.round_awaited():
        orders.append(Order(id="rebalance", type="rebalance", waits_for=absent))
    return orders


def leaving(hosts: Mapping[str, Host]) -> list[str]:
    """The nodes that are drained, and the workers that a node which stays no longer wants."""
    draining = [name for name, host in hosts.items() if host.state == "draining"]
    return [name for name in draining if name == node_of(name) or node_of(name) not in draining]


def holding_up(db: Database, recut: bool, hosts: Mapping[str, Host]) -> tuple[str, ...]:
    """The nodes that must come back before the database can have its N and, with `recut`, its Q."""
    absent = {name for name, host in hosts.items() if host.absent}
    if not absent:
        return ()
    active = {name for name, host in hosts.items() if host.state == "active"}
    wanted, cuts = min(db.n, len(nodes_of(active))), recut and not is_even(db)
    needed: set[str] = set()
    for shard in db.shards:
        holders = {copy.node for copy in shard.copies}
        unread = not any(hosts.get(node, GONE).readable for node in holders)
        # A copy goes only once it has been read, and a new one needs another to be read from.
        if cuts or len(holders) > wanted or (unread and len(holders) < wanted):
            needed |= holders & absent
        if len(covered := nodes_of((active - absent) | (holders & active))) < wanted:
            needed |= {name for name in active & absent if node_of(name) not in covered}
    return tuple(sorted(needed))
