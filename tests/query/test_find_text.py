"""Mango's text indexes across shards and nodes, against the model, which has no index."""

from random import Random

import pytest

from tests.harness import ok, refused
from tests.mango import model
from tests.query.test_find import by_id, edit_some, find, paged

LISTED = [
    {"name": "a.[]", "type": "string"},
    {"name": "b", "type": "number"},
    {"name": "a.b", "type": "boolean"},
]
BOOKS = [
    {"_id": "moby", "title": "The White Whale", "year": 1851, "tags": ["sea", "whale"]},
    {"_id": "ships", "title": "Ships", "year": 1900, "tags": ["sea"], "by": [{"name": "Ann", "age": 30}]},
    {"_id": "zoo", "title": "Whale whale", "year": 1990, "by": [{"name": "Ann", "age": 5}, {"name": "Bo"}]},
    {"_id": "empty"},
]


def add_index(db, index=None, kind="text", **members):
    return ok(db.post("_index", json={"type": kind, "index": index or {}, **members}))


def ids(db, selector, **options):
    return [doc["_id"] for doc in find(db, selector, **options)["docs"]]


def chosen(db, selector, **options):
    return ok(db.post("_explain", json={"selector": selector, **options}))["index"]


def with_words(random, selector):
    """Adds `$text`, and gives the same selector for documents that list their words under `words`."""
    word = random.choice(["ant", "bee", "cat"])
    shapes = [
        lambda test: {"$and": [test, selector]},
        lambda test: {"$or": [test, selector]},
        lambda test: {"$or": [{"$and": [{"$not": test}, selector]}, {"$and": [test, {"a": 1}]}]},
    ]
    shape = random.choice(shapes)
    return shape({"$text": word.upper()}), shape({"words": {"$in": [word]}})


def check_against_the_model(seed, clients):
    random, documents, db = Random(seed), {}, clients[0]
    add_index(db, ddoc="all")
    add_index(db, {"fields": LISTED}, "nouveau", ddoc="listed")
    for _ in range(3):
        edit_some(random, random.choice(clients), documents)
        for doc in documents.values():
            doc["words"] = random.sample(["ant", "bee", "cat"], random.randrange(3))
        for doc_id, rev in db.save_all(documents.values()).items():
            documents[doc_id]["_rev"] = rev
        for _ in range(40):
            field = random.choice(model.FIELDS)
            one = {field: model.random_test(random, field, 0)}
            selector = plain = random.choice([model.random_query(random), one])
            options = {"use_index": random.choice(["all", "listed"]), "r": random.choice([1, 1, 2])}
            if random.random() < 0.3:
                (selector, plain), options["use_index"] = with_words(random, selector), "all"
            expected = [doc for doc in documents.values() if model.matches(plain, doc)]
            assert chosen(db, selector, **options)["name"] != "_all_docs"
            found = paged(clients, selector, random.choice([4, 30]), **options)
            assert by_id(found) == by_id(expected), (selector, options)


@pytest.mark.parametrize("q", [1, 3, 8])
def test_one_node_agrees_with_the_model(server, q):
    check_against_the_model(q, [server.create_db(q=q)])


def test_three_nodes_agree_with_the_model(cluster, cluster_db):
    check_against_the_model(0, [cluster_db.via(node) for node in cluster])


@pytest.fixture(scope="module")
def books(server):
    db = server.create_db()
    db.save_all(BOOKS)
    add_index(db, name="words")
    ok(db.post("_index", json={"index": {"fields": ["tags"]}, "name": "tags"}))
    return db


def test_the_best_match_comes_first(books):
    assert ids(books, {"$or": [{"$text": "whale"}, {"$text": "white"}]}) == ["moby", "zoo"]
    assert ids(books, {"$or": [{"$text": "whale"}, {"$text": "bo"}]}) == ["zoo", "moby"]


def test_sorting(books):
    assert ids(books, {"$text": "sea whale"}, sort=[{"year:number": "desc"}]) == ["zoo", "ships", "moby"]
    assert ids(books, {"year": {"$gt": 0}}, sort=["title:string"], skip=1) == ["moby", "zoo"]
    assert ids(books, {"$text": "sea"}, sort=[{"_id": "desc"}]) == ["ships", "moby"]
    assert [doc["_id"] for doc in paged([books], {}, 1, sort=["year:number"])] == [
        "empty",
        "moby",
        "ships",
        "zoo",
    ]
    refused(
        books.post("_find", json={"selector": {"$text": "sea"}, "sort": ["year"]}), 400, "text_sort_error"
    )


@pytest.mark.parametrize(
    ("selector", "expected"),
    [
        ({"tags": {"$in": ["whale", "other"]}}, "moby"),
        ({"tags": {"$all": ["whale", "sea"]}}, "moby"),
        ({"tags": {"$elemMatch": {"$gt": "t"}}}, "moby"),
        ({"by": {"$elemMatch": {"name": "Ann", "age": {"$gt": 10}}}}, "ships"),
    ],
)
def test_a_query_on_elements_reads_only_its_matches(books, selector, expected):
    answer = find(books, selector, execution_stats=True)
    assert [doc["_id"] for doc in answer["docs"]] == [expected]
    assert answer["execution_stats"]["total_docs_examined"] == 1


def test_other_indexes_serve_what_they_can(books):
    assert chosen(books, {"tags": ["sea"]})["name"] == "tags"
    assert chosen(books, {"_id": {"$gt": "m"}})["name"] == chosen(books, {})["name"] == "_all_docs"


def test_an_aggregate_of_words(books):
    body = {"selector": {"$text": "whale"}, "values": {"n": {"count": True}, "first": {"min": "year"}}}
    assert ok(books.post("_aggregate", json=body))["rows"][0]["values"] == {"n": 2, "first": 1851}


def test_long_values_and_names_keep_their_matches(db):
    name, stem = "k" * 300, "x" * 2000
    db.save_all({"_id": end, name: {"in": stem + end}} for end in "abc")
    add_index(db)
    assert ids(db, {f"{name}.in": stem + "b"}) == ["b"]
    assert ids(db, {f"{name}.in": {"$gt": stem + "a", "$lt": stem + "c"}}) == ["b"]


def test_making_listing_and_deleting(db):
    db.save_all(BOOKS)
    refused(db.post("_find", json={"selector": {"$text": "sea"}}), 400, "no_usable_index")
    title = {"fields": [{"name": "title", "type": "string"}]}
    assert add_index(db, title, ddoc="d", name="title")["result"] == "created"
    assert add_index(db, title, ddoc="d", name="title")["result"] == "exists"
    assert ok(db.get("_index"))["indexes"][1]["def"]["fields"] == [{"title": "string"}]
    assert ids(db, {"$text": "sea ships"}) == ["ships"]

    add_index(db, {"default_field": {"analyzer": "english"}}, ddoc="d", name="stems")
    refused(db.post("_find", json={"selector": {"$text": "ship"}}), 400, "multiple_text_indexes")
    assert ids(db, {"$text": "ship"}, use_index="d/stems") == ["ships"]

    add_index(db, {"partial_filter_selector": {"year": {"$gt": 1900}}}, ddoc="new")
    assert ids(db, {"$text": "whale"}, use_index="new") == ["zoo"]
    refused(db.delete("_index/d/json/title"), 404)
    for name in ("title", "stems"):
        ok(db.delete(f"_index/d/text/{name}"))
    refused(db.get("_design/d"), 404)


def test_a_function_in_a_mango_design_document_is_no_index(db):
    db.save_all(
        [*BOOKS, {"_id": "_design/d", "language": "query", "indexes": {"i": {"index": "function () {}"}}}]
    )
    assert ids(db, {"year": 1900}) == ["ships"]
    refused(db.get("_design/d/_search/i?q=a"), 400)


def test_one_partition(server):
    db = server.create_db(partitioned="true")
    db.save_all({"_id": doc_id, "about": "a whale"} for doc_id in ("p:1", "q:1"))
    add_index(db)
    assert ids(db, {"$text": "whale"}, partition="q") == ["q:1"]
    refused(db.post("_find", json={"selector": {"$text": "whale"}}), 400, "no_usable_index")


@pytest.mark.parametrize(
    ("index", "error"),
    [
        ([], "invalid_index"),
        ({"fields": ["title"]}, "invalid_index_fields_definition"),
        ({"fields": [{"name": "title", "type": ["string"]}]}, "invalid_index_fields_definition"),
        ({"default_field": 3}, "invalid_index"),
        ({"default_field": {"analyzer": "klingon"}}, "invalid_design_doc"),
        ({"selector": {"$text": "x"}}, "no_usable_index"),
        ({"colour": 1}, "invalid_key"),
    ],
)
def test_bad_definitions(books, index, error):
    refused(books.post("_index", json={"type": "text", "index": index}), 400, error)


def test_a_bookmark_is_of_one_order(books):
    bookmark = find(books, {"$text": "whale"}, limit=1)["bookmark"]
    body = {"selector": {"$text": "whale"}, "sort": ["year:number"], "bookmark": bookmark}
    refused(books.post("_find", json=body), 400, "invalid_bookmark")
