"""`backup`, `export` and `migrate` read from a quorum, or fail."""

import re

import pytest

from couchring.config import replicator
from tests.cli.commands import contents, couchring, furnish
from tests.harness import eventually, ok, refused

SHARD = re.compile(r"[Ss]hard [0-9a-f]{8}-[0-9a-f]{8} of \S+")


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(replicator, "FIRST_RETRY_SECONDS", 0.001)


def test_a_node_that_is_behind_and_alone_gives_no_backup(lab, server, tmp_path):
    cluster = lab.cluster(3)
    one, two, three = cluster
    db = one.create_db(q=2)
    db.save({"_id": "early"}, w=3)
    three.stop()
    furnish(db)
    late = one.create_db()
    whole = contents(db)
    for each in (one, two, cluster.etcd):
        each.stop()
    three.start()

    stale, file = db.via(three), tmp_path / "file"
    file.write_bytes(b"last night's")
    for command, url in (
        ("backup", stale.admin_url),
        ("backup", late.via(three).admin_url),
        ("backup", three.admin_url),
        ("export", stale.admin_url),
    ):
        assert SHARD.search(couchring(command, url, file).complaint())
    assert [(each, each.read_bytes()) for each in tmp_path.iterdir()] == [(file, b"last night's")]
    assert SHARD.search(couchring("migrate", three.admin_url, server.admin_url).complaint())
    outcome = couchring("migrate", three.admin_url, server.admin_url, "--only", db.name, "--json")
    assert SHARD.search(outcome.json(1)["failures"][db.name])
    for path in ("", "_security", "_revs_limit", "_ttl", "_changes", "_all_docs", "_local_docs", "early"):
        ok(stale.get(path))
        refused(stale.get(path, params={"strict": "true"}), 503, "quorum_not_met")
    refused(stale.as_user(None).get("_changes?strict=true"), 401)
    assert couchring("backup", stale.admin_url, file, "--allow-stale", "--json").json()["revisions"] == 1

    # One more copy makes a quorum, and nobody waits for the first to catch up.
    two.start(wait=False)
    eventually(lambda: "node2" in three.sees_up(), "node2 to be back")
    assert couchring("backup", stale.admin_url, file).status == 0
    copy = server.db(db.name)
    assert couchring("restore", copy.admin_url, file).status == 0
    assert contents(copy) == whole
    copy.drop()


@pytest.mark.parametrize("command", ["backup", "export"])
def test_every_request_is_strict_and_a_refusal_is_tried_again(relay_to, db, tmp_path, command):
    """As behind a balancer, one of whose nodes is cut off."""
    furnish(db)
    turned_away = set()

    def once_each(_method, path, body):
        if path != "/" and (path, body) not in turned_away:
            turned_away.add((path, body))
            return 503, b'{"error":"quorum_not_met","reason":"Cut off."}'
        return None

    relay = relay_to(db.endpoint)
    relay.meddle = once_each
    outcome = couchring(command, relay.url(db), tmp_path / "through", "--json")
    direct = couchring(command, db.admin_url, tmp_path / "direct", "--json").json()
    assert outcome.json() | {"bytes": 0} == direct | {"bytes": 0}
    assert [path for path, _ in turned_away if "strict=true" not in path] == []


def test_a_node_that_is_cut_off_halfway_leaves_no_file(relay_to, lab, tmp_path):
    cluster = lab.cluster(3)
    one, two, three = cluster
    db = one.create_db(q=2)
    db.save_all({"_id": f"doc{n}"} for n in range(20))

    def cut_off(_method, path, _body):
        if "_bulk_get" in path and two.running:
            two.kill()
            three.kill()

    relay = relay_to(one)
    relay.meddle = cut_off
    assert SHARD.search(couchring("backup", relay.url(db), tmp_path / "file").complaint())
    assert list(tmp_path.iterdir()) == []
