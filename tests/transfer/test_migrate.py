import json
import signal
import subprocess
import uuid

import pytest

from tests.cli.commands import contents, couchring, furnish
from tests.harness import ADMIN, eventually, ok
from tests.harness.program import COUCHRING, couchring_environment
from tests.harness.users import add_user


@pytest.fixture(scope="module")
def old(module_lab):
    return module_lab.server()


@pytest.fixture(scope="module")
def new(module_lab):
    return module_lab.server()


@pytest.fixture
def source(old):
    db = old.create_db(q=3)
    yield db
    db.drop()


def migrate(db, target, status=0):
    outcome = couchring("migrate", db.endpoint.admin_url, target.admin_url, "--only", db.name, "--json")
    return outcome.json(status)


def test_databases_users_and_jobs_move(old, new, source):
    furnish(source)
    parted = old.create_db("a/b+c", q=5, partitioned=True)
    parted.save({"_id": "p:1"})
    user = add_user(old)
    job = {"source": parted.admin_url, "target": old.db("copy").admin_url, "continuous": True}
    old.db("_replicator").save({"_id": "job", **job})
    old.create_db("idle/_replicator")

    login = {"COUCHDB_SOURCE_USER": ADMIN[0], "COUCHDB_SOURCE_PASSWORD": ADMIN[1]}
    outcome = couchring("migrate", old.url, new.admin_url, **login)
    assert (outcome.status, outcome.text.count("equal")) == (0, 5)
    assert set(ok(new.http.get("/_all_dbs"))) == {*ok(old.http.get("/_all_dbs")), "held_replicator"}
    for db in (source, parted):
        assert contents(db.via(new)) == contents(db)
        theirs, ours = ok(db.get("")), ok(db.via(new).get(""))
        assert (ours["cluster"]["q"], ours["props"]) == (theirs["cluster"]["q"], theirs["props"])
    assert ok(new.client(user).get("/_session"))["userCtx"]["name"] == user[0]
    assert list(new.db("held_replicator").revisions()) == ["job"]
    assert ok(new.http.get("/_scheduler/docs"))["docs"] == []

    couchring("migrate", old.admin_url, new.admin_url, "--only", "_replicator", "--start-replications")
    assert [each["doc_id"] for each in ok(new.http.get("/_scheduler/docs"))["docs"]] == ["job"]


def test_the_password_of_the_target_is_not_sent_to_the_source(old, new):
    login = {"COUCHDB_USER": ADMIN[0], "COUCHDB_PASSWORD": ADMIN[1]}
    assert "not a server admin" in couchring("migrate", old.url, new.url, **login).complaint()


def test_a_second_run_goes_on_from_the_checkpoint(new, source):
    source.save_all({"_id": f"doc{n}"} for n in range(30))
    migrate(source, new)
    source.save({"_id": "later"})
    migrate(source, new)
    (row,) = ok(source.via(new).get("_local_docs?include_docs=true"))["rows"]
    assert [run["missing_checked"] for run in row["doc"]["history"]] == [31, 30]


def test_the_comparison_does_not_trust_the_checkpoint(new, source):
    revs, target = source.save_all({"_id": doc_id} for doc_id in "ab"), source.via(new)
    migrate(source, new)
    ok(target.post("_purge", json={"a": [revs["a"]]}))
    target.save({"_id": "stray"})
    (result,) = migrate(source, new, status=1)["databases"]
    assert (result["missing"]["count"], result["extra"]) == (0, {"count": 1, "examples": ["stray"]})
    assert "a" in target.revisions()


def test_what_the_target_refuses_is_reported_and_copied_once_it_can_be(new, source):
    source.save_all([{"_id": "small"}, {"_id": "large", "text": "x" * 2000}])
    limit = "/_node/_local/_config/couchdb/max_document_size"
    ok(new.http.put(limit, json="1500"))
    (result,) = migrate(source, new, status=1)["databases"]
    ok(new.http.delete(limit))
    assert result["missing"] == {"count": 1, "examples": ["large"]}
    assert migrate(source, new)["ok"]


def test_a_target_that_is_partitioned_otherwise_is_left_alone(new, source):
    new.create_db(source.name, partitioned=True)
    assert "is partitioned" in migrate(source, new, status=1)["failures"][source.name]


def test_users_arrive_even_if_their_security_cannot(old, new):
    editable, users = "/_node/_local/_config/couchdb/users_db_security_editable", old.db("_users")
    ok(old.http.put(editable, json="true"))
    default = ok(users.get("_security"))
    ok(users.put("_security", json={}))
    user = add_user(old)
    outcome = couchring("migrate", old.admin_url, new.admin_url, "--only", "_users")
    ok(users.put("_security", json=default))
    assert (outcome.status, "_security differs" in outcome.text) == (1, True)
    assert "users_db_security_editable" in outcome.errors
    assert ok(new.client(user).get("/_session"))["userCtx"]["name"] == user[0]


def test_it_follows_until_the_cut_over(old, new, source):
    command = [*COUCHRING, "migrate", old.admin_url, new.admin_url, "--follow", "--json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, env=couchring_environment(), text=True, **pipes) as process:
        try:
            assert "following" in process.stderr.readline()
            late = old.create_db()
            late.save({"_id": "a"})
            eventually(lambda: late.via(new).get("a").is_success, "the new database")
            furnish(source)
            process.send_signal(signal.SIGTERM)
            assert json.loads(process.communicate()[0])["ok"]
        finally:
            process.kill()
    assert contents(source.via(new)) == contents(source)


def test_only_takes_patterns(server, cluster):
    stem = f"pattern-{uuid.uuid4().hex[:8]}"
    made = [server.create_db(f"{stem}-{end}", q=1) for end in ("a1", "a2", "b1")]
    words = "migrate", server.admin_url, cluster[0].admin_url, "--json"
    report = couchring(*words, "--only", f"{stem}-a*", "--only", f"{stem}-c?").json(status=1)
    assert [each["source"] for each in report["databases"]] == [f"{stem}-a1", f"{stem}-a2"]
    assert report["failures"] == {f"{stem}-c?": "no database of the source matches"}
    for db in (*made, *(each.via(cluster[0]) for each in made[:2])):
        db.drop()
