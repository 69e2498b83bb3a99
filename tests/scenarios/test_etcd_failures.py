"""The catalog's store is off the data path, and the nodes can rebuild it."""

from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
from click.testing import CliRunner

from couchring.cli.status import status as status_command
from tests.harness import ADMIN, eventually, ok, refused
from tests.scenarios.traffic import Follower, numbered


def wait_for_catalog(cluster, healthy):
    eventually(lambda: all(node.status()["catalog"]["healthy"] is healthy for node in cluster.live()))


def shown_status(node):
    url = node.http.base_url.copy_with(username=ADMIN[0], password=ADMIN[1])
    return CliRunner().invoke(status_command, [str(url)])


def test_with_etcd_stopped_only_changes_to_the_catalog_stop(lab):
    cluster = lab.cluster(3)
    one, two, three = cluster
    db = one.create_db(q=4)
    revs = db.save_all(numbered("before", 20))

    cluster.etcd.kill()
    wait_for_catalog(cluster, healthy=False)
    assert "etcd" in refused(one.http.put("/another"), 503)
    assert "etcd" in refused(two.http.delete(db.path), 503)
    assert "etcd does not answer" in shown_status(one).output
    refused(three.http.get("/another"), 404)

    with ThreadPoolExecutor() as pool:
        waiting = {"feed": "longpoll", "since": ok(db.get(""))["update_seq"]}
        feed = pool.submit(db.via(three).get, "_changes", params=waiting)
        revs["during"] = db.via(two).save({"_id": "during"})
        assert [row["id"] for row in ok(feed.result())["results"]] == ["during"]

    three.kill()
    revs |= db.save_all(numbered("missed", 20))
    cluster.start(three)
    assert db.via(three).revisions() == revs
    revs["restarted"] = db.via(three).save({"_id": "restarted"}, w=3)
    follower = Follower(db)
    follower.catch_up(cluster.nodes)
    assert follower.seen == revs

    cluster.etcd.start()
    wait_for_catalog(cluster, healthy=True)
    three.create_db("another").via(one).save({"_id": "a"})


def test_with_etcd_frozen_documents_work_and_creation_is_refused(lab):
    cluster = lab.cluster(2)
    db = cluster.create_db()
    cluster.etcd.pause()
    rev = db.save({"_id": "a"})
    assert db.via(cluster[1]).revisions() == {"a": rev}
    refused(cluster[1].http.get("/absent"), 404)
    assert "etcd" in refused(cluster[0].http.put("/another"), 503)


def test_a_node_learns_from_its_peers_what_it_missed_while_etcd_is_down(lab):
    cluster = lab.cluster(3)
    one, _, absent = cluster
    dropped = one.create_db()
    absent.kill()
    dropped.drop()
    db = one.create_db()
    revs = db.save_all(numbered("doc", 10))

    cluster.etcd.kill()
    cluster.start(absent)
    assert db.via(absent).revisions() == revs
    refused(dropped.via(absent).get(""), 404)


def test_an_emptied_etcd_is_refilled_from_the_nodes(lab):
    cluster = lab.cluster(3)
    one, two, three = cluster
    # More keys than one etcd transaction takes.
    for number in range(140):
        ok(one.http.put(f"/many-{number}?q=1"))
    db = one.create_db()
    revs = db.save_all(numbered("doc", 10))
    ok(db.put("_revs_limit", json=77))
    names, epoch = ok(one.http.get("/_all_dbs")), one.status()["epoch"]

    cluster.etcd.wipe()
    wait_for_catalog(cluster, healthy=False)
    cluster.etcd.start()
    wait_for_catalog(cluster, healthy=True)

    refused(two.http.put(db.path), 412)
    three.create_db("after")
    assert one.status()["epoch"] > epoch

    # A newcomer that can reach no peer has only the refilled etcd to learn from.
    for node in cluster:
        node.stop()
    newcomer = cluster.add_node()
    assert ok(newcomer.http.get("/_all_dbs")) == sorted([*names, "after"])
    assert ok(db.via(newcomer).get("_revs_limit")) == 77
    cluster.start()
    assert db.via(newcomer).revisions() == revs


def test_a_node_with_an_old_catalog_does_not_undo_changes_by_refilling_first(lab):
    cluster = lab.cluster(3)
    one, two, stale = cluster
    dropped = one.create_db()
    stale.kill()
    dropped.drop()
    db = one.create_db()
    revs = db.save_all(numbered("doc", 10))

    one.kill()
    two.kill()
    cluster.etcd.wipe()
    cluster.etcd.start()
    cluster.start(stale)
    cluster.start()
    wait_for_catalog(cluster, healthy=True)
    cluster.wait_settled()

    for node in cluster:
        assert db.via(node).revisions() == revs
        refused(dropped.via(node).get(""), 404)


@pytest.mark.parametrize(("ahead", "compacted"), [(True, True), (True, False), (False, False)])
def test_an_etcd_restored_from_a_snapshot_undoes_nothing(lab, ahead, compacted):
    cluster = lab.cluster(3)
    one, two, three = cluster
    split, dropped = one.create_db(q=1), one.create_db()
    revs = split.save_all(numbered("doc", 100))
    snapshot = cluster.etcd.snapshot()
    wait_for_catalog(cluster, healthy=True)
    dropped.drop()
    ok(split.post("_reshard", json={"q": 2}), 202)
    cluster.wait_settled()
    since = one.create_db()
    rev = since.save({"_id": "a"})
    three.kill()
    ok(one.http.delete(f"/_cluster/nodes/{three.name}"))
    eventually(lambda: len(one.status()["nodes"]) == 2, "the removal")
    epoch = one.status()["epoch"]

    cluster.etcd.restore(snapshot, cluster.etcd.put() + 20 if ahead else 0, compacted)
    eventually(lambda: all(node.status()["epoch"] >> 40 > epoch >> 40 for node in (one, two)), "the refill")
    wait_for_catalog(cluster, healthy=True)

    two.create_db("after")
    for node in (one, two):
        assert split.via(node).revisions() == revs
        assert ok(split.via(node).get(""))["cluster"]["q"] == 2
        assert since.via(node).revisions() == {"a": rev}
        refused(dropped.via(node).get(""), 404)
        assert [each["name"] for each in node.status()["nodes"]] == [one.name, two.name]
    assert "etcd has gone back" in one.log() + two.log()


def test_an_etcd_that_is_out_of_space_is_reported_until_it_has_room(lab):
    cluster = lab.cluster(1, start=False)
    etcd, (node,) = cluster.etcd, cluster
    etcd.flags.append(f"--quota-backend-bytes={2 << 20}")
    etcd.start()
    db = node.start().create_db()

    def refuses_a_large_value():
        request = {"key": "eA==", "value": "eHh4" * 100_000}
        return httpx.post(f"{etcd.url}/v3/kv/put", json=request, trust_env=False).status_code != 200

    eventually(refuses_a_large_value, "etcd to fill up")
    wait_for_catalog(cluster, healthy=False)
    status = node.status()
    assert not status["healthy"]
    assert "out of space" in status["catalog"]["reason"]
    assert [each["kind"] for each in status["problems"]] == ["etcd_out_of_space"]
    assert "out of space" in refused(node.http.put("/another"), 503)
    shown = shown_status(node)
    assert (shown.exit_code, shown.output.count("out of space")) == (1, 1)
    db.save({"_id": "a"})

    deleted = etcd.call("kv/deleterange", key="eA==")
    etcd.call("kv/compaction", revision=deleted["header"]["revision"], physical=True)
    etcd.call("maintenance/defragment")
    for alarm in etcd.call("maintenance/alarm", action="GET")["alarms"]:
        etcd.call("maintenance/alarm", action="DEACTIVATE", **alarm)
    eventually(lambda: node.status()["healthy"], "the problem to end")
    node.create_db("another")


def test_a_node_says_that_the_gateway_of_etcd_is_off(lab):
    cluster = lab.cluster(1, start=False)
    cluster.etcd.flags.append("--enable-grpc-gateway=false")
    cluster.etcd.start()
    node = cluster[0].start(wait=False)
    eventually(lambda: "gateway is off" in node.log(), "the node to name the cause")


def test_a_new_node_waits_for_an_etcd_that_is_still_starting(lab):
    cluster = lab.cluster(1, start=False)
    node = cluster[0].start(wait=False)
    eventually(lambda: "etcd" in node.log(), "the node to say what it waits for")
    assert not node.is_up()
    cluster.etcd.start()
    node.wait_up()
    node.create_db().save({"_id": "a"})
