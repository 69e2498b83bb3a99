"""`r`, `w` and `strict` as nodes go away, and hints."""

import pytest

from tests.harness import eventually, ok, refused
from tests.scenarios.traffic import copies, down, numbered


def test_with_all_nodes_up_every_quorum_is_met(cluster_db):
    ok(cluster_db.put("everywhere?w=all", json={}), 201)
    for quorum, least in [("1", 1), ("one", 1), ("2", 2), ("quorum", 2), ("3", 3), ("all", 3)]:
        status, answered = copies(cluster_db.put(quorum, params={"w": quorum, "strict": True}, json={}))
        assert status == 201 and least <= answered <= 3
        for name, expected in (("everywhere", 200), ("nowhere", 404)):
            status, answered = copies(cluster_db.get(name, params={"r": quorum, "strict": True}))
            assert status == expected and least <= answered <= 3


@pytest.mark.parametrize("query", ["w=most", "w=1.5", "strict=perhaps"])
def test_a_quorum_that_means_nothing_is_refused_and_nothing_is_written(cluster_db, query):
    refused(cluster_db.put(f"a?{query}", json={}), 400)
    assert cluster_db.revisions() == {}


def test_a_missed_quorum_is_reported_and_strict_refuses_it(lab):
    cluster = lab.cluster(3)
    one, two, three = cluster
    db = one.create_db()

    three.kill()
    cluster.wait_liveness()
    assert copies(db.put("two-copies", json={})) == (201, 2)
    assert copies(db.put("wanted-three?w=all", json={})) == (202, 2)
    assert copies(db.get("two-copies?r=3")) == (200, 2)
    refused(db.get("two-copies?r=3&strict=true"), 503)
    refused(db.put("never?w=3&strict=true", json={}), 503)

    two.kill()
    cluster.wait_liveness()
    assert copies(db.put("one-copy", json={})) == (202, 1)
    assert copies(db.put("wanted-one?w=one&strict=true", json={})) == (201, 1)
    assert copies(db.post("_bulk_docs", json={"docs": [{"_id": "bulk"}]})) == (202, 1)
    assert copies(db.get("one-copy")) == (200, 1)
    refused(db.get("one-copy?strict=true"), 503)
    refused(db.put("never?strict=true", json={}), 503)
    refused(db.post("_bulk_docs?strict=true", json={"docs": [{"_id": "never"}]}), 503)

    cluster.start()
    cluster.wait_settled()
    assert list(db.via(three).revisions()) == ["bulk", "one-copy", "two-copies", "wanted-one", "wanted-three"]
    assert copies(db.via(three).get("one-copy?r=all&strict=true")) == (200, 3)


def test_local_quorum_counts_only_the_coordinators_zone(lab):
    defaults = {"cluster": {"w": "local_quorum", "r": "local_quorum"}}
    cluster = lab.cluster(3, zones=["east", "east", "west"], settings=defaults)
    east, other_east, west = cluster
    db = east.create_db()
    assert [node["zone"] for node in east.status()["nodes"]] == ["east", "east", "west"]

    other_east.kill()
    cluster.wait_liveness()
    assert copies(db.put("half-of-east", json={})) == (202, 2)
    refused(db.get("half-of-east?strict=true"), 503)
    assert copies(db.put("most-of-all?w=quorum", json={})) == (201, 2)

    east.kill()
    cluster.wait_liveness()
    assert copies(db.via(west).put("all-of-west?strict=true", json={})) == (201, 1)
    assert copies(db.via(west).get("all-of-west?strict=true")) == (200, 1)
    assert copies(db.via(west).put("a-third-of-all?w=quorum", json={})) == (202, 1)


def test_a_shard_with_no_live_copy_is_an_error_and_never_a_silent_gap(lab):
    cluster = lab.cluster(2)
    one, two = cluster
    db = one.create_db(q=2, n=1)
    revs = db.save_all(numbered("doc", 20))
    holder = {ok(db.get(f"_shards/{doc_id}"))["nodes"][0]: doc_id for doc_id in revs}

    with down(cluster, two):
        ok(db.get(holder[one.name]))
        refused(db.get(holder[two.name]), 503)
        refused(db.put(holder[two.name], json={"_rev": revs[holder[two.name]]}), 503)
        for path in ("", "_all_docs", "_changes"):
            refused(db.get(path), 503)
    assert db.revisions() == revs


def test_a_stand_in_keeps_hints_and_hands_them_over(lab):
    cluster = lab.cluster(4)
    db = cluster.create_db(q=1, n=3)
    first, second, absent = holders = [cluster.named(name) for name in ok(db.get("_shards/any"))["nodes"]]
    (stand_in,) = (node for node in cluster if node not in holders)
    db = db.via(first)

    absent.kill()
    cluster.wait_liveness()
    revs = db.save_all(numbered("doc", 30))
    revs["note"] = ok(db.put("note/text", content=b"attached"))["rev"]
    uncounted = db.put("uncounted?w=3", json={})
    assert copies(uncounted) == (202, 2)
    revs["uncounted"] = uncounted.json()["rev"]
    # The question follows the writes from the lead to the stand-in, so by its answer they are there.
    assert hints_on(stand_in, asking=first) > 0

    # Now the only way for the writes to reach the third copy is from the stand-in's disk.
    first.kill()
    second.kill()
    stand_in.restart()
    absent.start()
    eventually(lambda: hints_on(stand_in, asking=stand_in) == 0, "the hints to be delivered and removed")
    stand_in.kill()
    assert db.via(absent).revisions() == revs
    assert db.via(absent).get("note/text").content == b"attached"


def hints_on(node, asking):
    return next(each["hints"] for each in asking.status()["nodes"] if each["name"] == node.name)
