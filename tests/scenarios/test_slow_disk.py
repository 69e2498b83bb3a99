"""Two nodes with ten times more data than cache. What counts is which reads wait on the event loop."""

import random

import pytest

from tests.harness import ok

DOCUMENTS = 600
TEXT = "x" * 2000
IDS = [f"{number:04}" for number in range(DOCUMENTS)]
BLOB = random.Random(0).randbytes(8 << 20)


@pytest.fixture(scope="module")
def pair(module_lab):
    cluster = module_lab.cluster(2)
    db = cluster.create_db("cold", q=2, n=2)
    db.save_all({"_id": each, "n": number, "text": TEXT} for number, each in enumerate(IDS))
    db.save({"_id": "_design/d", "views": {"v": {"map": "function (doc) { emit(doc.n) }"}}})
    db.save({"_id": "_design/s", "indexes": {"i": {"index": "function (doc) { index('n', doc.n) }"}}})
    ok(db.get("_design/s/_search/i?q=n:1"))
    ok(db.post("_index", json={"index": {"fields": ["n"]}}))
    ok(db.get("_design/d/_view/v?limit=1"))
    ok(db.post("_find", json={"selector": {"n": 1}}))
    ok(db.put("file/blob", content=BLOB, headers={"content-type": "image/png"}), 201)
    # A write reads its documents ahead, so they must fit the cache, and no index build may push them out.
    revs = cluster.create_db("small", q=2, n=2).save_all(({"_id": each} for each in IDS[:120]), w=2)
    for node in cluster:
        node.use_slow_disk(0.004, DOCUMENTS * len(TEXT) // 10, clock="disk").stop()
    cluster.start()
    cluster.wait_settled()
    db = cluster[0].db("cold")
    # This pushes out of the caches whatever the nodes have read as they started.
    ok(db.post("_bulk_get", json={"docs": [{"id": each} for each in IDS[200:300]]}))
    return cluster, db, revs


def bulk_get(db, _):
    found = ok(db.post("_bulk_get", json={"docs": [{"id": each} for each in IDS[:100]]}))["results"]
    assert [each["docs"][0]["ok"]["n"] for each in found] == list(range(100))


def single_reads(db, _):
    assert [ok(db.get(each))["n"] for each in IDS[100:160]] == list(range(100, 160))


def listing(db, _):
    rows = ok(db.get('_all_docs?include_docs=true&descending=true&startkey="0399"&limit=200'))["rows"]
    assert [row["doc"]["n"] for row in rows] == list(range(399, 199, -1))


def feed(db, _):
    rows = ok(db.get("_changes?include_docs=true&limit=300"))["results"]
    assert len({row["doc"]["_id"] for row in rows}) == 300


def view(db, _):
    rows = ok(db.get("_design/d/_view/v?include_docs=true&startkey=400&limit=120"))["rows"]
    assert [row["doc"]["n"] for row in rows] == list(range(400, 520))


def find_by_index(db, _):
    docs = ok(db.post("_find", json={"selector": {"n": {"$lt": 150}}, "limit": 500}))["docs"]
    assert [doc["n"] for doc in docs] == list(range(150))


def find_by_id(db, _):
    selector = {"_id": {"$gte": "0300"}, "text": TEXT}
    docs = ok(db.post("_find", json={"selector": selector, "limit": 500}))["docs"]
    assert [doc["_id"] for doc in docs] == IDS[300:]


def search(db, _):
    query = {"q": "n:[480 TO 599]", "sort": "n<number>", "limit": 200, "include_docs": True}
    rows = ok(db.post("_design/s/_search/i", json=query))["rows"]
    assert [row["doc"]["n"] for row in rows] == list(range(480, 600))


def attachment(db, _):
    assert db.get("file/blob").content == BLOB


def update(db, revs):
    docs = ({"_id": each, "_rev": rev} for each, rev in revs.items())
    db.endpoint.db("small").save_all(docs, w=2)


@pytest.mark.parametrize(
    "request_",
    [bulk_get, single_reads, listing, feed, view, find_by_index, find_by_id, attachment, search, update],
)
def test_few_reads_wait_on_the_loop(pair, request_):
    cluster, db, revs = pair
    before = [len(node.slow_reads()) for node in cluster]
    request_(db, revs)
    reads = "".join(node.slow_reads()[count:] for node, count in zip(cluster, before, strict=True))
    # How much bookkeeping falls within a request depends on the machine's load.
    on_loop, in_threads = reads.count("L"), reads.count("T")
    assert on_loop + in_threads >= 30
    assert on_loop < in_threads / 3
