"""Power cuts and lost files, on one member and on all. tests/storage/test_damage.py tries every file."""

import os

from tests.harness import eventually, ok, refused
from tests.storage.damage import TEARS, contents, empty, halve, newest, remove, tear


def furnish(db, prefix="d", **quorum):
    attached = {"_attachments": {"raw": {"data": "AAEC"}}}
    return db.save_all(({"_id": f"{prefix}{n}"} | attached for n in range(30)), **quorum)


def assert_whole(db, revs):
    rows = ok(db.get("_all_docs?include_docs=true&attachments=true"))["rows"]
    assert {row["id"]: row["value"]["rev"] for row in rows} == revs
    assert {row["doc"]["_attachments"]["raw"]["data"] for row in rows} == {"AAEC"}


def lost_on(node, db):
    problems = node.status()["problems"]
    return {each["node"] for each in problems if (each["kind"], each["subject"]) == ("lost_shard", db.name)}


def assert_unavailable(cluster, db, holders):
    eventually(lambda: lost_on(cluster[0], db) == {node.name for node in holders}, "the loss to be reported")
    for node in cluster:
        there = db.via(node)
        for path in ("", "d1", "d1/raw", "_all_docs", "_changes", "_changes?feed=longpoll", "_local_docs"):
            refused(there.get(path), 503)
        refused(there.post("_find", json={"selector": {}}), 503)
        refused(there.put("new", json={}), 503)
        assert not node.status()["settled"]
        assert not node.status()["healthy"]


def start_once_with(cluster, nodes, flag, value=None):
    for node in nodes:
        node.stop()
        node.flags[flag] = value
    cluster.start()
    for node in nodes:
        del node.flags[flag]
    cluster.wait_settled()


def kill(nodes):
    for node in nodes:
        node.kill()


def test_a_single_node_survives_torn_writes_and_refuses_a_shortened_log(lab):
    node = lab.server()
    db = node.create_db()
    revs = furnish(db)
    node.kill()
    for path in (*node.data.glob("*/*.log"), *node.data.glob("*/MANIFEST-*")):
        tear(path, "zeros_last")
    node.start()
    assert_whole(db, revs)
    furnish(db, "later")
    node.kill()
    halve(newest(node.data, "data/*.log"))
    before = contents(node.data)
    assert "--salvage" in node.fails_to_start()
    assert contents(node.data) == before
    node.flags["--salvage"] = None
    node.start()
    assert revs.items() <= db.revisions().items()


def test_three_members_survive_torn_writes_and_lost_spare_files(lab):
    cluster = lab.cluster(3)
    db = cluster.create_db(q=2)
    revs, tears = furnish(db), list(TEARS) * 4
    kill(cluster)
    for node, loss in zip(cluster, (remove, empty, halve), strict=True):
        for path in (*node.data.glob("*/*.log"), *node.data.glob("*/MANIFEST-*")):
            tear(path, tears.pop())
        for name in ("FORMAT", "indexes", "data/LOCK", "data.synced"):
            loss(node.data / name)
    cluster.start()
    cluster.wait_settled()
    for node in cluster:
        assert_whole(db.via(node), revs)
        assert not list(node.data.glob("damaged-*"))


def test_two_members_refill_from_the_third_but_three_wait_for_the_operator(lab):
    cluster = one, two, three = lab.cluster(3)
    db = cluster.create_db(q=2)
    revs = furnish(db, w=3)
    kill([one, two])
    empty(newest(one.data, "data/*.log"))
    remove(two.data / "attachments")
    cluster.start()
    cluster.wait_settled()

    # The first loses only what a repair makes anew.
    kill(cluster)
    remove(one.data / "data/CURRENT")
    halve(newest(one.data, "attachments/MANIFEST-*"))
    halve(newest(two.data, "data/*.log"))
    empty(newest(three.data, "data/*.log"))
    cluster.start()
    assert_unavailable(cluster, db, cluster)
    start_once_with(cluster, cluster, "--salvage")
    for node in cluster:
        assert_whole(db.via(node), revs)
    assert one.status()["healthy"]


def test_a_lost_only_copy_waits_for_the_operator_and_can_be_salvaged_afterwards(lab):
    cluster = lab.cluster(2)
    single, double = cluster.create_db(q=1, n=1), cluster.create_db(q=1, n=2)
    revs, kept = furnish(single), furnish(double)
    holder = cluster.named(ok(single.get("_shards/a"))["nodes"][0])
    holder.kill()
    os.truncate(holder.data / "data/CURRENT", 5)
    cluster.start()
    assert_unavailable(cluster, single, [holder])
    assert_whole(double.via(holder), kept)
    start_once_with(cluster, [holder], "--accept-loss")
    assert single.revisions() == {}
    kept |= furnish(double, "later")
    start_once_with(cluster, [holder], "--salvage-from", newest(holder.data, "damaged-*").name)
    assert_whole(single, revs)
    kill(node for node in cluster if node is not holder)
    assert_whole(double.via(holder), kept)


def test_a_salvaged_member_gets_from_the_others_what_it_could_not_read(lab):
    cluster = one, two = lab.cluster(2)
    db = cluster.create_db(q=1)
    revs = db.save_all(({"_id": f"d{n}", "padding": os.urandom(1000).hex()} for n in range(200)), w=2)
    two.restart()
    cluster.wait_settled()
    two.stop()
    table = max(two.data.glob("data/*.ldb"), key=lambda path: path.stat().st_size)
    with table.open("r+b") as file:
        file.seek(table.stat().st_size // 2)
        file.write(bytes(100))
    start_once_with(cluster, [two], "--salvage")
    one.kill()
    assert {name: ok(db.via(two).get(name))["_rev"] for name in revs} == revs
