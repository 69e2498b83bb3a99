from random import Random

import pytest

from couchring.errors import BadRequest
from couchring.indexing.collation import sort_key
from couchring.mango import ranges
from couchring.mango.bookmark import Bookmark
from couchring.mango.explain import explain
from couchring.mango.index import ALL_DOCS, indexes_in
from couchring.mango.mapper import compile_map
from couchring.mango.matcher import Matcher
from couchring.mango.planner import Planner
from couchring.mango.request import parse_find
from couchring.mango.selector import parse_selector
from tests.mango import model


def index(*columns, only=None):
    view = {
        "map": {"fields": dict.fromkeys(columns, "asc"), "partial_filter_selector": only or {}},
        "options": {},
    }
    name = "+".join(columns)
    return indexes_in(f"_design/{name}", {"language": "query", "views": {name: view}}, False)[0]


def planner(indexes, selector, **options):
    return Planner(parse_find({"selector": selector, **options}, 25), indexes)


def chosen(indexes, selector, **options):
    return [scan.index.name for scan in planner(indexes, selector, **options).plan().scans]


def examined(scan, documents):
    """The documents whose rows lie in the scan's ranges."""
    rows = compile_map(scan.index.source)
    for document in documents:
        for key, _ in rows(document):
            joined = key[0].encode() if scan.index is ALL_DOCS else b"".join(map(sort_key, key))
            if any(low <= joined < high for low, high in scan.ranges):
                yield document


def found(plan, documents):
    for scan in plan.scans:
        for document in examined(scan, documents):
            taken = scan.earlier is not None and Matcher(scan.earlier).matches(document)
            if Matcher(scan.selector).matches(document) and not taken:
                yield document["_id"]


@pytest.mark.parametrize(("seed", "cramped"), [(0, False), (1, False), (2, False), (3, True)])
def test_an_index_never_changes_which_documents_match(seed, cramped, monkeypatch):
    if cramped:
        monkeypatch.setattr(ranges, "MAX_ALTERNATIVES", 1)
        monkeypatch.setattr(ranges, "MAX_RANGES", 2)
        monkeypatch.setattr(ranges, "PLANNING_SPANS", 5)
    random = Random(seed)
    unions = several = exact = 0
    for _ in range(12):
        documents = [{"_id": doc_id, **model.random_body(random)} for doc_id in model.IDS]
        indexes = [index(*model.random_columns(random)) for _ in range(5)]
        for _ in range(40):
            selector = model.random_query(random)
            plan = planner(indexes, selector).plan()
            expected = sorted(each["_id"] for each in documents if model.matches(selector, each))
            assert sorted(found(plan, documents)) == expected, (selector, plan)
            for scan in plan.scans:
                if not cramped and ranges.ranges_suffice(scan.selector, scan.index):
                    assert all(map(Matcher(scan.selector).matches, examined(scan, documents))), scan
                    exact += 1
            unions += len(plan.scans) > 1
            several += len(plan.scans[0].ranges) > 1
    assert unions > 10
    assert several > 20
    assert cramped or exact > 3


def test_a_prefix_scan_holds_every_string_with_the_prefix():
    strings = [
        *model.STRINGS,
        "\u0e01\u0e4d",
        "\u0e01\u0e4d\u0e32",
        "l",
        "l\u00b7",
        "\u0438",
        "\u0438\u0306x",
    ]
    documents = [{"_id": f"{n}", "a": text} for n, text in enumerate(a + b for a in strings for b in strings)]
    for prefix in strings:
        selector = {"a": {"$beginsWith": prefix}}
        with_index, without = (planner(indexes, selector).plan() for indexes in ([index("a")], []))
        assert list(found(with_index, documents)) == list(found(without, documents))


@pytest.mark.parametrize(
    "selector",
    [
        {"a": {"$in": [1, 7]}},
        {"$or": [{"a": {"$lt": 1}}, {"a": {"$gt": 8}}]},
        {"$or": [{"a": 1, "b": 2}, {"a": 3, "b": {"$gte": 8}}]},
        {"a": {"$in": [1, 2]}, "b": {"$in": [3, 4]}},
        {"a": 1, "b": {"$in": [3, 4]}},
        {"$or": [{"a": 1}, {"b": {"$in": [20, 30]}}, {"_id": "5-5"}]},
        {"_id": {"$in": ["1-1", "9-9", "none"]}, "a": {"$exists": True}},
        {"_id": {"$gt": None}, "$or": [{"a": 1}, {"b": 20}]},
    ],
)
def test_in_and_or_examine_only_what_matches(selector):
    documents = [{"_id": f"{a}-{b}", "a": a, "b": b} for a in range(10) for b in range(10)]
    plan = planner([index("a"), index("b"), index("a", "b")], selector).plan()
    rows = [each for scan in plan.scans for each in examined(scan, documents)]
    assert 0 < len(rows) == sum(model.matches(selector, each) for each in documents)


@pytest.mark.parametrize(
    ("selector", "suffice"),
    [
        ({"a": 1, "b": {"$gt": 1, "$lt": 5}}, True),
        ({"a": {"$gt": 1}}, True),
        ({"a": {"$gt": 1}, "b": 1}, False),
        ({"b": 1}, False),
        ({"a": 1, "c": 1}, False),
        ({"a": 1, "b": {"$in": [1]}}, False),
        ({"a": {"$beginsWith": "x"}}, False),
        ({"a": 1, "b": 1, "_id": {"$gt": "x"}}, False),
    ],
)
def test_when_ranges_spare_the_selector(selector, suffice):
    assert ranges.ranges_suffice(parse_selector(selector), index("a", "b", "_id")) == suffice


def test_planning_is_not_quadratic(monkeypatch):
    compared = []
    real = ranges._intersection
    monkeypatch.setattr(ranges, "_intersection", lambda a, b: compared.append(len(a) + len(b)) or real(a, b))
    bounds = [{"a": {"$gt": -n}} for n in range(1, 2000)]
    plan = planner([index("a")], {"$and": [{"a": {"$in": list(range(5000))}}, *bounds]}).plan()
    assert len(plan.scans[0].ranges) == 5001
    assert 0 < sum(compared) < 2 * ranges.PLANNING_SPANS


def test_the_longest_prefix_wins_then_the_fewest_columns_then_the_name():
    indexes = [index("b"), index("a", "c"), index("a"), index("a", "b")]
    assert chosen(indexes, {"a": 1, "b": 1}) == ["a+b"]
    assert chosen(indexes, {"a": 1, "c": {"$ne": 1}}) == ["a"]
    assert chosen(indexes[:3], {"a": 1, "b": 1}) == ["a"]
    assert chosen(indexes, {"a": {"$exists": False}}) == ["_all_docs"]
    assert chosen(indexes, {"a": 1, "b": 1}, use_index="b") == ["b"]


def test_an_empty_or_does_not_let_in_an_index_that_lacks_documents():
    assert chosen([index("b")], {"a": 1, "$or": []}) == ["_all_docs"]


@pytest.mark.parametrize("selector", [{"a": 1}, {}, {"a": {"$in": []}}])
def test_an_index_with_no_fields_is_never_chosen(selector):
    empty = index()
    assert empty not in planner([empty], selector).usable
    assert planner([empty], selector).plan().unindexed


def test_a_partial_index_serves_only_when_named():
    indexes = [index("a", only={"b": 1})]
    assert chosen(indexes, {"a": 1, "b": 1}) == ["_all_docs"]
    assert chosen(indexes, {"a": 1}, use_index=["a", "a"]) == ["a"]


def test_a_sort_may_pass_over_constant_columns_only():
    indexes = [index("a", "b")]
    assert chosen(indexes, {"a": 1}, sort=["b"]) == ["a+b"]
    assert planner(indexes, {"a": {"$in": [1, 2]}}, sort=["b"]).plan() is None
    assert planner(indexes, {"a": 1}, sort=["a"]).plan() is None


def test_no_fallback():
    assert chosen([index("a"), index("b")], {"$or": [{"a": 1}, {"b": 1}]}, allow_fallback=False) == ["a", "b"]
    for options in ({"selector": {"b": 1}}, {"selector": {"a": 1}, "use_index": "other"}):
        with pytest.raises(BadRequest) as caught:
            chosen([index("a")], **options, allow_fallback=False)
        assert caught.value.error == "invalid_index"


def test_a_bookmark_keeps_a_query_on_the_index_it_began_with():
    selector = {"a": 1, "b": 1}
    bookmark = str(Bookmark(planner([index("b")], selector).plan().order, b"key"))
    assert chosen([index("b"), index("a", "b")], selector, bookmark=bookmark) == ["b"]
    with pytest.raises(BadRequest) as caught:
        chosen([index("a", "b")], selector, bookmark=bookmark)
    assert caught.value.error == "invalid_bookmark"


def test_explain():
    indexes = [index("a", "b"), index("a"), index("c"), index("b", only={"c": 1})]
    query = planner(indexes, {"a": 1, "b": {"$gt": 2}}, fields=["_id", "b"])
    answer = explain(query, "db", False)
    assert answer["index"]["def"] == {"fields": [{"a": "asc"}, {"b": "asc"}]}
    assert (answer["mrargs"]["start_key"], answer["mrargs"]["end_key"]) == ([1, 2], [1, "<MAX>"])
    assert answer["covering"]
    assert [
        (each["index"]["name"], each["analysis"]["reasons"][0]["name"], each["analysis"]["ranking"])
        for each in answer["index_candidates"]
    ] == [
        ("c", "field_mismatch", 3),
        ("b", "is_partial", 4),
        ("a", "less_overlap", 1),
        ("_all_docs", "unfavored_type", 2),
    ]
