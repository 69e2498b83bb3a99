import json

import pytest

from tests.harness.checks import ok, refused
from tests.harness.endpoint import ADMIN

ORIGIN = "app://obsidian.md"
LIVESYNC_SETTINGS = {
    "chttpd/require_valid_user": "true",
    "chttpd_auth/require_valid_user": "true",
    "httpd/WWW-Authenticate": 'Basic realm="couchdb"',
    "httpd/enable_cors": "true",
    "chttpd/enable_cors": "true",
    "chttpd/max_http_request_size": "4294967296",
    "couchdb/max_document_size": "50000000",
    "cors/credentials": "true",
    "cors/origins": f"{ORIGIN},capacitor://localhost,http://localhost",
}


def test_what_obsidian_livesync_does_at_set_up(lab):
    node = lab.server()
    setup = {"action": "enable_single_node", "username": ADMIN[0], "password": ADMIN[1], "port": 5984}
    ok(node.http.post("/_cluster_setup", json=setup | {"bind_address": "127.0.0.1", "singlenode": True}), 201)
    for path, text in LIVESYNC_SETTINGS.items():
        ok(node.http.put(f"/_node/_local/_config/{path}", json=text))
    node.restart()
    shown = ok(node.http.get("/_node/_local/_config"))
    flat = {f"{section}/{key}": text for section, keys in shown.items() for key, text in keys.items()}
    assert flat.items() >= LIVESYNC_SETTINGS.items()
    assert all(isinstance(text, str) for text in flat.values())

    page = node.client(headers={"Origin": ORIGIN})
    asking = {"Access-Control-Request-Method": "PUT", "Access-Control-Request-Headers": "authorization"}
    granted, closed = page.options("/vault", headers=asking), page.get("/")
    assert (granted.status_code, closed.status_code) == (204, 401)
    assert closed.headers["www-authenticate"] == 'Basic realm="couchdb"'
    for response in (granted, closed):
        assert response.headers["access-control-allow-origin"] == ORIGIN
        assert response.headers["access-control-allow-credentials"] == "true"
    other = page.options("/vault", headers=asking | {"Origin": "app://other"})
    assert "access-control-allow-origin" not in other.headers

    vault = node.create_db("vault", q=4)
    ids = vault.save_all({"_id": f"note{n}"} for n in range(7)).keys()
    seen, since = [], "0"
    for pending in (4, 1, 0):
        feed = {"feed": "continuous", "limit": 3, "timeout": 10, "since": since}
        *rows, last = map(json.loads, vault.get("_changes", params=feed).text.split())
        assert last["pending"] == pending
        seen, since = seen + [row["id"] for row in rows], last["last_seq"]
    assert sorted(seen) == sorted(ids)


def test_set_up_adds_an_admin_and_databases(lab):
    node = lab.server()
    wanted = {"ensure_dbs_exist": '["app"]'}
    assert ok(node.http.get("/_cluster_setup"))["state"] == "single_node_enabled"
    assert ok(node.http.get("/_cluster_setup", params=wanted))["state"] == "single_node_disabled"
    setup = {
        "action": "enable_single_node",
        "username": "ann",
        "password": "plum",
        "ensure_dbs_exist": ["app"],
    }
    ok(node.http.post("/_cluster_setup", json=setup), 201)
    assert (
        ok(node.client(("ann", "plum")).get("/_cluster_setup", params=wanted))["state"]
        == "single_node_enabled"
    )


def test_a_cluster_script_runs_against_a_cluster_that_has_formed(cluster):
    http = cluster[0].http
    ok(http.post("/_cluster_setup", json={"action": "add_node", "host": "127.0.0.1"}), 201)
    assert "--join" in refused(http.post("/_cluster_setup", json={"action": "add_node", "host": "x"}), 400)
    ok(http.post("/_cluster_setup", json={"action": "finish_cluster"}), 201)
    assert ok(http.get("/_cluster_setup")) == {"state": "cluster_finished"}


@pytest.mark.parametrize(
    "body",
    [
        {},
        {"action": ["finish_cluster"]},
        {"action": "enable_cluster", "username": "ann"},
        {"action": "finish_cluster", "ensure_dbs_exist": ["Bad"]},
        {"action": "finish_cluster", "ensure_dbs_exist": "app"},
    ],
)
def test_bad_set_ups(server, body):
    refused(server.http.post("/_cluster_setup", json=body), 400)
