import pytest

from tests.auth.test_authenticator import ANN
from tests.harness.checks import ok, refused
from tests.harness.endpoint import ADMIN

LOCAL = "/_node/_local/_config"
DEFAULTS = "/_cluster/config"


def logs_in(node, login):
    return node.http.get("/_all_dbs", auth=login).status_code == 200


def test_a_nodes_settings_take_effect_and_outlive_a_crash(lab):
    node = lab.server({"uuids": {"max_count": 5}})
    assert ok(node.http.put(f"{LOCAL}/uuids/max_count", json=" 2 ")) == "5"
    refused(node.http.get("/_uuids?count=3"), 400)
    ok(node.http.put(f"{LOCAL}/mine/brief", json="x", headers={"X-Couch-Persist": "false"}))
    ok(node.http.put(f"{LOCAL}/mine/kept", json="é"))
    node.kill()
    node.start()
    everything = ok(node.http.get(LOCAL))
    assert everything["mine"] == {"kept": "é"}
    assert everything["chttpd"]["port"] == str(node.port)
    assert ok(node.http.delete(f"{LOCAL}/uuids/max_count")) == "2"
    assert ok(node.http.delete(f"{LOCAL}/uuids/max_count")) == "5"
    refused(node.http.get(f"{LOCAL}/uuids/max_count"), 404)
    refused(node.http.delete(f"{LOCAL}/uuids/max_count"), 404)


@pytest.mark.parametrize("root", [LOCAL, DEFAULTS])
@pytest.mark.parametrize(
    ("path", "value", "status", "cause"),
    [
        ("a/b", 1, 400, "JSON string"),
        ("a/b", "one\ntwo", 400, "one line"),
        ("a/b", "x" * 20_000, 413, "too large"),
        ("a]/b", "x", 400, "section"),
        ("a/b%00", "x", 400, "key"),
        ("cluster/q", "many", 400, "whole number"),
        ("cors:db.test/credentials", "yes", 400, "true or false"),
        ("chttpd/WWW-Authenticate", "Basic é", 400, "ASCII"),
        ("admins/ann", "-pbkdf2-short", 400, "hashed password"),
        ("admins/a:b", "plum", 400, "colon"),
        ("query_servers/sh", "/bin/sh", 403, "query_servers"),
    ],
    ids=range(11),
)
def test_a_refused_setting_names_the_cause_and_changes_nothing(server, root, path, value, status, cause):
    before = ok(server.http.get(LOCAL))
    assert cause in refused(server.http.put(f"{root}/{path}", json=value), status)
    assert ok(server.http.get(LOCAL)) == before


def test_defaults_reach_every_node_and_one_may_differ(cluster):
    one, two, _ = cluster

    def colours():
        return [ok(one.http.get(f"/_node/{node.name}/_config/paint")).get("colour") for node in cluster]

    assert ok(two.http.put(f"{DEFAULTS}/paint/colour", json="red")) == ""
    assert ok(one.http.put(f"/_node/{two.name}/_config/paint/colour", json="blue")) == "red"
    assert colours() == ["red", "blue", "red"]
    assert ok(two.http.get(f"{DEFAULTS}/paint")) == {"colour": "red"}
    ok(two.http.delete(f"{LOCAL}/paint/colour"))
    assert colours() == ["red"] * 3
    assert ok(one.http.delete(f"{DEFAULTS}/paint/colour")) == "red"
    assert colours() == [None] * 3
    assert "no such node" in refused(one.http.get("/_node/nowhere/_config"), 404)


def test_an_admin_of_the_cluster_comes_and_goes_everywhere_at_once(cluster):
    ok(cluster[0].http.put(f"{DEFAULTS}/admins/second", json="plum"))
    assert ok(cluster[1].http.get(f"{DEFAULTS}/admins/second")).startswith("-pbkdf2:sha256-")
    browser = cluster[1].client()
    ok(browser.post("/_session", json={"name": "second", "password": "plum"}))
    assert [browser.get(node.url + "/_all_dbs").status_code for node in cluster] == [200] * 3
    ok(cluster[2].http.delete(f"{DEFAULTS}/admins/second"))
    assert [browser.get(node.url + "/_all_dbs").status_code for node in cluster] == [401] * 3


def test_the_last_admin_stays(server):
    for root in (LOCAL, DEFAULTS):
        refused(server.http.delete(f"{root}/admins/{ADMIN[0]}"), 403)
        refused(server.http.put(f"{root}/admins/{ADMIN[0]}", json=""), 403)


def test_only_a_new_password_in_the_environment_replaces_one_set_through_the_api(lab):
    node = lab.server()
    ok(node.http.put(f"{LOCAL}/admins/admin", json="changed"))
    node.restart()
    assert (logs_in(node, ADMIN), logs_in(node, ("admin", "changed"))) == (False, True)
    node.environment["COUCHDB_PASSWORD"] = "reset"
    node.restart()
    assert (logs_in(node, ("admin", "changed")), logs_in(node, ("admin", "reset"))) == (False, True)


def test_a_couchdb_local_ini_loads_and_reloads(lab):
    settings = {"admins": {"ann": ANN, "plain": "plum"}, "ioq": {"ratio": 0.1}, "smoosh": {"x": 1}}
    node = lab.server(settings, start=False)
    del node.environment["COUCHDB_USER"], node.environment["COUCHDB_PASSWORD"]
    node.start()
    said = [line for line in node.unread_log().splitlines() if "no effect" in line or "password" in line]
    assert len(said) == 1
    assert said[0].endswith("[ioq] ratio, [smoosh] x")
    ann = node.client(("ann", "pässword"))
    assert "plum" not in ann.get(LOCAL).text
    assert logs_in(node, ("plain", "plum"))

    ini = node.directory / "local.ini"
    ini.write_text(ini.read_text().replace("plum", "fig"))
    ok(ann.post(f"{LOCAL}/_reload"))
    assert (logs_in(node, ("plain", "plum")), logs_in(node, ("plain", "fig"))) == (False, True)
    ini.write_text("[admins]\noops")
    assert "line 2" in refused(ann.post(f"{LOCAL}/_reload"), 400)
    assert logs_in(node, ("plain", "fig"))
