"""Settings that have a node act by itself: the disk monitor, reloading, and the default for tombstones."""

import pytest

from tests.harness import eventually, ok, refused

VIEW = {"_id": "_design/d", "views": {"v": {"map": "function (doc) { emit(doc._id) }"}}}


@pytest.fixture(scope="module")
def node(module_lab):
    return module_lab.server({"config": {"auto_reload_secs": "1"}})


def put_setting(node, path, value):
    ok(node.http.put(f"/_node/_local/_config/{path}", json=value))


def problems(node):
    return {each["kind"] for each in node.status()["problems"]}


def test_a_full_disk_stops_indexing_and_then_writes_until_there_is_room(node):
    db = node.create_db()
    thresholds = ("background_view_indexing", "interactive_view_indexing", "interactive_database_writes")
    background, indexing, writes = (f"disk_monitor/{name}_threshold" for name in thresholds)
    for path, value in (
        (background, "0"),
        (indexing, "100"),
        (writes, "100"),
        ("disk_monitor/enable", "true"),
    ):
        put_setting(node, path, value)
    db.save_all([VIEW, {"_id": "a"}])
    assert ok(db.get("_design/d/_view/v"))["total_rows"] == 1
    assert problems(node) == {"disk_nearly_full"}

    put_setting(node, indexing, "0")
    assert ok(db.get("_design/d/_view/v"))["total_rows"] == 1
    db.save({"_id": "b"})
    refused(db.get("_design/d/_view/v"), 507, "insufficient_storage")
    assert ok(db.get("_design/d/_view/v?update=lazy"))["total_rows"] == 1

    put_setting(node, writes, "0")
    refused(db.put("c", json={}), 507, "insufficient_storage")
    ok(db.put("c?new_edits=false", json={"_rev": "1-aa"}), 201)

    put_setting(node, "disk_monitor/enable", "false")
    eventually(lambda: ok(db.get("_design/d/_view/v?update=false"))["total_rows"] == 3, "the index")
    db.save({"_id": "d"})
    assert problems(node) == set()


def test_a_changed_file_is_read_again_and_a_broken_one_is_reported(node):
    ini = node.directory / "local.ini"
    text = ini.read_text()
    ini.write_text(text + "\n[cluster]\nq = many\n")
    eventually(lambda: problems(node) == {"unreadable_settings"}, "the report")
    ini.write_text(text + "\n[cluster]\nq = 5\n")
    eventually(lambda: not problems(node), "the reload")
    assert ok(node.http.get("/_node/_local/_config/cluster/q")) == "5"


def test_the_default_period_removes_tombstones_unless_a_database_has_its_own(node):
    plain, exempt = node.create_db(), node.create_db()
    ok(exempt.put("_auto_purge", json={"deleted_document_ttl": "infinity"}), 201)
    for db in (exempt, plain):
        db.save({"_id": "before", "_deleted": True})
    put_setting(node, "couch_auto_purge_plugin/deleted_document_ttl", "0_sec")
    new = node.create_db()
    new.save({"_id": "after", "_deleted": True})
    for db in (plain, new):
        eventually(lambda db=db: ok(db.get("_changes"))["results"] == [], "the removal")
    assert len(ok(exempt.get("_changes"))["results"]) == 1
