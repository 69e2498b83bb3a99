"""How a node becomes a member, and which nodes are turned away."""

import shutil

from tests.harness import ADMIN, eventually, free_port, ok, refused
from tests.harness.program import answers
from tests.scenarios.traffic import Follower, numbered


def members(node):
    return ok(node.http.get("/_membership"))["cluster_nodes"]


def test_a_single_node_becomes_the_first_member_with_its_data_and_its_feed(lab):
    single = lab.server()
    db = single.create_db(q=4)
    revs = db.save_all(numbered("before", 50))
    follower = Follower(db)
    follower.catch_up([single])
    single.stop()

    cluster = lab.cluster(0)
    cluster.enrol(single).start()
    assert db.revisions() == revs
    newcomer = cluster.add_node(join=single)
    revs["after"] = db.via(newcomer).save({"_id": "after"})

    assert members(newcomer) == sorted([single.name, newcomer.name])
    assert db.via(newcomer).revisions() == revs
    follower.catch_up([newcomer])
    assert (follower.seen, follower.rows) == (revs, 51)
    assert ok(newcomer.create_db().get(""))["cluster"]["n"] == 2


def test_a_node_joins_through_any_member_and_restarts_without_it(lab):
    cluster = lab.cluster(1)
    first = cluster[0]
    second = cluster.add_node(join=first)
    third = cluster.add_node(join=second, zone="far")
    assert members(first) == members(third) == ["node1", "node2", "node3"]
    db = third.create_db()
    rev = db.save({"_id": "a"}, w=3)

    second.kill()
    third.restart()
    assert db.revisions() == {"a": rev}
    third.create_db().via(first).save({"_id": "a"})


def test_a_node_with_the_wrong_secret_does_not_get_in(lab):
    cluster = lab.cluster(1)
    member = cluster[0]
    member.create_db("private")
    for join in (member, None):
        stranger = cluster.add_node(join=join, start=False)
        stranger.environment["COUCHRING_SECRET"] = "not the secret of this cluster"
        assert "COUCHRING_SECRET" in stranger.fails_to_start()
    del stranger.environment["COUCHRING_SECRET"]
    assert "COUCHRING_SECRET" in stranger.fails_to_start()
    assert members(member) == ["node1"]


def test_a_member_that_comes_back_with_the_wrong_secret_is_not_spoken_to(lab):
    cluster = lab.cluster(2)
    one, two = cluster
    db = one.create_db()
    two.kill()
    cluster.etcd.kill()
    two.environment["COUCHRING_SECRET"] = "not the secret of this cluster"
    two.start(wait=False)
    eventually(lambda: "COUCHRING_SECRET" in two.log(), "the node to say what is wrong")
    assert one.sees_up() == ["node1"]
    ok(db.put("a", json={}), 202)


def test_a_node_refuses_the_etcd_of_another_cluster(lab):
    ours, theirs = lab.cluster(1), lab.cluster(0)
    theirs.secret = ours.secret
    theirs.add_node()
    node = ours[0]
    db = node.create_db("ours")
    revs = db.save_all(numbered("doc", 5))
    theirs.create_db("theirs")

    node.stop()
    node.flags["--etcd"] = theirs.etcd.url
    assert "this etcd belongs to cluster" in node.fails_to_start()
    refused(theirs[0].http.get("/ours"), 404)
    theirs.create_db("still-works")

    node.flags["--etcd"] = ours.etcd.url
    node.start()
    assert db.revisions() == revs
    refused(node.http.get("/theirs"), 404)


def test_a_second_node_cannot_take_the_name_of_a_running_member(lab):
    cluster = lab.cluster(1)
    db = cluster.create_db()
    rev = db.save({"_id": "a"})
    twin = cluster.add_node(start=False)
    twin.flags["--name"] = "node1"
    for _ in range(2):
        assert "node1 is running already" in twin.fails_to_start()
    assert db.revisions() == {"a": rev}


def test_a_member_that_moves_to_another_port_is_found_there(lab):
    cluster = lab.cluster(2)
    one, two = cluster
    db = one.create_db()
    two.stop()
    two.flags["--peer-port"] = free_port()
    cluster.start(two)
    db.save({"_id": "a"}, w=2)


def test_no_password_or_secret_is_left_in_the_clear(lab):
    cluster = lab.cluster(2)
    cluster.create_db().save({"_id": "a"})
    programs = [*cluster, cluster.etcd]
    for program in programs:
        program.stop()
    files = [path for program in programs for path in program.directory.rglob("*") if path.is_file()]
    assert files
    for path in files:
        content = path.read_bytes()
        assert ADMIN[1].encode() not in content and cluster.secret.encode() not in content, path


def copy_of(cluster, original):
    twin = cluster.add_node(start=False)
    twin.flags["--name"] = original.name
    original.stop()
    shutil.copytree(original.data, twin.data)
    cluster.start(original)
    return twin


def test_a_copy_of_a_data_directory_is_refused_beside_its_original(lab):
    cluster = lab.cluster(2)
    one, two = cluster
    db = one.create_db()
    twin = copy_of(cluster, two)
    cluster.wait_settled()
    epoch = one.status()["epoch"]

    assert "node2 is running already" in twin.fails_to_start()
    two.pause()
    assert "takes connections and does not answer" in twin.fails_to_start()
    two.resume()
    cluster.wait_liveness()
    cluster.etcd.kill()
    assert "node2 is running already" in twin.fails_to_start()

    status = one.status()
    assert (status["epoch"], status["nodes"][1]["url"]) == (epoch, two.url)
    ok(db.via(two).put("a", json={}), 201)


def test_a_copy_takes_over_from_a_dead_original_which_is_then_the_second(lab):
    cluster = lab.cluster(2)
    one, two = cluster
    twin = copy_of(cluster, two)
    db = one.create_db()
    two.kill()
    twin.start()
    eventually(lambda: one.status()["settled"], "a settled cluster")
    assert one.status()["nodes"][1]["url"] == twin.url

    assert "node2 is running already" in two.fails_to_start()
    twin.kill()
    twin.start()
    eventually(lambda: one.status()["settled"], "a settled cluster")
    ok(db.via(twin).put("a", json={}), 201)


def test_of_a_copy_and_its_original_that_start_together_one_serves(lab):
    cluster = lab.cluster(2)
    one, two = cluster
    twin = copy_of(cluster, two)
    two.stop()
    pair = [node.start(wait=False) for node in (two, twin)]

    def serving():
        return [node for node in pair if node.running and answers(f"{node.url}/_up")]

    eventually(lambda: any("running already" in n.log() or "taken over" in n.log() for n in pair), "a loser")
    eventually(lambda: [node.url for node in serving()] == [one.status()["nodes"][1]["url"]], "one winner")


def test_an_original_that_was_out_of_reach_serves_nothing_once_it_is_back(lab):
    cluster = lab.cluster(2)
    one, two = cluster
    db = one.create_db()
    # It listens on 127.0.0.1, so it can call others and cannot be called.
    two.flags["--advertise"] = "127.0.0.2"
    two.restart()
    twin = copy_of(cluster, two)
    two.pause()
    twin.start()
    rev = db.save({"_id": "a"})
    two.resume()

    eventually(lambda: "taken over" in two.http.get("/_up").text, "the original to give way")
    refused(db.via(two).get("a"), 503)
    refused(db.via(two).put("b", json={}), 503)
    assert ok(db.via(twin).get("a"))["_rev"] == rev
    assert one.status()["nodes"][1]["url"] == twin.url
    two.stop()
    assert two.process.returncode == 0


def test_a_node_that_starts_shows_its_peers_the_settings_or_nothing(lab):
    cluster = lab.cluster(3)
    one, two, three = cluster
    two.stop()
    ok(one.http.put("/_cluster/config/vendor/colour", json="red"))
    two.configure({"admins": {"ann": "in the clear"}})
    # The start is drawn out by a member that does not answer.
    three.pause()
    two.start(wait=False)
    replies = []

    def answered():
        replies.append(one.http.get("/_node/node2/_config"))
        return replies[-1].status_code != 503

    eventually(answered, "the node's first answer")
    settings = ok(replies[-1])
    assert settings["vendor"] == {"colour": "red"}
    assert settings["admins"]["ann"].startswith("-pbkdf2")
