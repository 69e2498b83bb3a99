"""The `couchdb` package, unmodified, through the balancer. It caches by ETag and sends files in chunks."""

import io

import couchdb
import pytest
from couchdb.design import ViewDefinition


@pytest.fixture
def client(balancer):
    return couchdb.Server(balancer.admin_url)


def test_server_and_database(client, name):
    assert client.version_info() == (3, 5, 0)
    db = client.create(name)
    assert name in client and name in list(client)
    assert (db.info()["db_name"], len(db)) == (name, 0)
    with pytest.raises(couchdb.PreconditionFailed):
        client.create(name)
    del client[name]
    assert name not in client


def test_documents_and_attachments(client, name):
    db = client.create(name)
    doc = {"_id": "a", "count": 1}
    db.save(doc)
    stale = dict(doc)
    assert db["a"] == db["a"] == doc
    doc["count"] = 2
    db.save(doc)
    assert db["a"]["count"] == 2
    with pytest.raises(couchdb.ResourceConflict):
        db.save(stale)
    assert [revision["count"] for revision in db.revisions("a")] == [2, 1]

    text = b"line\n" * 20_000
    db.put_attachment(doc, io.BytesIO(text), "lines.txt")
    db.copy("a", "b")
    assert db.get_attachment("b", "lines.txt").read() == text
    db.delete_attachment(doc, "lines.txt")
    assert db.get_attachment("a", "lines.txt") is None
    db.delete(doc)
    assert "a" not in db and db.get("a") is None


def test_bulk_updates_listings_and_changes(client, name):
    db = client.create(name)
    ids = [f"doc{number:02}" for number in range(30)]
    assert all(saved for saved, _, _ in db.update([{"_id": doc_id} for doc_id in ids]))
    ((saved, _, error),) = db.update([{"_id": ids[0], "late": True}])
    assert not saved and isinstance(error, couchdb.ResourceConflict)

    assert list(db) == [row.id for row in db.iterview("_all_docs", 7)] == ids
    since = db.changes()["last_seq"]
    db["new"] = {}
    *changes, last = db.changes(feed="continuous", since=since, limit=1)
    assert [change["id"] for change in changes] == ["new"]
    assert db.changes(since=last["last_seq"])["results"] == []


def test_views_and_mango(client, name):
    db = client.create(name)
    db.update([{"size": number} for number in range(10)])
    ViewDefinition("app", "by_size", "function (doc) { emit(doc.size, null) }").sync(db)
    assert [row.key for row in db.view("app/by_size")[3:5]] == [3, 4, 5]
    assert [row.key for row in db.iterview("app/by_size", 4)] == list(range(10))
    assert sorted(doc["size"] for doc in db.find({"selector": {"size": {"$lt": 2}}})) == [0, 1]
