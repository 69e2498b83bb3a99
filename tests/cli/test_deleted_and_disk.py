import random

import pytest

from tests.cli.commands import contents, couchring, furnish
from tests.harness import ok, refused
from tests.harness.users import add_user


@pytest.fixture(scope="module")
def keeper(module_lab):
    return module_lab.cluster(2, settings={"couchdb": {"enable_database_recovery": True}})[0]


def test_a_deleted_database_comes_back_as_it_was(keeper):
    db, url = keeper.create_db("orders", q=2), keeper.admin_url
    furnish(db, large=300_000)
    before = contents(db)
    db.drop()
    refused(db.get(""), 404)
    assert "orders" in couchring("deleted", url).text
    assert "orders (deleted)" in couchring("disk", url).text
    assert couchring("deleted", url, "restore", "orders").text == "Restored into orders.\n"
    assert contents(db) == before
    refused(db.put("new", json={}), 403)
    assert "No such deleted database" in couchring("deleted", url, "restore", "orders").complaint()


def test_a_name_that_is_taken_again_is_not_overwritten(keeper):
    url, ids = keeper.admin_url, []
    for doc_id in ("first", "second"):
        keeper.create_db("a/b").save({"_id": doc_id})
        keeper.db("a/b").drop()
        listed = ok(keeper.http.get("/_cluster/deleted?db=a%2Fb"))["deleted"]
        ids += [each["id"] for each in listed if each["id"] not in ids]
    keeper.create_db("a/b").save({"_id": "third"})
    assert "give the ID of one" in couchring("deleted", url, "restore", "a/b").complaint()
    assert "Another database is named a/b" in couchring("deleted", url, "restore", ids[0]).complaint()
    assert couchring("deleted", url, "restore", ids[0], "--name", "old", "--json").json()["db"] == "old"
    assert couchring("deleted", url, "restore", "a/b", "--merge").status == 0
    assert [list(keeper.db(name).revisions()) for name in ("old", "a/b")] == [["first"], ["second", "third"]]


def test_an_empty_database_comes_back_and_a_discarded_one_does_not(keeper):
    url = keeper.admin_url
    for name in ("empty", "secret"):
        keeper.create_db(name, partitioned=True).drop()
    assert couchring("deleted", url, "discard", "secret").text == "Discarded.\n"
    assert couchring("deleted", url, "restore", "secret").status == 1
    assert couchring("deleted", url, "restore", "empty").status == 0
    assert ok(keeper.db("empty").get(""))["props"] == {"partitioned": True}
    refused(keeper.http.post("/_cluster/deleted/x/restore", json={"merge": "yes"}), 400)
    user = keeper.client(add_user(keeper))
    for path in ("/_cluster/deleted", "/_cluster/disk"):
        refused(user.get(path), 401)


def test_disk_use_is_shown_by_database_and_index(keeper):
    db, noise = keeper.create_db("large", q=2), random.Random(1).randbytes
    db.save_all({"text": noise(1000).hex()} for _ in range(200))
    ok(db.put("photo/a.png", content=noise(3_000_000), headers={"content-type": "image/png"}))
    views = {"v": {"map": "function (doc) { if (doc.text) emit(doc.text.slice(0, 500)) }"}}
    texts = {"t": {"index": "function (doc) { if (doc.text) index('string', 'x', doc.text.slice(0, 99)) }"}}
    db.save({"_id": "_design/app", "views": views, "nouveau": texts})
    ok(db.get("_design/app/_view/v?limit=1"))
    ok(db.get("_design/app/_nouveau/t?q=x:a"))
    use = couchring("disk", keeper.admin_url, "--limit", 1, "--json").json()
    (row,) = use["databases"]
    assert (row["db"], row["state"], use["missing_nodes"]) == ("large", "live", [])
    assert abs(row["attachments"] - 2 * 3_000_000) < 2 * (512 << 10)
    assert 400_000 < row["documents"] < 1_000_000
    indexes = {each["names"][0]: each["bytes"] for each in row["indexes"]}
    assert indexes["_design/app"] > 50_000 and indexes["_design/app/t"] > 10_000
    assert row["bytes"] == row["documents"] + row["attachments"] + sum(indexes.values())
    assert row["bytes"] == sum(row["nodes"].values()) <= use["bytes"]
    text = couchring("disk", db.admin_url).text
    assert "  _design/app/t" in text and "in 1 database:" in text
    assert "does not exist" in couchring("disk", f"{keeper.admin_url}/mistyped").complaint()
