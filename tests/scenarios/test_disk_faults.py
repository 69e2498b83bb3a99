"""Disks that fill up, and files that rot."""

import random
import resource
import subprocess

import httpx
import pytest

from tests.harness import eventually, ok, refused


def limit_file_size(node, size):
    """The kernel then fails the node's writes, as it does on a full disk."""
    _, most = resource.prlimit(node.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(node.process.pid, resource.RLIMIT_FSIZE, (most if size is None else size, most))


def padded(n):
    return {"_id": f"d{n:04}", "n": n, "padding": random.Random(n).randbytes(1000).hex()}


def answers(request):
    """The node opens its files again by starting afresh, and refuses connections meanwhile."""
    try:
        return request()
    except httpx.TransportError:
        return None


def is_written(db, doc_id):
    response = answers(lambda: db.put(doc_id, json={}))
    return response is not None and response.status_code in (201, 409)


def rot(node, store):
    """Stop the node with its data in table files, and spoil the middle of the largest."""
    node.stop()
    node.start()
    node.stop()
    table = max((node.data / store).glob("*.ldb"), key=lambda path: path.stat().st_size)
    with table.open("r+b") as file:
        file.seek(table.stat().st_size // 3)
        file.write(b"rot" * 100)


def test_a_full_disk_refuses_writes_loses_none_and_recovers(lab):
    node = lab.server()
    db, acknowledged = node.create_db(), {}
    limit_file_size(node, 200_000)
    for n in range(1000):
        response = db.post("", json=padded(n))
        if response.status_code != 201:
            break
        acknowledged[response.json()["id"]] = response.json()["rev"]
    assert "disk is full" in refused(response, 507, "insufficient_storage")
    refused(db.put("more", json={}), 507)
    refused(node.http.put("/another"), 507)
    assert db.revisions() == acknowledged
    limit_file_size(node, None)
    eventually(lambda: is_written(db, "afterwards"), "a write to succeed")
    assert acknowledged.items() < db.revisions().items()


def test_a_member_with_a_full_disk_gives_way_and_catches_up_later(lab):
    cluster = lab.cluster(3)
    one, two, three = cluster
    db = one.create_db(q=3)
    limit_file_size(three, 100_000)
    revs = {f"d{n:04}": db.via(cluster[n % 3]).save(padded(n)) for n in range(150)}
    assert db.via(three).revisions() == revs
    assert not one.status()["settled"]
    one.create_db()
    limit_file_size(three, None)
    eventually(lambda: one.status()["settled"], "a settled cluster")
    three.wait_up()
    one.kill()
    two.kill()
    assert db.via(three).revisions() == revs


def test_a_damaged_member_serves_nothing_wrong_and_refills(lab):
    cluster = lab.cluster(3)
    one, two, three = cluster
    db = one.create_db(q=3)
    revs = db.save_all(map(padded, range(600)), w=3)
    rot(three, "data")
    three.start()
    for n in range(600):
        if response := answers(lambda n=n: db.via(three).get(f"d{n:04}?r=1")):
            assert ok(response) == padded(n) | {"_rev": revs[f"d{n:04}"]}
    ok(db.post("_sync_shards", json={}), 202)
    eventually(lambda: list(three.data.glob("damaged-*")), "the files to be set aside")
    three.wait_up()
    cluster.wait_settled()
    one.kill()
    two.kill()
    rows = ok(db.via(three).get("_all_docs?include_docs=true"))["rows"]
    assert [row["doc"]["padding"] for row in rows] == [padded(n)["padding"] for n in range(600)]


def test_a_damaged_single_node_says_so_and_can_be_salvaged(lab):
    node = lab.server()
    db = node.create_db(q=1)
    db.save_all(map(padded, range(600)))
    rot(node, "data")
    node.start()
    responses = [db.get(f"d{n:04}") for n in range(600)]
    damaged = [response for response in responses if response.status_code != 200]
    assert damaged
    assert all("is damaged" in refused(response, 500, "damaged_data") for response in damaged)
    with pytest.raises((httpx.RemoteProtocolError, httpx.HTTPStatusError)):
        db.get("_all_docs?include_docs=true").raise_for_status()
    node.stop()
    node.flags["--salvage"] = None
    node.start()
    assert sum(db.get(f"d{n:04}").status_code == 200 for n in range(600)) == 600 - len(damaged)


def test_damaged_indexes_are_built_again(lab):
    node = lab.server()
    db = node.create_db(q=1)
    db.save({"_id": "_design/d", "views": {"v": {"map": "function (doc) { emit(doc.n, doc.padding); }"}}})
    db.save_all(map(padded, range(600)))
    whole = ok(db.get("_design/d/_view/v"))
    rot(node, "indexes")
    node.start()
    answer = eventually(
        lambda: (got := answers(lambda: db.get("_design/d/_view/v"))) and got.is_success and got, "the view"
    )
    assert answer.json() == whole


def test_a_copy_restored_from_an_old_snapshot_is_mended_and_no_follower_skips(lab, tmp_path):
    cluster = lab.cluster(3)
    db = cluster.create_db(q=1)
    lead = cluster.named(ok(db.get("_shards/a"))["nodes"][0])
    others = [node for node in cluster if node is not lead]
    db = db.via(others[0])
    db.save({"_id": "before"}, w=3)
    lead.stop()
    subprocess.run(["cp", "-a", lead.data, tmp_path / "snapshot"], check=True)
    lead.start()
    cluster.wait_settled()
    db.save_all(({"_id": f"lost{n}"} for n in range(20)), w=3)
    since = ok(db.get("_changes"))["last_seq"]
    lead.kill()
    lead.wipe()
    subprocess.run(["cp", "-aT", tmp_path / "snapshot", lead.data], check=True)
    meanwhile = db.save_all({"_id": f"new{n}"} for n in range(5))
    lead.start()
    cluster.wait_settled()
    assert meanwhile.keys() <= {
        row["id"] for row in ok(db.get("_changes", params={"since": since}))["results"]
    }
    for node in others:
        node.kill()
    assert len(db.via(lead).revisions()) == 26
