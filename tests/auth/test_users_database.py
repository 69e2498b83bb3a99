import pytest

from tests.harness.checks import eventually, ok, refused
from tests.harness.users import add_user, user_doc

PREFIX = "/_users/org.couchdb.user:"


@pytest.fixture(scope="module")
def node(module_lab):
    """Its `_users` is public, so that the rules for users are all that protects it."""
    node = module_lab.server({"couchdb": {"users_db_security_editable": True}})
    ok(node.http.put("/_users/_security", json={"admins": {"roles": ["keeper"]}}))
    return node


@pytest.fixture
def setting(node):
    yield lambda key, text: ok(
        node.http.put(
            f"/_node/_local/_config/chttpd_auth/{key}", json=text, headers={"X-Couch-Persist": "false"}
        )
    )
    ok(node.http.post("/_node/_local/_config/_reload"))


def who(node, login):
    response = node.http.get("/_session", auth=login)
    return response.json()["userCtx"] if response.status_code == 200 else response.status_code


def test_the_system_databases_make_themselves_closed(server):
    for name in ("_users", "_replicator"):
        assert ok(server.http.get(f"/{name}/_security"))["members"] == {"roles": ["_admin"]}
    assert "validate_doc_update" in ok(server.http.get("/_users/_design/_auth"))
    refused(server.http.put("/_users/_security", json={}), 403)


def test_a_new_users_database_forgets_the_old_users(lab):
    node = lab.server()
    bob = add_user(node)
    assert who(node, bob)["name"] == bob[0]
    ok(node.http.delete("/_users"))
    ok(node.http.put("/_users"))
    assert who(node, bob) == 401
    eventually(lambda: node.http.get("/_users/_design/_auth").status_code == 200)


def test_signing_up_stores_only_a_hash(node):
    assert who(node, ("newcomer", "pear")) == 401
    ok(node.client().post("/_users", json=user_doc("newcomer")), 201)
    assert who(node, ("newcomer", "pear")) == {"name": "newcomer", "roles": []}
    assert "pear" not in node.client(("newcomer", "pear")).get(PREFIX + "newcomer").text
    refused(node.client().post("/_users", json=user_doc("newcomer", "mine")), 409)
    refused(node.client().post("/_users", json=user_doc("climber", roles=("cook",))), 403)


def test_no_read_tells_a_user_who_exists_from_one_who_does_not(node):
    login, snooper = add_user(node), add_user(node)
    rev = ok(node.http.get(PREFIX + login[0]))["_rev"]

    def answers(client, name):
        doc_id = f"org.couchdb.user:{name}"
        responses = [
            client.post("/_users/_revs_diff", json={doc_id: [rev, "9-a"]}),
            client.post("/_users/_missing_revs", json={doc_id: [rev]}),
            client.post(
                "/_users/_bulk_get?latest=true", json={"docs": [{"id": doc_id, "rev": rev}, {"id": doc_id}]}
            ),
            client.get(PREFIX + name, params={"open_revs": "all"}),
            client.get(
                PREFIX + name, params={"open_revs": f'["{rev}"]'}, headers={"Accept": "application/json"}
            ),
            client.get(PREFIX + name, headers={"If-None-Match": f'"{rev}"'}),
            client.head(PREFIX + name),
        ]
        return [
            (each.status_code, each.headers.get("etag"), each.text.replace(name, "NAME"))
            for each in responses
        ]

    for client in (node.client(), node.client(snooper)):
        assert answers(client, login[0]) == answers(client, "stranger")
    own = {f"org.couchdb.user:{login[0]}": [rev]}
    for client in (node.http, node.client(login)):
        assert ok(client.post("/_users/_revs_diff", json=own)) == {}


def test_one_bad_user_does_not_fail_a_batch(node):
    docs = [user_doc("fine"), user_doc("typed", type="cat"), user_doc("numbered", password=7)]
    results = ok(node.http.post("/_users/_bulk_docs", json={"docs": docs}), 201)
    assert [result.get("error") for result in results] == [None, "forbidden", "forbidden"]


def test_a_replicated_write_neither_takes_an_account_nor_restores_a_role(node):
    bob = add_user(node, "cook")
    first = ok(node.http.get(PREFIX + bob[0]))
    ok(node.http.put(PREFIX + bob[0], json=first | {"roles": []}))
    taken = user_doc(bob[0], "mine", _rev="9-a")
    refused(node.client().put(PREFIX + bob[0], params={"new_edits": False}, json=taken), 403)
    branch = first | {"_revisions": {"start": 2, "ids": ["f" * 32, first.pop("_rev")[2:]]}}
    branch.pop("_rev", None)
    refused(node.client(bob).put(PREFIX + bob[0], params={"new_edits": False}, json=branch), 403)
    assert who(node, bob)["roles"] == []


def test_a_conflict_stops_logins_until_it_is_resolved(node):
    bob = add_user(node)
    ok(node.http.put(PREFIX + bob[0], params={"new_edits": False}, json=user_doc(bob[0], _rev="1-a")))
    assert "conflicts" in refused(node.http.get("/_session", auth=bob), 401)
    ok(node.http.delete(PREFIX + bob[0], params={"rev": "1-a"}))
    assert who(node, bob)["name"] == bob[0]


def reads_of(name):
    doc_id = f"org.couchdb.user:{name}"
    return [
        ("GET", doc_id, {}),
        ("GET", doc_id, {"params": {"open_revs": "all"}}),
        ("GET", doc_id, {"params": {"open_revs": "all"}, "headers": {"Accept": "application/json"}}),
        ("GET", doc_id + "/note", {}),
        ("POST", "_bulk_get", {"json": {"docs": [{"id": doc_id}]}, "params": {"attachments": True}}),
        ("GET", "_all_docs", {"params": {"include_docs": True}}),
        ("POST", "_all_docs/queries", {"json": {"queries": [{"keys": [doc_id], "include_docs": True}]}}),
        ("GET", "_changes", {"params": {"include_docs": True}}),
        ("POST", "_find", {"json": {"selector": {"name": name}}}),
        ("GET", "_design/peek/_view/all", {}),
        ("GET", "_design/peek/_list/all/all", {}),
        ("GET", f"_design/peek/_show/doc/{doc_id}", {}),
        ("PUT", f"_design/peek/_update/doc/{doc_id}", {}),
        ("GET", "_design/peek/_rewrite/rows", {}),
    ]


PEEK = {
    "views": {"all": {"map": "function (doc) { emit(doc.phone); }"}},
    "lists": {"all": "function () { var row; while (row = getRow()) send(toJSON(row)); }"},
    "shows": {"doc": "function (doc) { return toJSON(doc); }"},
    "updates": {"doc": "function (doc) { return [null, toJSON(doc)]; }"},
    "rewrites": [{"from": "rows", "to": "_view/all"}],
}


def test_no_way_of_reading_shows_another_users_private_fields(node, setting):
    note = {"note": {"content_type": "application/x-note", "data": "c2VjcmV0LTU1NQ=="}}
    bob, eve = add_user(node, phone="secret-555", city="Oslo", _attachments=note), add_user(node)
    ok(node.http.put("/_users/_design/peek", json=PEEK))
    for public in ("", "name, city"):
        setting("public_fields", public)
        for method, path, options in reads_of(bob[0]):
            assert "secret-555" in node.db("_users").request(method, "./" + path, **options).text, path
            for stranger in (eve, None):
                response = node.db("_users", stranger).request(method, "./" + path, **options)
                assert response.status_code < 500
                assert "secret-555" not in response.text, path
                assert "c2VjcmV0" not in response.text, path
    own = f"_design/peek/_show/doc/org.couchdb.user:{bob[0]}"
    assert "secret-555" in node.db("_users", bob).get(own).text
    shown = ok(node.client(eve).get(PREFIX + bob[0]))
    assert shown.keys() == {"_id", "_rev", "name", "city"}


def test_copying_another_user_reveals_nothing(node):
    bob, eve = add_user(node, phone="secret-555"), add_user(node)
    refused(node.client(eve).request("COPY", PREFIX + bob[0], headers={"Destination": "_local/loot"}), 404)


def test_database_admins_read_users_and_others_not_even_designs(node):
    bob, keeper = add_user(node), add_user(node, "keeper")
    assert ok(node.client(keeper).get(PREFIX + bob[0]))["name"] == bob[0]
    refused(node.client(bob).get("/_users/_design/_auth"), 403)
    refused(node.client(bob).put(PREFIX + keeper[0], json=user_doc(keeper[0])), 404)


def test_a_login_upgrades_an_old_hash_and_keeps_the_session(node, setting):
    bob = add_user(node, _attachments={"photo": {"data": "AA=="}})
    setting("iterations", "11")
    browser = node.client()
    ok(browser.post("/_session", json={"name": bob[0], "password": bob[1]}))
    eventually(lambda: ok(node.http.get(PREFIX + bob[0]))["iterations"] == 11)
    assert browser.get(PREFIX + bob[0] + "/photo").content == b"\0"
    assert who(node, bob)["name"] == bob[0]


def test_users_may_live_in_another_database(node, setting):
    elsewhere = node.create_db()
    setting("authentication_db", elsewhere.name)
    elsewhere.save({"_id": "org.couchdb.user:far", "name": "far", "roles": ["cook"], "password": "pear"})
    assert who(node, ("far", "pear")) == {"name": "far", "roles": ["cook"]}
    eventually(lambda: elsewhere.get("_design/_auth").status_code == 200)


def test_a_password_and_roles_change_on_every_node_at_once(cluster):
    name, password = add_user(cluster[0])
    for turn, writer in enumerate([*cluster] * 2):
        browser = writer.client()
        ok(browser.post("/_session", json={"name": name, "password": password}))
        for node in cluster:
            assert who(node, (name, password))["name"] == name
            assert ok(browser.get(node.url + "/_session"))["userCtx"]["name"] == name
        old, password = password, f"plum{turn}"
        doc = ok(writer.http.get(PREFIX + name)) | {"password": password, "roles": [password]}
        ok(writer.http.put(PREFIX + name, json=doc))
        for node in cluster:
            assert who(node, (name, old)) == 401
            assert who(node, (name, password))["roles"] == [password]
            assert ok(browser.get(node.url + "/_session"))["userCtx"]["name"] is None


def test_a_node_that_stood_still_does_not_take_the_old_password(lab):
    one, two, three = cluster = lab.cluster(3)
    assert {len(nodes) for nodes in ok(one.http.get("/_users/_shards"))["shards"].values()} == {3}
    bob = add_user(one)
    assert who(three, bob)["name"] == bob[0]
    three.pause()
    cluster.wait_liveness()
    ok(two.http.put(PREFIX + bob[0], json=ok(two.http.get(PREFIX + bob[0])) | {"password": "plum"}))
    three.resume()
    assert who(three, bob) == 401
