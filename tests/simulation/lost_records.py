"""Changes made to etcd behind the nodes' backs, as by an operator's slip."""

import asyncio

from couchring.cluster.etcd.backend import ROOT
from couchring.cluster.etcd.client import Pair
from couchring.cluster.tables import DATABASES
from tests.simulation.cluster import Cluster

_NAME = "mislaid"
_DOCS = [f"doc{number}" for number in range(6)]


def record_of(cluster: Cluster, name: str) -> Pair:
    space = cluster.serving()[0].node.catalog.identity.space
    return cluster.etcd.get(f"{ROOT}{space}/{DATABASES.prefix}{name}")


async def overwrite(cluster: Cluster, record: Pair) -> None:
    """A record with no value is removed."""
    cluster.etcd.transact([], [record])
    await asyncio.sleep(0.1)
    await cluster.settle()


async def lose(cluster: Cluster, name: str) -> None:
    cluster.note(f"the record of {name} is removed from etcd")
    await overwrite(cluster, Pair(record_of(cluster, name).key, None, 0))


async def orphaned(cluster: Cluster) -> set[tuple[str, str]]:
    """The node and the database's id of each orphan that `/_cluster` reports."""
    problems = (await cluster.demand("GET", "/_cluster"))["problems"]
    return {(each["node"], each["subject"]) for each in problems if each["kind"] == "orphaned_copy"}


async def lose_and_restore(cluster: Cluster) -> None:
    """On a settled cluster."""
    await cluster.demand("PUT", f"/{_NAME}?q=2&n=2")
    await cluster.demand("POST", f"/{_NAME}/_bulk_docs", {"docs": [{"_id": name} for name in _DOCS]})
    db_id = cluster.database(_NAME).id
    await lose(cluster, _NAME)
    if not any(subject == db_id for _, subject in await orphaned(cluster)):
        cluster.erasures.mishandled.append(f"{_NAME} has left the catalog, and no node reports it")
        return
    await cluster.demand("POST", f"/_cluster/orphans/{db_id}/restore", {})
    await cluster.settle()
    rows = (await cluster.demand("GET", f"/{_NAME}/_all_docs"))["rows"]
    if [row["id"] for row in rows] != _DOCS:
        cluster.erasures.mishandled.append(f"{_NAME} has come back with only {rows}")
