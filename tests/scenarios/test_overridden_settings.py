"""A change of the cluster's defaults says where it does not hold."""

from tests.harness import ADMIN, eventually, ok, refused

OVERRIDDEN, UNCONFIRMED = "x-couchring-overridden-by", "x-couchring-unconfirmed"


def logs_in(node, name, password):
    return node.http.get("/_all_dbs", auth=(name, password)).status_code == 200


def test_the_answer_names_the_nodes_that_override_a_default_or_are_down(lab):
    cluster = lab.cluster(2, start=False)
    one, two = cluster
    two.configure({"admins": {"ann": "old"}, "chttpd": {"enable_cors": True}})
    cluster.etcd.start()
    cluster.start()
    path = "/_cluster/config/admins/ann"

    missing = one.http.delete(path)
    assert (missing.status_code, missing.headers[OVERRIDDEN]) == (404, "node2")
    answer = one.http.put(path, json="new")
    assert (ok(answer), answer.headers[OVERRIDDEN]) == ("", "node2")
    assert "node2" in answer.headers["warning"]
    assert logs_in(one, "ann", "new") and logs_in(two, "ann", "old")
    assert "warning" not in one.http.put(path, json="old").headers
    assert one.http.delete(path).headers[OVERRIDDEN] == "node2"
    assert one.http.put("/_cluster/config/httpd/enable_cors", json="false").headers[OVERRIDDEN] == "node2"

    ok(one.http.put("/_node/node1/_config/cluster/q", json="3"))
    assert two.http.put("/_cluster/config/cluster/q", json="4").headers[OVERRIDDEN] == "node1"

    two.kill()
    two.unread_log()
    answer = one.http.put(path, json="newer")
    assert answer.headers[UNCONFIRMED] == "node2" and OVERRIDDEN not in answer.headers
    two.start()
    assert "[admins] ann has changed, but this node overrides it" in two.unread_log()


def test_the_admin_from_the_environment_does_not_undo_a_change(lab):
    cluster = lab.cluster(1)
    one = cluster[0]
    ok(one.http.put("/_cluster/config/admins/bob", json="first"))
    cluster.etcd.kill()
    one.environment |= {"COUCHDB_USER": "bob", "COUCHDB_PASSWORD": "second"}
    one.restart()
    assert logs_in(one, "bob", "second")
    cluster.etcd.start()
    eventually(lambda: one.status()["catalog"]["healthy"], "etcd to be back")

    assert OVERRIDDEN not in one.http.put("/_cluster/config/admins/bob", json="third").headers
    assert logs_in(one, "bob", "third")
    one.restart()
    assert logs_in(one, "bob", "third")

    ok(one.http.delete("/_cluster/config/admins/bob"))
    newcomer = cluster.add_node(start=False)
    newcomer.environment |= {"COUCHDB_USER": "bob", "COUCHDB_PASSWORD": "first"}
    newcomer.start()
    refused(newcomer.http.get("/_all_dbs", auth=("bob", "first")), 401)
    assert logs_in(newcomer, *ADMIN)


def test_an_unknown_key_gets_a_warning(server):
    for root in ("/_cluster/config", "/_node/_local/_config"):
        answer = server.http.put(f'{root}/couchdb/max_"sïze', json="1")
        assert ok(answer) == ""
        assert "[couchdb] max_%22s%C3%AFze is not a known setting" in answer.headers["warning"]
        assert "is not a known setting" in server.unread_log()
        ok(server.http.delete(f'{root}/couchdb/max_"sïze'))
        assert "warning" not in server.http.put(f"{root}/vendor/colour", json="red").headers
        ok(server.http.delete(f"{root}/vendor/colour"))
