"""Moving from Cloudant and from older CouchDBs, which are played by a relay before a node."""

import base64
import json
import random
from urllib.parse import parse_qs, urlsplit

import pytest

from couchring.transfer import batches
from tests.cli.commands import contents, couchring
from tests.harness import ADMIN, ok, refused

ANN = {"names": ["ann"]}
GRANTS = {"apikey-1": ["_reader", "_writer"], "nobody": []}


@pytest.fixture(scope="module")
def new(module_lab):
    return module_lab.server({"couchdb": {"default_security": "everyone"}})


@pytest.fixture
def relay(relay_to, server):
    return relay_to(server)


def migrate(relay, db, target, *options):
    return couchring("migrate", root_of(relay), target.admin_url, "--only", db.name, *options)


def root_of(relay):
    return f"http://{':'.join(ADMIN)}@127.0.0.1:{relay.server_port}"


def welcome_as_cloudant(_method, path, _body):
    welcome = {"couchdb": "Welcome", "version": "2.1.1", "vendor": {"name": "IBM Cloudant"}}
    return (200, json.dumps(welcome).encode()) if urlsplit(path).path == "/" else None


@pytest.mark.parametrize(
    ("security", "remark"),
    [
        ({"cloudant": GRANTS}, "closed to all but admins"),
        ({"cloudant": {"nobody": ["_reader"]}, "_id": "_security"}, "closed to all but admins"),
        ({"cloudant": GRANTS, "admins": ANN, "members": {"names": []}}, "closed to all but admins"),
        ({"couchdb_auth_only": True}, "`couchdb_auth_only` has no effect"),
        ({"cloudant": GRANTS, "members": ANN}, "grants under `cloudant` have no effect"),
        ({"cloudant": GRANTS, "couchdb_auth_only": True, "members": ANN}, None),
    ],
)
def test_a_database_that_cloudant_guarded_stays_closed(relay, db, new, tmp_path, security, remark):
    ok(db.put("_security", json=security))
    db.save({"_id": "secret"})
    outcome = migrate(relay, db, new)
    assert (outcome.status, "equal" in outcome.text) == (0, remark is None)
    assert couchring("backup", db.admin_url, tmp_path / "file").status == 0
    restored = new.db(db.name + "-restored")
    warnings = couchring("restore", restored.admin_url, tmp_path / "file", "--json").json()["warnings"]
    assert len(warnings) == bool(remark)
    assert all(remark in outcome.text and remark in outcome.errors and remark in each for each in warnings)
    for copy in (db.via(new), restored):
        refused(copy.as_user(None).get("secret"), 401)
        refused(copy.as_user(None).put("planted", json={}), 401)
        kept = ok(copy.get("_security"))
        assert all(kept[key] == security[key] for key in security if security[key] != {"names": []})


def test_an_empty_security_is_public_on_couchdb_and_closed_on_cloudant(relay, db, new):
    ok(db.put("_security", json={}))
    assert migrate(relay, db, new, "--json").json()["databases"][0]["equal"]
    ok(db.via(new).as_user(None).get(""))
    relay.meddle = welcome_as_cloudant
    (result,) = migrate(relay, db, new, "--json").json()["databases"]
    assert (result["equal"], result["copied"], "closed" in result["access"]) == (False, True, True)
    refused(db.via(new).as_user(None).get(""), 401)


def test_a_new_database_is_closed_before_it_is_secured(relay_to, db, new):
    strangers = []

    def try_the_door(_method, path, _body):
        if "_security" in path and not strangers:
            strangers.append(db.via(new).as_user(None).put("planted", json={}).status_code)

    before_target = relay_to(new)
    before_target.meddle = try_the_door
    outcome = couchring("migrate", db.endpoint.admin_url, root_of(before_target), "--only", db.name)
    assert (outcome.status, strangers) == (0, [401])


def store_unchecked(db, designs):
    docs = [{"_id": f"_design/{name}", "_rev": "1-a", **fields} for name, fields in designs.items()]
    assert ok(db.post("_bulk_docs", json={"docs": docs, "new_edits": False})) == []


def test_design_documents_that_cannot_run_are_listed(relay, db, new):
    view = {"v": {"map": "function (doc) { emit(doc._id) }", "reduce": "_count"}}
    ok(db.post("_index", json={"index": {"fields": ["a"]}}))
    unfit = {
        "erlang": ({"language": "erlang", "views": {"v": {"map": "fun({Doc}) -> ok end."}}}, "'erlang'"),
        "coffee": ({"language": "coffeescript", "filters": {"f": "(doc) -> true"}}, "'coffeescript'"),
        "old": ({"shows": {"s": "function (d) { for each (x in d) {} }"}}, "shows.s does not compile"),
        "search": ({"views": view, "indexes": {"text": {"index": "function (d) {"}}}, "index function"),
        "nouveau": (
            {"nouveau": {"text": {"index": "function (d) {}", "default_analyzer": "polish"}}},
            "`polish`",
        ),
        "geo": ({"st_indexes": {"places": {"index": "function (d) {}"}}}, "geospatial"),
    }
    fit = {"good": {"views": view, "validate_doc_update": "function () {}"}, "bare": {"language": "erlang"}}
    fit["words"] = {"indexes": {"text": {"index": "function (d) {}"}}}
    fit["selector"] = {"language": "query", "validate_doc_update": {"newDoc.type": "order"}}
    store_unchecked(db, fit | {name: fields for name, (fields, _) in unfit.items()})
    outcome = migrate(relay, db, new)
    assert (outcome.status, "equal" in outcome.text) == (0, False)
    assert "copied, but 6 design documents cannot run here" in outcome.text
    told = dict(
        line.removeprefix(f"{db.name}/_design/").split(": ", 1) for line in outcome.errors.splitlines()
    )
    assert told.keys() == unfit.keys()
    assert all(word in told[name] and told[name] in outcome.text for name, (_, word) in unfit.items())


@pytest.mark.parametrize(
    "fields",
    [
        {"language": "erlang", "validate_doc_update": "fun(_, _, _, _) -> 1 end."},
        {"validate_doc_update": "function ( {"},
        {"validate_doc_update": {"newDoc.type": "order"}},
        {"language": "query", "validate_doc_update": {"newDoc": {"$odd": 1}}},
    ],
)
def test_a_validation_function_that_cannot_run_fails_the_migration(relay, db, new, fields):
    store_unchecked(db, {"rules": fields})
    outcome = migrate(relay, db, new, "--json")
    assert outcome.json(1)["databases"][0]["cannot_run"][0]["blocks_writes"]
    assert outcome.errors.endswith("a validation function cannot run in 1 database\n")
    assert not db.via(new).put("doc", json={}).is_success
    ok(db.delete("_design/rules?rev=1-a"))
    assert migrate(relay, db, new, "--json").json()["databases"][0]["equal"]


def test_a_view_that_couchring_would_refuse_is_listed_with_the_cause(relay, db, new):
    design = {"_id": "_design/e4x", "_rev": "1-a", "views": {"v": {"map": "function (d) { emit(<a/>) }"}}}
    listing = json.dumps({"rows": [{"id": design["_id"], "doc": design}]}).encode()
    relay.meddle = lambda _method, path, _body: (200, listing) if "/_all_docs" in path else None
    (fault,) = migrate(relay, db, new, "--json").json()["databases"][0]["cannot_run"]
    assert "Compilation of the map function in the 'v' view failed" in fault["reason"]


@pytest.mark.parametrize("page", [2, 500])
def test_the_checkpoints_that_old_couchdbs_list_are_no_difference(
    relay, db, new, tmp_path, monkeypatch, page
):
    monkeypatch.setattr(batches, "BATCH_DOCUMENTS", page)
    own = [{"_id": f"_local/{name}", "by": "a client"} for name in ("a", "purge-list", "shard-sync-me", "z")]

    def as_before_3_4(_method, path, _body):
        if "/_local_docs" not in path:
            return None
        moment, query = len(relay.seen), parse_qs(urlsplit(path).query)
        docs = [
            *own,
            *({"_id": "_local/purge-mrview-ab", "purge_seq": 0, "updated_on": moment + n} for n in range(8)),
            *({"_id": "_local/shard-sync-a-b", "seq": moment + n, "target_uuid": "u"} for n in range(2)),
        ]
        start = json.loads(query.get("startkey", ['""'])[0])
        rows = [{"id": doc["_id"], "doc": doc} for doc in sorted(docs, key=lambda doc: doc["_id"])]
        rows = [row for row in rows if row["id"] >= start][: int(query["limit"][0])]
        return 200, json.dumps({"rows": rows}).encode()

    relay.meddle = as_before_3_4
    (result,) = migrate(relay, db, new, "--json").json()["databases"]
    assert (result["equal"], result["local_documents"]) == (True, 4)
    assert [row["id"] for row in ok(db.via(new).get("_local_docs"))["rows"]] == [doc["_id"] for doc in own]
    assert couchring("backup", relay.url(db), tmp_path / "file", "--json").json()["local_documents"] == 4


def welcome_as_couchdb(_method, path, _body):
    welcome = {"couchdb": "Welcome", "version": "3.5.0", "vendor": {"name": "The Apache Software Foundation"}}
    return (200, json.dumps(welcome).encode()) if urlsplit(path).path == "/" else None


@pytest.mark.parametrize("into", [(), ("--repo",)])
@pytest.mark.parametrize("is_couchdb", [True, False])
def test_a_backup_does_not_ask_couchdb_for_multipart_that_it_would_garble(
    relay, db, absent, tmp_path, into, is_couchdb
):
    def attached(name, kind, size):
        data = base64.b64encode(random.Random(size).randbytes(size)).decode()
        return {"_attachments": {name: {"content_type": kind, "data": data}}}

    db.save({"_id": "odd-type"} | attached("a", "image/png\r\n\r\nmore", 5 << 20))
    db.save({"_id": "odd-name"} | attached("a\r\nb", "image/png", 1 << 20))
    db.save({"_id": "odd-long", "text": "x" * (5 << 20)} | attached("a", "image/png\r\n", 10))
    db.save({"_id": "plain"} | attached("a", "image/png", 1 << 20))
    if is_couchdb:
        relay.meddle = welcome_as_couchdb
    couchring("backup", relay.url(db), *into, tmp_path / "saved", "--json").json()
    assert (bool(relay.count("/odd-")), relay.count("/plain?")) == (not is_couchdb, 1)
    couchring("restore", absent.admin_url, *into, tmp_path / "saved", "--json").json()
    assert contents(absent) == contents(db)
