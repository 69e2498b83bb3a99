"""`status`, `plan`, `jobs`, `rebalance`, `drain`, `remove`, `reshard` and `verify`."""

import asyncio
import threading
from contextlib import closing

from couchring.storage import keys
from couchring.storage.directory import open_directory
from tests.cli.commands import couchring
from tests.harness import eventually, ok, refused


def holders(db):
    return {node for nodes in ok(db.get("_shards"))["shards"].values() for node in nodes}


def test_a_cluster_grows_and_shrinks_by_hand(lab):
    cluster = lab.cluster(2, settings={"rebalance": {"auto": False}, "cluster": {"n": 1, "q": 1}})
    url, db = cluster[0].admin_url, cluster.create_db(q=3)
    revs = db.save_all({"_id": f"doc{n}"} for n in range(50))
    three = cluster.add_node()
    assert "3 of 3 nodes up" in couchring("status", url).text
    assert db.name in [move["db"] for move in couchring("plan", url, "--json").json()["moves"]]
    assert "node3" in couchring("plan", url).text

    assert couchring("jobs", url, "pause", "--json").json()["paused"]
    assert "paused" in couchring("rebalance", url).complaint()
    couchring("jobs", url, "resume")
    assert couchring("rebalance", url).status == 0
    assert holders(db) == {"node1", "node2", "node3"}
    assert couchring("plan", url).text == "Nothing to do.\n"
    assert db.name in couchring("jobs", url, "--all").text

    assert db.name in couchring("drain", url, "node2", "--dry-run").text
    assert db.name in couchring("reshard", db.admin_url, "--q", 2, "--dry-run").text
    assert couchring("plan", url).text == "Nothing to do.\n"
    assert "409" in couchring("remove", url, "node2").complaint()
    assert couchring("drain", url, "node2").status == 0
    assert holders(db) == {"node1", "node3"}
    assert couchring("remove", url, "node2").status == 0
    resharded = couchring("reshard", db.admin_url, "--q", 2, "--n", 2, "--json").json()
    assert resharded == {"ok": True, "done": True, "q": 2, "n": 2}
    assert db.revisions() == revs

    three.kill()
    eventually(lambda: cluster[0].sees_up() == ["node1"], "node3 to be missed")
    assert couchring("status", url).complaint() == "couchring: down: node3"
    assert couchring("verify", db.admin_url, "--json").json(1)["faults"][0]["down"] == ["node3"]


def test_a_job_can_be_cancelled(lab):
    node = lab.server({"rebalance": {"max_documents_per_second": 10}})
    db = node.create_db(q=1)
    db.save_all({} for _ in range(1000))
    assert couchring("reshard", db.admin_url, "--q", 2, "--no-wait").status == 0
    (job,) = eventually(lambda: couchring("jobs", node.admin_url, "--json").json()["jobs"], "a job")
    (ended,) = couchring("jobs", node.admin_url, "cancel", job["id"], "--json").json()["jobs"]
    assert ended["state"] == "cancelled"


def test_verify_finds_what_a_copy_has_lost_and_repairs_it(lab):
    cluster = lab.cluster(2)
    one, two = cluster
    db = one.create_db(q=2)
    revs = db.save_all({"_id": f"doc{n}"} for n in range(300))
    db.save({"_id": "_local/salt"})
    cluster.wait_settled()
    assert "All agree" in couchring("verify", one.admin_url).text

    two.stop()
    with closing(open_directory(two.data)) as disks:
        lost = (keys.DOCUMENT + b"doc7", keys.LOCAL_DOCUMENT + b"_local/salt")
        stored = disks.data.keys(keys.DATA, keys.DATA + b"\xff" * 9, False)
        asyncio.run(disks.data.write({key: None for key in stored if key.endswith(lost)}, sync=True))
    cluster.start()
    cluster.wait_settled()

    faults = couchring("verify", db.admin_url, "--json").json(1)["faults"]
    assert {each["id"]: each["leaves"] for shard in faults for each in shard["differences"]} == {
        "doc7": {"node1": [revs["doc7"]], "node2": []},
        "_local/salt": {"node1": ["0-1"], "node2": []},
    }
    assert "node2 has nothing" in couchring("verify", db.admin_url).text
    assert "All agree" in couchring("verify", db.admin_url, "--repair").text


def test_writes_on_their_way_are_no_difference(cluster_db):
    stop = threading.Event()

    def write():
        rev = cluster_db.save({"_id": "hot"})
        while not stop.is_set():
            rev = cluster_db.save({"_id": "hot", "_rev": rev}, w=1)

    writer = threading.Thread(target=write)
    writer.start()
    outcome = couchring("verify", cluster_db.admin_url, "--json")
    stop.set()
    writer.join()
    assert outcome.json() == {"databases": 1, "shards": 8, "copies": 24, "faults": []}
    refused(cluster_db.get("_verify?range=backwards"), 400)
    refused(cluster_db.as_user(None).get("_verify"), 401)
