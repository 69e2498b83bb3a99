"""A member with the wrong secret, and a change of the secret on purpose."""

import httpx

from tests.harness import eventually, ok, refused

WRONG = "not the secret of this cluster"


def restart_with(secret, *nodes):
    for node in nodes:
        node.stop()
    for node in nodes:
        node.environment["COUCHRING_SECRET"] = secret
        node.start(wait=False)


def wait_kept_out(node):
    def reason():
        try:
            return "COUCHRING_SECRET" in node.http.get("/_up").text
        except httpx.TransportError:
            return False

    eventually(reason, f"{node.name} to say what is wrong")
    refused(node.http.get("/_up"), 503)


def members(node):
    return ok(node.http.get("/_membership"))["cluster_nodes"]


def test_members_with_the_wrong_secret_serve_nothing_even_as_a_majority(lab):
    cluster = lab.cluster(3)
    one, two, three = cluster
    db = one.create_db()
    rev = db.save({"_id": "a"}, w=3)
    restart_with(WRONG, two, three)
    for node in (two, three):
        wait_kept_out(node)
        refused(db.via(node).get("a"), 503)
        refused(db.via(node).put("b", json={}), 503)

    one.restart()
    assert ok(db.get("a"))["_rev"] == rev
    eventually(lambda: len(one.status()["problems"]) == 2, "the sound member to name the others")
    named = {(each["kind"], each["subject"]) for each in one.status()["problems"]}
    assert named == {("wrong_secret", "node2"), ("wrong_secret", "node3")}
    assert two.log().count("COUCHRING_SECRET") == 1

    restart_with(cluster.secret, two, three)
    for node in cluster:
        node.wait_up()
    eventually(lambda: one.status()["healthy"], "a healthy cluster")


def test_the_wrong_secret_is_noticed_with_every_other_member_down(lab):
    cluster = lab.cluster(2)
    one, two = cluster
    one.stop()
    restart_with(WRONG, two)
    wait_kept_out(two)
    two.stop()
    stranger = cluster.add_node(start=False)
    stranger.environment["COUCHRING_SECRET"] = WRONG
    assert "COUCHRING_SECRET" in stranger.fails_to_start()
    one.start()
    assert members(one) == ["node1", "node2"]


def test_the_secret_changes_once_every_member_has_the_new_one(lab):
    cluster = lab.cluster(2)
    one, two = cluster
    db = one.create_db()
    rev = db.save({"_id": "a"})
    restart_with("new", one)
    wait_kept_out(one)
    restart_with("new", two)
    for node in cluster:
        node.wait_up()
    assert ok(db.get("a"))["_rev"] == rev
    eventually(lambda: "secret has been changed" in one.log() + two.log(), "the catalog to have it")

    restart_with(cluster.secret, two)
    wait_kept_out(two)
    one.restart()


def test_the_secret_is_changed_without_a_member_that_is_down(lab):
    cluster = lab.cluster(2)
    one, two = cluster
    two.kill()
    one.flags["--new-secret"] = None
    restart_with("new", one)
    eventually(lambda: "secret has been changed" in one.log(), "the catalog to have it")
    two.environment["COUCHRING_SECRET"] = "new"
    cluster.start(two)
    two.create_db().save({"_id": "a"}, w=2)
