from random import Random

import pytest

from couchring.documents.json import encode
from couchring.errors import BadRequest
from couchring.mango.matcher import compile_selector
from couchring.mango.selector import parse_selector, to_json
from tests.mango import model


@pytest.mark.parametrize("seed", range(4))
def test_agrees_with_the_model(seed):
    random = Random(seed)
    documents = [{"_id": doc_id, **model.random_body(random)} for doc_id in model.IDS]
    verdicts = []
    for _ in range(250):
        source = model.random_selector(random)
        matcher = compile_selector(source)
        matches_text = matcher.for_text()
        assert parse_selector(to_json(matcher.selector)) == matcher.selector
        for document in documents:
            verdicts.append(model.holds(source, document, "", False, False))
            assert matcher.matches(document) == verdicts[-1], (source, document)
            assert matches_text(encode(document)) == verdicts[-1], (source, document)
    assert 0.1 < sum(verdicts) / len(verdicts) < 0.9


@pytest.mark.parametrize(
    ("selector", "matching", "others"),
    [
        ({"a": 1}, [1, 1.0], [True, "1", [1]]),
        ({"a": True}, [True], [1]),
        ({"a": {}}, [{}], [{"b": 1}, []]),
        ({"a": "\u00e9"}, ["e\u0301"], ["e", "\u00c9"]),
        ({"a": {"$lt": "B"}}, [None, 99, "a", "b"], ["B", "c", []]),
        ({"a": {"$in": [1, "x"]}}, [1.0, "x", [3, 1]], [True, [], [[1]], "X"]),
        ({"a": {"$all": [[1, 2]]}}, [[1, 2], [[1, 2], 3]], [[2, 1]]),
        ({"a": {"$mod": [3, -1]}}, [-1, -4], [2, -4.0, True]),
        ({"a": {"$beginsWith": "e"}}, ["e", "ex", "e\u00e9"], ["E", "e\u0301", 1]),
        ({"a": {"$allMatch": {"$gt": 1}}}, [[2, 3]], [[], [1, 2], 2]),
        ({"a": {"$elemMatch": {"$not": {"b": 1}}}}, [[{}], [{"b": 2}]], [[{"b": 1}]]),
        ({"a": {"$keyMapMatch": {"$regex": "^x"}}}, [{"xy": 1}], [{"y": "x"}, ["x"]]),
        ({"a.b": {"$exists": False}}, [{}], [{"b": None}, 1, []]),
        ({"a.1": 5}, [[4, 5], {"1": 5}], [[5]]),
        ({"a.b\\.c": 1}, [{"b.c": 1}], [{"b": {"c": 1}}]),
    ],
)
def test_operators(selector, matching, others):
    matches = compile_selector(selector).matches
    assert [value for value in matching + others if matches({"a": value})] == matching


def test_a_negated_condition_needs_its_field():
    for selector in ({"$not": {"a": 1}}, {"$nor": [{"a": {"$size": 1}}]}, {"a": {"$nin": []}}):
        assert compile_selector(selector).matches({"a": 2})
        assert not compile_selector(selector).matches({})


def test_ids_compare_by_code_point_and_after_every_other_type():
    assert compile_selector({"_id": {"$lt": "a"}}).matches({"_id": "B"})
    assert compile_selector({"_id": {"$gt": {}}}).matches({"_id": "B"})


def test_many_conditions_on_a_long_array_are_cut_short():
    matches = compile_selector({"a": {"$elemMatch": {"$or": [{"$eq": n} for n in range(4000)]}}}).matches
    with pytest.raises(BadRequest, match="selector took more"):
        matches({"a": [-1] * 1_000_000})
    assert matches({"a": [-1, 3999]})


def test_text_with_unusual_member_names():
    for name in ("\u00e9", 'a"b', "a b", "a-b", "class"):
        assert compile_selector({name: 1}).for_text()(encode({"other": [1], name: 1}))
