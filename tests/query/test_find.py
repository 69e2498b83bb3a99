"""Mango across shards and nodes, against the model."""

from concurrent.futures import ThreadPoolExecutor
from random import Random

import pytest

from tests.harness import eventually, ok, refused
from tests.mango import model


def find(db, selector, **options):
    return ok(db.post("_find", json={"selector": selector, **options}))


def paged(clients, selector, limit, **options):
    """Every page, each through the next client."""
    docs, bookmark = [], None
    for number in range(100):
        answer = find(clients[number % len(clients)], selector, limit=limit, bookmark=bookmark, **options)
        docs, bookmark = docs + answer["docs"], answer["bookmark"]
        if len(answer["docs"]) < limit:
            return docs
    raise AssertionError("the pages do not end")


def by_id(docs):
    return sorted(docs, key=lambda doc: doc["_id"])


def edit_some(random, db, documents):
    edits = []
    for doc_id in random.sample(model.IDS, 15):
        old = {"_rev": documents.pop(doc_id)["_rev"]} if doc_id in documents else {}
        body = {"_deleted": True} if old and random.random() < 0.25 else model.random_body(random)
        edits.append({"_id": doc_id, **old, **body})
    revs = db.save_all(edits)
    documents |= {doc["_id"]: doc | {"_rev": revs[doc["_id"]]} for doc in edits if "_deleted" not in doc}


def check_query(random, clients, documents, indexes):
    selector, options = model.random_query(random), {"r": random.choice([1, 1, 2])}
    expected = [doc for doc in documents.values() if model.matches(selector, doc)]
    if not indexes or random.random() < 0.7:
        assert by_id(paged(clients, selector, random.choice([3, 30]), **options)) == by_id(expected), selector
        return
    columns, descending = random.choice(indexes), random.random() < 0.5
    options |= {"sort": [{name: "desc" if descending else "asc"} for name in columns], "fields": ["_id"]}
    options["use_index"] = "+".join(columns)
    ordered = [{"_id": doc["_id"]} for doc in model.in_order(expected, columns, descending)]
    assert paged(clients, selector, 4, **options) == ordered, (selector, options)
    assert find(clients[0], selector, skip=2, limit=3, **options)["docs"] == ordered[2:5]


def check_against_the_model(seed, clients):
    random, documents, indexes = Random(seed), {}, []
    for new_indexes in ([], [["a"], ["b"]], [["c"], ["a", "b"]], [model.random_columns(random)]):
        for columns in new_indexes:
            ok(clients[0].post("_index", json={"index": {"fields": columns}, "ddoc": "+".join(columns)}))
        indexes += new_indexes
        edit_some(random, random.choice(clients), documents)
        for _ in range(30):
            check_query(random, clients, documents, indexes)


@pytest.mark.parametrize("q", [1, 3, 8])
def test_one_node_agrees_with_the_model(server, q):
    check_against_the_model(q, [server.create_db(q=q)])


def test_three_nodes_agree_with_the_model(cluster, cluster_db):
    check_against_the_model(0, [cluster_db.via(node) for node in cluster])


def test_indexes_made_at_once_through_all_nodes_all_survive(cluster, cluster_db):
    def make(number):
        with cluster[number % 3].client(cluster_db.auth) as client:
            body = {"index": {"fields": [f"f{number % 6}"]}, "ddoc": "shared"}
            return ok(client.post(f"{cluster_db.path}/_index", json=body))["result"]

    with ThreadPoolExecutor(12) as pool:
        assert list(pool.map(make, range(12))).count("created") >= 6
    assert [ok(cluster_db.via(node).get("_index"))["total_rows"] for node in cluster] == [7, 7, 7]


def test_with_a_node_down_an_answer_is_whole_or_an_error(lab):
    one, two, three = cluster = lab.cluster(3)
    db, fragile = cluster.create_db(q=8, n=3), cluster.create_db(q=8, n=1)
    for each in (db, fragile):
        each.save_all({"_id": f"{n:03}", "a": n, "b": -n} for n in range(300))
        for field in "ab":
            ok(each.post("_index", json={"index": {"fields": [field]}}))
    selector = {"$or": [{"a": {"$in": [5, 50, 250]}}, {"b": {"$gt": -7}}]}
    first = find(db.via(three), selector, limit=2)

    three.kill()
    rest = find(db.via(two), selector, bookmark=first["bookmark"])
    assert sorted(doc["a"] for doc in first["docs"] + rest["docs"]) == [*range(7), 50, 250]
    db.via(two).save({"_id": "new", "a": 50})
    stats = find(db.via(one), selector, execution_stats=True)["execution_stats"]
    assert (stats["results_returned"], stats["total_keys_examined"]) == (10, 11)
    assert len(find(db, {"c": {"$exists": False}}, limit=1000)["docs"]) == 301
    refused(fragile.post("_find", json={"selector": selector}), 503)


def test_a_bookmark_and_several_ranges_hold_across_a_split(cluster):
    db = cluster.create_db(q=2, n=3)
    db.save_all({"_id": f"{n:03}", "a": n % 100, "b": n} for n in range(300))
    for field in "ab":
        ok(db.post("_index", json={"index": {"fields": [field]}}))
    selector = {"$or": [{"a": {"$in": [5, 50]}}, {"b": {"$lt": 7}}]}
    whole = find(db, selector)["docs"]
    first = find(db, selector, limit=4)

    def rest_is_the_same():
        for node in cluster:
            assert first["docs"] + find(db.via(node), selector, bookmark=first["bookmark"])["docs"] == whole
        return len(ok(db.get("_shards"))["shards"]) == 4

    ok(db.post("_reshard", json={"q": 4}), 202)
    eventually(rest_is_the_same, "the split")
    cluster.wait_settled()
    assert rest_is_the_same()
    assert len(whole) == 12
    db.drop()
