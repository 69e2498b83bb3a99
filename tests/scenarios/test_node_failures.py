"""Nodes that crash, freeze or lose their disk, and come back."""

import random

import pytest

from tests.harness import ok, refused
from tests.scenarios.traffic import Follower, Writers, down, each_alone, numbered


@pytest.fixture
def three(lab):
    return lab.cluster(3, settings={"cluster": {"q": 8}})


def test_killing_each_node_in_turn_under_writes_loses_nothing(three):
    db = three.create_db()
    follower = Follower(db)
    with Writers(db, three.nodes) as writers:
        for victim in three:
            writers.wait_for(60)
            follower.catch_up([victim], limit=100)
            victim.kill()
            writers.wait_for(60)
            follower.catch_up(three.live(), limit=100)
            three.start(victim)
            follower.read(victim)
    three.wait_settled()
    follower.catch_up(three.nodes, limit=100)

    assert writers.other_answers == []
    everything = db.revisions()
    assert follower.seen == everything
    for node in each_alone(three):
        assert writers.lost_in(db.via(node)) == {}
        assert db.via(node).revisions() == everything


def test_a_rolling_restart_behind_the_balancer_loses_nothing_and_misses_no_quorum(lab, three):
    balancer = lab.balancer(three)
    db = balancer.create_db()
    with Writers(db, [balancer]) as writers:
        for node in three:
            writers.wait_for(30)
            node.restart()
            three.wait_liveness()
        writers.wait_for(30)
    # A write that is sent just as its node closes the connection is the one thing that can fail.
    assert [answer for answer in writers.other_answers if answer[0] != 502] == []
    assert writers.lost_in(db) == {}


def test_killing_all_nodes_at_once_under_writes_loses_nothing(three):
    db = three.create_db()
    with Writers(db, three.nodes) as writers:
        writers.wait_for(100)
        for node in three:
            node.process.kill()
    for node in three:
        node.kill()
    three.start()
    for node in three:
        assert writers.lost_in(db.via(node)) == {}
        assert db.via(node).revisions().keys() >= writers.acknowledged.keys()


def test_a_node_that_returns_gets_all_that_it_missed_without_being_asked(three):
    one, _, absent = three
    db = one.create_db()
    revs = db.save_all(numbered("doc", 20))
    picture = random.Random(1).randbytes(900_000)

    with down(three, absent):
        db.save_all(numbered("many", 2500))
        ok(db.delete("doc0000", params={"rev": revs["doc0000"]}))
        ok(db.put("doc0001/picture", params={"rev": revs["doc0001"]}, content=picture))
        ok(db.put("doc0002?new_edits=false", json={"_rev": "1-00"}))
        ok(db.put("_local/salt", json={"salt": "pepper"}))
        made_meanwhile = one.create_db()
        made_meanwhile.save({"_id": "a"})
        everything = db.revisions()
        assert not one.status()["settled"]

    for node in three.nodes[:2]:
        node.kill()
    db = db.via(absent)
    assert db.revisions() == everything
    assert refused(db.get("doc0000"), 404) == "deleted"
    assert db.get("doc0001/picture").content == picture
    assert ok(db.get("doc0002?conflicts=true"))["_conflicts"] == ["1-00"]
    assert ok(db.get("_local/salt"))["salt"] == "pepper"
    assert list(made_meanwhile.via(absent).revisions()) == ["a"]


def test_a_node_that_returns_shows_nothing_stale_from_its_first_answer(three):
    one, _, absent = three
    db = one.create_db()
    revs = db.save_all(numbered("doc", 1500))
    absent.kill()
    revs = db.save_all({"_id": doc_id, "_rev": rev} for doc_id, rev in revs.items())

    absent.start()
    assert db.via(absent).revisions() == revs
    db.via(absent).save_all({"_id": doc_id, "_rev": rev} for doc_id, rev in revs.items())


def test_a_frozen_node_is_worked_around_and_is_not_stale_when_it_thaws(three):
    one, two, frozen = three
    db = one.create_db()
    revs = db.save_all(numbered("doc", 40))
    follower = Follower(db)
    follower.catch_up([frozen])

    frozen.pause()
    revs = db.save_all({"_id": doc_id, "_rev": rev} for doc_id, rev in revs.items())
    assert db.via(two).revisions() == revs
    assert {doc_id: ok(db.via(two).get(doc_id))["_rev"] for doc_id in revs} == revs
    made_meanwhile = two.create_db()

    frozen.resume()
    assert db.via(frozen).revisions() == revs
    made_meanwhile.via(frozen).save({"_id": "a"})
    three.wait_settled()
    follower.catch_up(three.nodes)
    assert follower.seen == revs
    assert all(len(row["changes"]) == 1 for row in ok(db.get("_changes?style=all_docs"))["results"])


def test_a_database_made_again_is_empty_even_on_a_node_that_was_down(three):
    one, _, absent = three
    db = one.create_db("phoenix")
    db.save_all(numbered("old", 50), w=3)
    ok(db.put("_local/old?w=3", json={}))
    dropped = one.create_db()

    absent.kill()
    db.drop()
    dropped.drop()
    new = one.create_db("phoenix").save_all(numbered("new", 5))
    absent.start()

    assert db.via(absent).revisions() == new
    three.wait_settled()
    for node in each_alone(three):
        assert db.via(node).revisions() == new
        refused(db.via(node).get("_local/old"), 404)
        refused(dropped.via(node).get(""), 404)


def test_a_node_that_lost_its_disk_is_refilled_and_the_feed_skips_nothing(three):
    one, two, unlucky = three
    db = one.create_db()
    revs = db.save_all(numbered("before", 300))
    follower = Follower(db)
    follower.catch_up([unlucky], limit=100)

    unlucky.wipe()
    revs |= db.save_all(numbered("after", 100))
    unlucky.start()
    assert db.via(unlucky).revisions() == revs
    three.wait_settled()

    one.kill()
    two.kill()
    assert db.via(unlucky).revisions() == revs
    follower.catch_up([unlucky], limit=100)
    assert follower.seen == revs


def test_edits_on_two_sides_that_could_not_meet_are_both_kept_as_a_conflict(three):
    db = three.create_db()
    parent = db.save({"_id": "a"}, w=3)
    three.wait_settled()
    revs = {
        ok(db.via(node).put("a", json={"_rev": parent, "by": node.name}), 202)["rev"]
        for node in each_alone(three)
    }
    three.start()
    three.wait_settled()

    assert len(revs) == 3
    for node in three:
        doc = ok(db.via(node).get("a?conflicts=true&r=1"))
        assert (doc["_rev"], {doc["_rev"], *doc["_conflicts"]}) == (max(revs), revs)
