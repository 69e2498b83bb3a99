"""A cluster of each release becomes one of this checkout, node by node, under load."""

import pytest

from couchring import __version__
from tests.harness import eventually, ok, refused
from tests.harness.releases import RELEASES
from tests.rebalance.traffic import Traffic, fill, holders, layout
from tests.upgrade.keepsakes import Keepsakes

SETTINGS = {"rebalance": {"auto": False, "delay": 0.1, "max_documents_per_second": 0}}


@pytest.mark.parametrize("release", RELEASES)
def test_a_cluster_is_upgraded_node_by_node_and_loses_nothing(lab, release):
    cluster = lab.cluster(3, SETTINGS, release=release)
    one, two, three = cluster
    assert [version_of(node) for node in cluster] == [release] * 3
    keepsakes = Keepsakes(cluster)
    hinted = upgrade_a_node_that_holds_hints(cluster, one, two, three)
    keepsakes.check(cluster)

    with Traffic(cluster, one.create_db("busy", q=2), 50) as traffic:
        shown = {node["name"]: node["release"] for node in one.status()["nodes"]}
        assert shown == {one.name: __version__, two.name: release, three.name: release}
        for maker, dropper in ((one, two), (two, one)):
            create_and_delete(cluster, maker, dropper)
        reshard(cluster, one, 3)
        move_copies_off(cluster, one, asked=two)
        keepsakes.check(cluster)

        switch(cluster, traffic, two, None)
        # A node may go back for as long as another has not been upgraded.
        switch(cluster, traffic, one, release)
        keepsakes.check(cluster)
        switch(cluster, traffic, one, None)

        move_copies_off(cluster, three, asked=one)
        reshard(cluster, three, 1)
        keepsakes.check(cluster)
        switch(cluster, traffic, three, None)

    cluster.wait_settled()
    discard_orphans(one, deleted_through_old_nodes={"brief", "lone"})
    keepsakes.check(cluster)
    assert one.db("hinted").revisions() == hinted
    for node in cluster:
        status = node.status()
        assert {each["release"] for each in status["nodes"]} == {__version__}
        assert (status["problems"], status["healthy"]) == ([], True)


def version_of(node):
    return ok(node.http.get("/"))["vendor"]["version"]


def switch(cluster, traffic, node, release):
    """The steps of docs/operations.md for one node, with `traffic` in the balancer's place."""
    traffic.doomed.add(node)
    traffic.use(other for other in cluster if other is not node)
    node.stop()
    node.use_release(release).start()
    assert version_of(node) == (release or __version__)
    cluster.wait_settled()
    traffic.use(cluster)
    traffic.doomed.clear()


def upgrade_a_node_that_holds_hints(cluster, holder, other, absent):
    """The release writes the hints, and this checkout hands them over. Returns what was written."""
    db = holder.create_db("hinted", q=3, n=2)
    cluster.wait_settled()
    absent.stop()
    cluster.wait_liveness()
    written = db.save_all(({"_id": f"doc{n}"} for n in range(30)), w=1)

    def hints():
        return next(node["hints"] for node in holder.status()["nodes"] if node["name"] == holder.name)

    eventually(hints, "a hint")
    holder.stop()
    holder.use_release(None).start()
    # Without the other copy of their shard, the hints are the only source of those writes.
    other.stop()
    absent.start()
    eventually(lambda: db.via(absent).revisions() == written, "the hints to be handed over")
    other.start()
    cluster.wait_settled()
    eventually(lambda: holder.status()["hints"] == 0, "the hints to be dropped")
    return written


def discard_orphans(node, deleted_through_old_nodes):
    """The first release leaves no record of a deletion. Its moves, splits and merges must leave nothing."""
    orphans = ok(node.http.get("/_cluster/orphans"))["orphans"]
    assert {orphan["db"] for orphan in orphans} == deleted_through_old_nodes
    for orphan in orphans:
        ok(node.http.delete(f"/_cluster/orphans/{orphan['id']}"))
    eventually(lambda: not node.status()["problems"], "the orphans to go")


def create_and_delete(cluster, maker, dropper):
    db = maker.create_db("brief", q=2)
    assert db.revisions() == {}
    written = fill(db, 5)
    for node in cluster:
        assert db.via(node).revisions() == written
    db.via(dropper).drop()
    for node in cluster:
        refused(db.via(node).get(""), 404)


def reshard(cluster, asked, q):
    """Every node has copies of these, so both releases are sources."""
    databases = [asked.db("kept"), asked.db("busy")]
    for db in databases:
        ok(db.post("_reshard", json={"q": q}), 202)
    cluster.wait_settled()
    assert [len(layout(db)) for db in databases] == [q, q]


def move_copies_off(cluster, source, asked):
    """Drain the node, and then give it its share back. With one copy a shard, no other can be the source."""
    db = asked.create_db("lone", q=3, n=1)
    written = fill(db, 30)
    assert source.name in holders(db)
    drain = f"/_cluster/nodes/{source.name}/drain"
    ok(asked.http.post(drain), 202)
    cluster.wait_settled()
    assert source.name not in holders(db) + holders(asked.db("kept"))
    ok(asked.http.delete(drain))
    ok(asked.http.post("/_cluster/rebalance"), 202)
    cluster.wait_settled()
    assert source.name in holders(db)
    assert db.revisions() == written
    db.drop()
